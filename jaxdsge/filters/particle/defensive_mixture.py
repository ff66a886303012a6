"""A defensive mixture (Hesterberg, 1995): a tenth of the particles come from a wider proposal.

So no weight can grow without bound.

Weights from the whole mixture keep the likelihood unbiased. Drawing again after seeing poor weights
would not.
"""

import math

import jax.numpy as jnp
from jax import Array
from scipy import special

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack

_SHARE = 0.1


def usual_or_backup(usual: Array, backup: Array, spare_normal: Array) -> Array:
    wide = spare_normal < special.ndtri(_SHARE)
    return stack([jnp.where(wide, a, b) for a, b in zip(backup, usual, strict=True)])


def log_mixture(usual: Array, backup: Array) -> Array:
    """From the two proposals' log densities."""
    usual, backup = usual + math.log1p(-_SHARE), backup + math.log(_SHARE)
    return jnp.maximum(usual, backup) + log(1 + jnp.exp(-jnp.abs(usual - backup)))
