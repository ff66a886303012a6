"""A logarithm that vectorises.

On a CPU, XLA calls the C library for each float64 log, which also keeps the arithmetic around the
call from being vectorised. This one is plain arithmetic, and good to two units in the last place.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad
from numpy.polynomial import Chebyshev, Polynomial

from jaxdsge.backend.compiler.elementwise import elementwise, once

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
# 2 atanh(s) = 2s + s^3 P(s^2). Over the range of s, P's series shortens to seven terms.
_P = (
    Polynomial([2 / (2 * power + 3) for power in range(14)])
    .convert([0, (3 - math.sqrt(8)) ** 2], Chebyshev)
    .truncate(7)
    .convert(kind=Polynomial)
    .coef.tolist()
)


def _by_series(x: Array) -> Array:
    # x = 2^k m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64)
    s = (m - 1) / (m + 1)
    z = s * s
    # In pairs, which do not wait for each other.
    low, middle, high = (_P[i] + _P[i + 1] * z for i in (0, 2, 4))
    series = low + z**2 * middle + z**4 * (high + _P[6] * z**2)
    value = k * math.log(2) + (2 * s + s * z * series)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return once(jnp.where((x > 0) & (x < jnp.inf), value, edge))


_log = elementwise("series_log", lax.log, _by_series)
ad.defjvp(_log, lambda tangent, x: tangent / x)


def log(x: Array | float) -> Array:
    """The natural logarithm of each entry: by the series on a CPU, and by XLA's own elsewhere."""
    return _log.bind(jnp.asarray(x, dtype=float))
