"""The recursion that the Gaussian filters share. They differ in their integration rules.

Large linear and pruned solutions have faster recursions of their own, in `linear/` and `pruned`.
"""

import abc
import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.entries import scan_by_entry
from jaxdsge.filters.filter import Filter, Filtered, Mixtures, Smoothed
from jaxdsge.filters.gaussian import pruned
from jaxdsge.filters.gaussian.closed_forms import ClosedForm
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import Linearised, Update
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.linalg import WRITTEN_OUT_ORDER
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import PrunedSystem
from jaxdsge.status import Status, first_problem, unless


class _Carry(NamedTuple):
    """What one period hands to the next: the estimate, and totals and extremes so far."""

    estimate: Any
    observed_scale: Array
    total: Array
    singular: Array
    clipped: Array
    lowest: Array
    highest: Array


class GaussianFilter(Filter):
    """A filter that predicts and updates an estimate of the state, period by period.

    The estimate is a pytree with a `mean`. It holds moments, a square root or a mixture.
    """

    follows_shock_scales = True

    @abc.abstractmethod
    def estimate_of(self, state: Gaussian) -> Any:
        """This Gaussian, in the form in which the filter keeps its estimates."""

    @abc.abstractmethod
    def predict(self, transition: StochasticEquation, estimate: Any) -> tuple[Any, Array]:
        """The estimate of the next state, and whether a covariance was clipped."""

    @abc.abstractmethod
    def update(
        self, measurement: StochasticEquation, estimate: Any, observed: Array, scale: Array
    ) -> Update:
        """Condition the estimate on one period's data, which are NaN where missing.

        `scale` holds the observables' last variances, by which rounding errors are judged.
        """

    @abc.abstractmethod
    def to_mixture(self, estimate: Any) -> Mixtures:
        """The estimate, in the form in which every filter reports it."""

    @abc.abstractmethod
    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        """The regression on state and noise that the filter's rule implies, for the smoother."""

    def closed_form(self, system: PrunedSystem) -> ClosedForm | None:
        """The moments that the filter's rule gives these polynomials, if their form is known."""
        return None

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Predict and update in each period. A large pruned solution uses its closed form."""
        form = space.pruned and self.closed_form(space.pruned)
        if form and len(space.initial.mean) > WRITTEN_OUT_ORDER:
            return pruned.run(form, space, observations, presample)
        if space.transition.additive:
            space = replace(space, transition=replace(space.transition, known_loading=space.impact))

        def step(last: _Carry, row: tuple[Array, Array]) -> tuple[_Carry, tuple]:
            period, observed = row
            predicted, clipped = self.predict(space.transition_in(period), last.estimate)
            if space.starts_in_first_period:
                choose = functools.partial(jnp.where, period == 0)
                predicted = jax.tree.map(choose, self.estimate_of(space.first), predicted)
            measurement = space.measurement_in(period)
            update = self.update(measurement, predicted, observed, last.observed_scale)
            point = space.grid_coordinates(update.estimate.mean)
            return _Carry(
                update.estimate,
                # What an update leaves of a variance may be rounding, so its old size counts too.
                jnp.where(
                    jnp.isnan(observed),
                    jnp.maximum(update.variances, last.observed_scale),
                    update.variances,
                ),
                last.total + update.log_density * (period >= presample),
                last.singular | update.singular,
                last.clipped | clipped | update.clipped,
                jnp.minimum(last.lowest, point),
                jnp.maximum(last.highest, point),
            ), (point, update.log_density, self.to_mixture(update.estimate))

        no, far = (
            jnp.asarray(False),
            jnp.full_like(space.grid_coordinates(space.initial.mean), jnp.inf),
        )
        estimate, scale = self.estimate_of(space.initial), jnp.zeros(observations.shape[1])
        first = _Carry(estimate, scale, jnp.asarray(0.0), no, no, far, -far)
        end, (points, terms, states) = scan_by_entry(
            step, first, (jnp.arange(len(observations)), observations)
        )
        status = first_problem(
            unless(~end.singular, Status.SINGULAR_COVARIANCE),
            unless(jnp.isfinite(end.total), Status.UNDEFINED_IN_FILTER),
            unless(~end.clipped, Status.COVARIANCE_CLIPPED),
        )
        return Filtered(
            end.total,
            status,
            end.lowest,
            end.highest,
            points,
            terms,
            states,
            self.to_mixture(end.estimate),
        )

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Smoothed:
        return smooth(self.linearise, space, observations)
