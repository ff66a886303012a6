"""The Kalman (1960) filter."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdsge.filters.gaussian import GaussianFilter
from jaxdsge.filters.state_space import StateSpace
from jaxdsge.numerics.gaussian import Gaussian, shock_covariance
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.newton import with_jacobian


@dataclass(frozen=True)
class Kalman(GaussianFilter):
    """The exact likelihood of a linear solution."""

    _needs_linear_model = True

    def _predict(self, space: StateSpace, state: Gaussian, scale: Array) -> tuple[Gaussian, Array]:
        no_shock = jnp.zeros(len(space.shock_factor))
        mean, slope = with_jacobian(lambda s: space.transition(s, no_shock))(state.mean)
        covariance = matmul(matmul(slope, state.covariance), slope.T)
        covariance += shock_covariance(space.transition, state.mean, space.shock_factor)
        return Gaussian(mean, (covariance + covariance.T) / 2), jnp.asarray(False)

    def _measure(self, space: StateSpace, state: Gaussian) -> tuple[Gaussian, Array]:
        mean, slope = with_jacobian(space.measurement)(state.mean)
        cross = matmul(slope, state.covariance)
        covariance = jnp.block([[matmul(cross, slope.T), cross], [cross.T, state.covariance]])
        return Gaussian(jnp.concatenate([mean, state.mean]), covariance), jnp.asarray(False)
