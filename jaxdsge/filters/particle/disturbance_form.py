"""A space as a particle filter sees it: moved by draws of its shocks, and weighed by the data.

Proposals act on those draws and never on the state, whose transition has no density when there are
fewer shocks than states. The draws are independent, with mean 0, variance 1 and the shocks' laws.
"""

import copy
import functools
import operator
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.entries import apply_by_entry
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.affine import is_affine
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import diagonal, matmul
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.numerics.triangular import standardised

_NEWTON_STEPS, _SOLVED = 30, 1e-9


class DisturbanceForm:
    """s_t = advance(predicted_state(s_(t-1)), draw_t), as in Murray, Jones and Parslow (2013).

    Between periods a particle is its predicted state: next period's state without the shocks if
    they are additive, and otherwise its state. The policy at a state is then evaluated once, for
    both the measurement and the transition.
    """

    def __init__(self, space: Space, along_batch: bool = True):
        """Without `along_batch`, the equations compile sooner, and suit few states at a time."""
        self.space = space
        self.transition, self.measurement = (
            replace(equation, function=(along_batch and equation.along_batch) or equation.function)
            for equation in (space.transition, space.measurement)
        )
        self.shocks = self.transition.factor.shape[1]
        self.laws = self.transition.distributions + space.error_distributions
        self.is_normal = all_normal(self.laws)
        self.impact = space.impact if self.transition.additive else None
        self.error_covariance = matmul(self.measurement.factor, self.measurement.factor.T)

    def in_period(self, period: Array) -> "DisturbanceForm":
        """This form with the sizes of that period's shocks and measurement errors."""
        form, today = copy.copy(self), self.space.in_period(period)
        if self.space.error_factors is not None:
            factor = today.measurement.factor
            form.measurement = replace(self.measurement, factor=factor)
            form.error_covariance = matmul(factor, factor.T)
        if self.space.shock_factors is not None:
            form.transition = replace(self.transition, factor=today.transition.factor)
            form.impact = None if self.impact is None else today.impact
        return form

    def predicted_state(self, state: Array) -> Array:
        return self.transition.without_noise(state) if self.transition.additive else state

    def outcomes(self, state: Array) -> tuple[Array, Array]:
        """The observables without their errors, and the predicted state.

        XLA merges equal arithmetic but not equal loops, such as the search for a policy at a kink.
        """
        if self.space.outcomes and self.transition.additive:
            return self.space.outcomes(state)
        return self.measurement.without_noise(state), self.predicted_state(state)

    def first_predicted_state(self, initial: Array) -> Array:
        return initial if self.space.starts_in_first_period else self.predicted_state(initial)

    def predicted_state_in(self, period: Array, state: Array) -> Array:
        is_given = (period == 0) & self.space.starts_in_first_period
        return jnp.where(is_given, state, self.predicted_state(state))

    def shock(self, draw: Array) -> Array:
        return apply_by_entry(self.transition.factor, draw)

    def advance(self, predicted_state: Array, draw: Array) -> Array:
        if self.impact is None:
            return self.transition.function(predicted_state, self.shock(draw))
        moves = apply_by_entry(self.impact, draw)
        return stack(list(map(operator.add, unstack(predicted_state), unstack(moves))))

    def expected(self, predicted_state: Array, draw: Array) -> Array:
        """The observables, without their errors."""
        return self.measurement.without_noise(self.advance(predicted_state, draw))

    def noise_covariance(self, state: Array) -> Array:
        if self.measurement.additive:
            return self.error_covariance
        return self.measurement.noise_covariance(state)

    def in_draws(self, period: Array) -> StochasticEquation:
        """The transition into a period, with the draws as its noise."""
        usual = self.space.transition_into(period)
        return StochasticEquation(
            lambda state, draw: usual.function(state, usual.factor @ draw),
            jnp.eye(self.shocks),
            usual.distributions,
            usual.additive,
            usual.linear_slopes,
        )

    def is_linear_in_normal_shocks(self) -> bool:
        """Whether, given the last state, the observables are linear in normal shocks and errors.

        A Gaussian update of one particle is then exact.
        """
        expected = functools.partial(self.expected, self.space.initial.mean)
        is_normal = self.is_normal and all_normal(self.measurement.distributions)
        return (
            is_normal and self.measurement.additive and is_affine(expected, jnp.zeros(self.shocks))
        )

    def spans_observables(self) -> Array:
        """Whether one period's shocks and errors move every combination of the observables."""
        initial = self.space.initial
        state = initial.mean + 0.1 * jnp.sqrt(jnp.diag(initial.covariance))
        slopes = jax.jacfwd(self.expected, argnums=1)(
            self.predicted_state(state), jnp.zeros(self.shocks)
        )
        covariance = slopes @ slopes.T + self.noise_covariance(state)
        return (diagonal(seen_factor(covariance, jnp.zeros(len(slopes)))) != 0).all()

    def is_singular(self, observations: Array) -> Array:
        """Whether in some period, a combination of what is observed has no error."""

        def lacks_error(period: Array, observed: Array) -> Array:
            covariance = self.in_period(period).error_covariance
            return (diagonal(seen_factor(covariance, observed)) == 0).any()

        return jax.vmap(lacks_error)(jnp.arange(len(observations)), observations).any()

    def log_density(self, observed: Array) -> Callable[[Array, Array], Array]:
        """The log density of one period's data, given the state and its observables without errors.

        It is NaN where the equations are not defined. It leaves out the observables that have no
        error of their own: see `exact_gaps`.
        """
        seen, lower = ~jnp.isnan(observed), seen_factor(self.error_covariance, observed)
        noisy = seen & (diagonal(lower) != 0)
        # An error that is not normal is independent of the others, so its row is only scaled.
        whiten = standardised(lower, jnp.eye(len(observed))) * seen
        constant = jnp.log(jnp.where(noisy, diagonal(lower), 1.0)).sum()
        values = jnp.where(seen, observed, 0.0)

        def of_state(state: Array, measured: Array) -> Array:
            errors, log_slope = self._errors(state, measured, values, seen)
            whitened = unstack(apply_by_entry(whiten, errors))
            scaled = zip(self.space.error_distributions, whitened, noisy, strict=True)
            terms = (jnp.where(on, law.log_pdf(error), 0.0) for law, error, on in scaled)
            return sum(terms, -constant - log_slope) + 0 * sum(unstack(errors))

        return of_state

    def exact_gaps(self, observed: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Which observed values have no error of their own, and by how much a state misses them.

        Such a value may share the errors of observables before it, whose values reveal those
        errors.
        """
        seen, lower = ~jnp.isnan(observed), seen_factor(self.error_covariance, observed)
        exact, values = diagonal(lower) == 0, jnp.where(seen, observed, 0.0)
        rows = standardised(lower + jnp.diag(1.0 * exact), jnp.eye(len(observed))) * seen
        rows *= exact[:, None]

        def gaps(state: Array) -> Array:
            errors, _ = self._errors(state, self.measurement.without_noise(state), values, seen)
            return apply_by_entry(rows, errors)

        return exact, gaps

    def _errors(
        self, state: Array, without_errors: Array, values: Array, seen: Array
    ) -> tuple[Array, Array | float]:
        """The errors that explain the data, and the log of the data's slope in them."""
        if self.measurement.additive:
            pairs = zip(values, unstack(without_errors), strict=True)
            return stack([value - predicted for value, predicted in pairs]), 0.0

        def measured(errors: Array) -> Array:
            # An error of size zero is taken as added, so that it shows the gap.
            added = jnp.where(diagonal(self.error_covariance) == 0, errors, 0.0)
            return self.measurement.function(state, errors - added) + added

        def gap_and_slope(errors: Array) -> tuple[Array, Array]:
            # Each error enters its own observable alone, so one direction gives every slope.
            predicted, slope = jax.jvp(measured, (errors,), (jnp.ones_like(errors),))
            return jnp.where(seen, values - predicted, 0.0), jnp.where(seen, slope, 1.0)

        def improved(_: Array, errors: Array) -> Array:
            reach = 2 * jnp.sqrt(diagonal(self.error_covariance)) + jnp.abs(errors) / 2
            reach = jnp.where(diagonal(self.error_covariance) == 0, jnp.inf, reach)
            return errors + jnp.clip(jnp.divide(*gap_and_slope(errors)), -reach, reach)

        errors = self.measurement.no_noise
        if is_affine(lambda u: self.measurement.function(state, u), errors):
            errors = jnp.divide(*gap_and_slope(errors))
        else:
            errors = lax.fori_loop(0, _NEWTON_STEPS, improved, errors)
        gap, slope = gap_and_slope(errors)
        solved = (jnp.abs(gap / slope) <= _SOLVED * (jnp.abs(errors) + 1e-3)).all()
        return jnp.where(solved, errors, jnp.nan), jnp.log(jnp.abs(slope)).sum()


def seen_factor(covariance: Array, observed: Array) -> Array:
    """The Cholesky factor over what is observed. The other rows are those of the identity."""
    seen = ~jnp.isnan(observed)
    masked = jnp.where(seen[:, None] & seen, covariance, np.eye(len(seen)))
    return semidefinite_cholesky(masked, diagonal(masked))[0]
