"""Standard normal draws that vectorise, by the method of Box and Muller (1958).

On a CPU `jax.random.normal` takes several times as long, which is a third of a particle filter.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.logarithm import log

_ANGLE_BITS = 24  # which leaves 40 for the radius, and so reaches 7.5 standard deviations
_TAYLOR = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(20)]


def normals(key: Array, rows: int, size: int) -> list[Array]:
    """A list of `rows` vectors, each of `size` independent standard normal draws.

    Each 64 random bits give a radius and an angle, and so two draws. The sine and cosine are Taylor
    series, which vectorise.
    """
    bits = jax.random.bits(key, (rows, (size + 1) // 2), jnp.uint64)
    high, low = (part.astype(jnp.int64) for part in (bits >> _ANGLE_BITS, bits % 2**_ANGLE_BITS))
    radius = jnp.sqrt(-2 * log((high + 0.5) * 2.0 ** (_ANGLE_BITS - 64)))
    # The series serve half the circle, and the last bit chooses which half.
    turn, radius = ((low >> 1) + 0.5) * 2.0 ** (1 - _ANGLE_BITS) - 0.5, radius * (1 - 2 * (low & 1))
    sine: Array | float = 0.0
    cosine: Array | float = 0.0
    for even, odd in zip(_TAYLOR[-2::-2], _TAYLOR[::-2], strict=True):
        sine, cosine = sine * (turn * turn) + odd, cosine * (turn * turn) + even
    pairs = once(radius * turn * sine), once(radius * cosine)
    return list(jnp.concatenate(pairs, axis=1)[:, :size])
