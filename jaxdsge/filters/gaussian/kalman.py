"""The Kalman (1960) filter, and the same on a model linearised at each period's mean."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter, SpaceProperties
from jaxdsge.filters.gaussian.moment_form import FilterMoments, MomentFilter
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.square_root import Linearised
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.gaussian import Gaussian


class _Linearising(MomentFilter):
    def moments(
        self, channel: StochasticEquation, belief: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        mean, slope = with_jacobian(channel.without_noise)(belief.mean)
        cross = matmul(slope, belief.covariance)
        covariance = matmul(cross, slope.T) + channel.noise_covariance(belief.mean)
        if not joint:
            return Gaussian(mean, (covariance + covariance.T) / 2), jnp.asarray(False)
        covariance = jnp.block([[covariance, cross], [cross.T, belief.covariance]])
        return Gaussian(jnp.concatenate([mean, belief.mean]), covariance), jnp.asarray(False)

    def linearise(self, channel: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        value, slope = with_jacobian(channel.without_noise)(mean)
        return Linearised(value, slope @ factor, channel.loading(mean), jnp.zeros((len(value), 0)))


@dataclass(frozen=True)
class Kalman(_Linearising):
    """The exact likelihood of a linear solution with normal shocks and measurement errors.

    Of other distributions it uses only the first two moments.
    """

    needs_linear_model = True

    def suited_to(self, facts: SpaceProperties) -> Filter:
        if not facts.linear:
            raise Error(
                "The Kalman filter needs a linear solution. Use jd.CentralDifferenceKalman() or "
                "jd.SmolyakKalman() with this one, or jd.Perturbation(order=1) with this filter."
            )
        return self


@dataclass(frozen=True)
class ExtendedKalman(_Linearising):
    """A Kalman filter on the model's slopes at each period's mean. It sees no curvature.

    It uses only the first two moments of the shocks and measurement errors.
    """

    def finer(self) -> Filter:
        return SmolyakKalman(3)
