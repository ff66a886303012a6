"""The shifted gamma distribution: the simplest that has any skewness."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdsge.numerics.probability.distributions import Distribution

_KNOTS = np.linspace(-9, 9, 8193)


@dataclass(frozen=True)
class Skewed(Distribution):
    """A gamma distribution with mean 0, variance 1 and this skewness.

    `Perturbation(skewness=)` draws its shocks from it.
    """

    skewness: float

    def from_normal(self, z: Array) -> Array:
        shape, side = 4 / self.skewness**2, math.copysign(1, self.skewness)
        below = special.gammaincinv(shape, special.ndtr(_KNOTS))
        gamma = np.where(_KNOTS < 0, below, special.gammainccinv(shape, special.ndtr(-_KNOTS)))
        return side * jnp.interp(side * z, _KNOTS, (gamma - shape) / math.sqrt(shape))

    @property
    def has_thick_tails(self) -> bool:
        return False  # One tail is bounded.

    def log_pdf(self, x: Array) -> Array:
        shape = 4 / self.skewness**2
        gamma = shape + 2 * x / self.skewness
        inside = jnp.where(gamma > 0, gamma, 1.0)
        constant = math.log(shape) / 2 - math.lgamma(shape)
        return jnp.where(gamma > 0, (shape - 1) * jnp.log(inside) - inside + constant, -jnp.inf)

    def even_moment(self, order: int) -> float:
        # The rules and formulas that ask for these take the odd moments to be zero.
        raise NotImplementedError
