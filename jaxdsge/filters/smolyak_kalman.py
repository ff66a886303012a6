"""The Smolyak Kalman filter of Winschel and Kraetzig (2008)."""

from dataclasses import dataclass

from jax import Array

from jaxdsge.filters.gaussian import GaussianFilter
from jaxdsge.filters.state_space import StateSpace
from jaxdsge.numerics.gaussian import Gaussian, propagate, transformed
from jaxdsge.numerics.linalg import diagonal, semidefinite_cholesky, stack
from jaxdsge.numerics.quadrature import require_level, sparse_normal_rule


@dataclass(frozen=True)
class SmolyakKalman(GaussianFilter):
    """A Kalman filter for nonlinear solutions, with moments from sparse quadrature.

    Args:
        level: The quadrature is exact to total degree 2 * level - 1.
    """

    level: int = 3

    def __post_init__(self) -> None:
        require_level("level", self.level, 2)  # The centre point alone has no variance.

    def _predict(self, space: StateSpace, state: Gaussian, scale: Array) -> tuple[Gaussian, Array]:
        factor, clipped = semidefinite_cholesky(state.covariance, scale)
        predicted = propagate(
            space.transition,
            state.mean,
            factor,
            space.shock_factor,
            self.level,
            space.additive_shocks,
        )
        return predicted, clipped

    def _measure(self, space: StateSpace, state: Gaussian) -> tuple[Gaussian, Array]:
        factor, clipped = semidefinite_cholesky(state.covariance, diagonal(state.covariance))
        rule = sparse_normal_rule(len(state.mean), self.level)
        joint = transformed(lambda s: stack([*space.measurement(s), *s]), state.mean, factor, rule)
        return joint, clipped
