"""Standard normal draws that vectorise, by the method of Box and Muller (1958).

On a CPU `jax.random.normal` takes three times as long, which is a third of a particle filter.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.numerics.logarithm import log

_ANGLE_BITS = 24  # which leaves 40 for the radius, and so reaches 7.5 standard deviations
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    bits = jax.random.bits(key, shape, jnp.uint64)
    high, low = (part.astype(jnp.int64) for part in (bits >> _ANGLE_BITS, bits % 2**_ANGLE_BITS))
    radius = jnp.sqrt(-2 * log((high + 0.5) / 2.0 ** (64 - _ANGLE_BITS)))
    turn = (low + 0.5) / 2.0**_ANGLE_BITS - 0.5  # half a circle is enough for one draw
    sine: Array | float = 0.0
    for coefficient in reversed(_SINE):
        sine = sine * (turn * turn) + coefficient
    return radius * turn * sine
