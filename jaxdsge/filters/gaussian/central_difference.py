"""The central difference Kalman filter of Norgaard, Poulsen and Ravn (2000)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import require_number
from jaxdsge.filters.filter import Filter, Mixtures
from jaxdsge.filters.gaussian import square_root
from jaxdsge.filters.gaussian.closed_forms import CentralDifferenceForm, ClosedForm
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.smoother import as_mixture
from jaxdsge.filters.gaussian.square_root import Linearised, SquareRootGaussian, Update
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import PrunedSystem


@dataclass(frozen=True)
class CentralDifferenceKalman(GaussianFilter):
    """Second-order moments from two points for each state, with covariances kept as square roots.

    For z ~ N(m, S S'), with columns s_j of S and the step h, Stirling's interpolation gives

        E f(z) = f(m) + sum_j (f(m + h s_j) + f(m - h s_j) - 2 f(m)) / (2 h^2)

    and first and second differences give a square root of the covariance (Norgaard, Poulsen and
    Ravn, 2000; for DSGE models, Andreasen, 2008).

    It uses only the first two moments of the shocks and measurement errors. On a pruned
    solution of all but the fewest states, the differences have a closed form. It then uses that,
    and keeps covariances.

    Args:
        step: How many standard deviations out the points lie. Its square is best the kurtosis.
    """

    step: float = math.sqrt(3)

    def __post_init__(self) -> None:
        require_number("step", self.step, "of at least 1", lambda x: x >= 1)

    def closed_form(self, system: PrunedSystem) -> ClosedForm:
        return CentralDifferenceForm(self.step)

    def estimate_of(self, state: Gaussian) -> SquareRootGaussian:
        return SquareRootGaussian.of(state)

    def predict(
        self, transition: StochasticEquation, estimate: SquareRootGaussian
    ) -> tuple[SquareRootGaussian, Array]:
        return square_root.predict(self.linearise(transition, *estimate))[0], jnp.asarray(False)

    def update(
        self,
        measurement: StochasticEquation,
        estimate: SquareRootGaussian,
        observed: Array,
        scale: Array,
    ) -> Update:
        return square_root.update(
            estimate, self.linearise(measurement, *estimate), observed, scale
        )[0]

    def to_mixture(self, estimate: SquareRootGaussian) -> Mixtures:
        return as_mixture(estimate)

    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        integrand, h = equation.integrand(mean, factor), self.step
        steps = h * integrand.factor[:, : integrand.dimension].T
        points = integrand.mean + jnp.concatenate(
            [steps, -steps, jnp.zeros((1, len(integrand.mean)))]
        )
        values = jax.vmap(integrand.function)(points)
        up, down, centre = jnp.split(values, [integrand.dimension, 2 * integrand.dimension])
        first, second = (up - down).T / (2 * h), (up + down - 2 * centre).T / (2 * h * h)
        on_noise, on_state = jnp.split(first, [integrand.noises], axis=1)
        if equation.linear_slopes is not None:
            on_state = jnp.hstack([on_state, equation.linear_columns(factor)])
        return Linearised(
            centre[0] + second.sum(axis=1),
            on_state,
            equation.loading(mean) if equation.additive else on_noise,
            math.sqrt(h * h - 1) * second,
        )

    def finer(self) -> Filter:
        return SmolyakKalman(3)
