"""A space as a particle filter sees it: moved by standard normal draws, and weighed by the data.

Proposals act on those draws and never on the state, whose transition has no density when there are
fewer shocks than states. A shock of another distribution is a function of its normal draw.
"""

import copy
import math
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
from jaxdsge.numerics.linalg import diagonal, matmul, semidefinite_cholesky
from jaxdsge.numerics.probability.distributions import Distribution, Normal, all_normal, from_normal
from jaxdsge.numerics.triangular import standardised

_NEWTON_STEPS, _SOLVED = 30, 1e-9


class DisturbanceForm:
    """s_t = advance(predicted_state(s_(t-1)), draw_t), as in Murray, Jones and Parslow (2013).

    Between periods a particle is its predicted state: next period's state without the shocks if
    they are additive, and otherwise its state. The policy at a state is then evaluated once, for
    both the measurement and the transition.
    """

    def __init__(self, space: Space, along_batch: bool = True):
        """Not `along_batch`, the equations compile sooner, and suit few states at a time."""
        self.space = space
        self.transition, self.measurement = (
            replace(equation, function=(along_batch and equation.along_batch) or equation.function)
            for equation in (space.transition, space.measurement)
        )
        self.shocks = self.transition.factor.shape[1]
        self._impact = space.impact if self.transition.additive else None
        self.error_covariance = matmul(self.measurement.factor, self.measurement.factor.T)

    def in_period(self, period: Array) -> "DisturbanceForm":
        """With that period's measurement errors."""
        if self.space.error_factors is None:
            return self
        form, factor = copy.copy(self), self.space.error_factors[period]
        form.measurement = replace(self.measurement, factor=factor)
        form.error_covariance = matmul(factor, factor.T)
        return form

    def predicted_state(self, state: Array) -> Array:
        return self.transition.without_noise(state) if self.transition.additive else state

    def first_predicted_state(self, initial: Array) -> Array:
        return initial if self.space.opened else self.predicted_state(initial)

    def predicted_state_in(self, period: Array, state: Array) -> Array:
        return jnp.where(
            period == 0, self.first_predicted_state(state), self.predicted_state(state)
        )

    def shock(self, draw: Array) -> Array:
        return apply_by_entry(
            self.transition.factor, from_normal(self.transition.distributions, draw)
        )

    def advance(self, predicted_state: Array, draw: Array) -> Array:
        if self._impact is None:
            return self.transition.function(predicted_state, self.shock(draw))
        moves = apply_by_entry(self._impact, from_normal(self.transition.distributions, draw))
        return stack(list(map(operator.add, unstack(predicted_state), unstack(moves))))

    def expected(self, predicted_state: Array, draw: Array) -> Array:
        """The observables, without their errors."""
        return self.measurement.without_noise(self.advance(predicted_state, draw))

    def noise_covariance(self, state: Array) -> Array:
        if self.measurement.additive:
            return self.error_covariance
        return self.measurement.noise_covariance(state)

    def in_draws(
        self, period: Array, laws: tuple[Distribution, ...] | None = None
    ) -> StochasticEquation:
        """The transition into a period, with the standard normal draws as its noise."""
        usual = self.space.transition_into(period)
        laws = usual.distributions if laws is None else laws
        return StochasticEquation(
            lambda state, draw: usual.function(state, usual.factor @ from_normal(laws, draw)),
            jnp.eye(self.shocks),
            (Normal(),) * self.shocks,
            usual.additive and all_normal(laws),
            usual.linear_slopes,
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

    def log_density(self, observed: Array) -> Callable[[Array], Array]:
        """Of one period's data, as a function of the state. NaN if the equations have no value."""
        seen, lower = ~jnp.isnan(observed), seen_factor(self.error_covariance, observed)
        # An error that is not normal is independent of the others, so its row is only scaled.
        whiten = standardised(lower, jnp.eye(len(observed))) * seen
        constant = jnp.log(diagonal(lower)).sum()
        values = jnp.where(seen, observed, 0.0)

        def of_state(state: Array) -> Array:
            errors, log_slope = self._errors(state, values, seen)
            whitened = unstack(apply_by_entry(whiten, errors))
            scaled = zip(self.space.error_distributions, whitened, seen, strict=True)
            terms = (jnp.where(on, law.log_pdf(error), 0.0) for law, error, on in scaled)
            return sum(terms, -constant - log_slope) + 0 * sum(unstack(errors))

        return of_state

    def _errors(self, state: Array, values: Array, seen: Array) -> tuple[Array, Array | float]:
        """The errors that explain the data, and the log of the data's slope in them."""
        if self.measurement.additive:
            pairs = zip(values, unstack(self.measurement.without_noise(state)), strict=True)
            return stack([value - predicted for value, predicted in pairs]), 0.0

        def gap_and_slope(errors: Array) -> tuple[Array, Array]:
            # Each error enters its own observable alone, so one direction gives every slope.
            predicted, slope = jax.jvp(
                lambda u: self.measurement.function(state, u), (errors,), (jnp.ones_like(errors),)
            )
            return jnp.where(seen, values - predicted, 0.0), jnp.where(seen, slope, 1.0)

        def improved(_: Array, errors: Array) -> Array:
            reach = 2 * jnp.sqrt(diagonal(self.error_covariance)) + jnp.abs(errors) / 2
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


def log_normal(draw: Array) -> Array:
    constant = jnp.asarray(-len(draw) * math.log(math.tau) / 2, dtype=float)
    return sum((-entry * entry / 2 for entry in draw), constant)
