"""The Kalman (1960) filter, and the same on a model linearised at each period's mean."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter, Filtered, Smoothed, SpaceProperties
from jaxdsge.filters.gaussian.linear import diffuse
from jaxdsge.filters.gaussian.linear.ill_conditioned import FEW_DIGITS, refiltered
from jaxdsge.filters.gaussian.linear.likelihood import log_likelihood
from jaxdsge.filters.gaussian.linear.recursion import recursion
from jaxdsge.filters.gaussian.linear.stretches import Options
from jaxdsge.filters.gaussian.linear.system import with_fewest_states, with_states
from jaxdsge.filters.gaussian.moment_form import FilterMoments, MomentFilter
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import Linearised, Update
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import ROUNDING, WRITTEN_OUT_ORDER, matmul
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.status import Status, first_problem, unless


class _Linearising(MomentFilter):
    """A filter that takes each equation's moments from its slopes at the mean."""

    def moments(
        self, equation: StochasticEquation, estimate: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        mean, slope = with_jacobian(equation.without_noise)(estimate.mean)
        cross = matmul(slope, estimate.covariance)
        covariance = matmul(cross, slope.T) + equation.noise_covariance(estimate.mean)
        if not joint:
            return Gaussian(mean, (covariance + covariance.T) / 2), jnp.asarray(False)
        covariance = jnp.block([[covariance, cross], [cross.T, estimate.covariance]])
        return Gaussian(jnp.concatenate([mean, estimate.mean]), covariance), jnp.asarray(False)

    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        value, slope = with_jacobian(equation.without_noise)(mean)
        return Linearised(value, slope @ factor, equation.loading(mean), jnp.zeros((len(value), 0)))


@dataclass(frozen=True)
class Kalman(_Linearising):
    """The exact likelihood of a linear solution with normal shocks and measurement errors.

    It is the sum over periods of log N(y_t; Z a_t, Z P_t Z' + H), where a_t and P_t are the mean
    and covariance of the state given the earlier data (Durbin and Koopman 2012, chapters 4 and 5).
    For more than a few states, it finds that sum without computing each P_t: see docs/methods.md.
    Of other distributions it uses only the first two moments.
    """

    needs_linear_model = True
    takes_any_start = True

    def update(
        self,
        measurement: StochasticEquation,
        estimate: FilterMoments,
        observed: Array,
        scale: Array,
    ) -> Update:
        # A covariance counts as singular well before it is, so that `refiltered` takes over.
        update = super().update(measurement, estimate, observed, scale * FEW_DIGITS / ROUNDING)
        return update._replace(variances=jnp.maximum(update.variances, scale))

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Few states take the shared recursion, and others the matrices of `linear/`."""
        if space.diffuse is None and len(space.initial.mean) <= WRITTEN_OUT_ORDER:
            filtered = super().run(space, observations, presample, key)
            return refiltered(space, observations, presample, filtered)
        noises = space.transition.factor.shape[1] + space.measurement.factor.shape[1]
        options = Options(presample, noises, space.pattern)
        value, singular = log_likelihood(options, with_fewest_states(space), observations)
        status = first_problem(
            unless(~singular, Status.SINGULAR_COVARIANCE),
            unless(jnp.isfinite(value), Status.UNDEFINED_IN_FILTER),
        )
        # Compiled code runs the rest only for a caller that uses it.
        periods = recursion(with_states(space), observations)
        means, covariances = periods.states
        factors, _ = jax.vmap(semidefinite_cholesky)(covariances, periods.variances)
        if space.diffuse is not None:
            factors = diffuse.filtered_factors(periods, factors)
        terms = periods.log_densities
        filtered = Filtered.of_gaussians(space, value, status, terms, means, factors)
        return refiltered(space, observations, presample, filtered)

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Smoothed:
        def smoother(space: Space) -> Smoothed:
            return smooth(self.linearise, space, observations)

        if space.diffuse is None:
            return smoother(space)
        return diffuse.smooth(smoother, space, observations)

    def uses_pattern(self, states: int) -> bool:
        return states > WRITTEN_OUT_ORDER

    def suited_to(self, properties: SpaceProperties) -> Filter:
        if not properties.linear:
            raise Error(
                "The Kalman filter needs a linear solution. Use jd.CentralDifferenceKalman() or "
                "jd.SmolyakKalman() with this one, or jd.Perturbation(order=1) with this filter."
            )
        return self


@dataclass(frozen=True)
class ExtendedKalman(_Linearising):
    """A Kalman filter on the model's slopes at each period's mean. It sees no curvature.

    For z ~ N(m, P) it takes E f(z) = f(m) and Var f(z) = J P J', with the Jacobian J of f at m
    (Durbin and Koopman, 2012, section 10.2).

    It uses only the first two moments of the shocks and measurement errors.
    """

    def finer(self) -> Filter:
        return SmolyakKalman(3)
