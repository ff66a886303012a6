"""A logarithm that vectorises.

On a CPU, XLA calls the C library for each float64 log, which also keeps the arithmetic around the
call from being vectorised. This one is plain arithmetic, and good to two units in the last place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_TERMS = 10


def _two_to(power: Array) -> Array:
    return lax.bitcast_convert_type((power + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    # x = 2^k m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(jnp.asarray(x, dtype=float), jnp.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    # As a product, m has a derivative. JAX loses the rule below in second derivatives of a loop.
    m = x * _two_to(-(k >> 1)) * _two_to((k >> 1) - k)
    s = (m - 1) / (m + 1)
    series: Array | float = 0.0
    for term in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * term + 1)) * (s * s)
    value = k * math.log(2) + (2 * s + s * series)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


log.defjvps(lambda tangent, _, x: tangent / x)
