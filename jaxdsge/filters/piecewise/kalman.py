"""The Kalman filter of a piecewise-linear solution."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.errors import Error, warn
from jaxdsge.filters.filter import Filter, Filtered, Smoothed, SpaceProperties
from jaxdsge.filters.piecewise import recursion
from jaxdsge.filters.piecewise.pieces import Pieces, Regime, fit_regime, with_known_binds
from jaxdsge.filters.piecewise.recursion import Row
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.status import Status, first_problem, unless

_MOST_PASSES = 20
_TOLERATED_MISS = 0.05  # of a smoothed observable, in standard deviations of its data


@dataclass(frozen=True)
class PiecewiseKalman(Filter):
    """The piecewise Kalman filter of Giovannini, Pfeiffer and Ratto (2021).

    It serves `PiecewiseLinear`. Given the regimes r that agents expect in period t,

        y_t = c(r) + Z(r) s_t + u_t,    s_(t+1) = d(r) + T(r) s_t + R e_(t+1)

    The filter guesses r, makes the Kalman update, and repeats with the regimes that the updated
    mean has, until they agree. Where two neighbouring guesses lead to each other, it keeps the one
    under which the data are less likely. The regimes count as known, so the result is a
    quasi-likelihood, with small jumps where a parameter changes them.

    It takes any number of shocks, measurement errors and missing values. The smoother repeats its
    pass until the regimes are those of the smoothed states.

    It goes beyond Dynare's where a constraint holds a series still, as it does the interest rate.
    A value at or beyond the limit, without a measurement error, is censored as in a Tobit model:
    it contributes the probability that the constraint binds. A value that is inside the limit, by
    more than three standard deviations of any error, rules out that it binds in that period.
    """

    follows_shock_scales = True
    is_vectorised = True  # Under vmap, every vector would wait for the longest search.

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Filter the data. The `history` holds each period's regimes, and the states' variances."""
        pieces = space.pieces

        def estimate(pieces: Pieces, regime: Regime, given: tuple) -> tuple[Array, Array]:
            update = recursion.updated(pieces, regime, *given)
            return update.belief.mean, update.log_density

        def step(carried: tuple, row: Row) -> tuple[tuple, tuple]:
            prior = recursion.with_shocks(carried[0], pieces, row)
            fit = fit_regime(estimate, pieces, (prior, row), carried[1], row.known_binds)
            update = recursion.updated(pieces, fit.guess, prior, row)
            status = first_problem(
                unless(~update.is_singular, Status.SINGULAR_COVARIANCE),
                fit.found.status,
                unless(fit.has_ended, Status.REGIMES_CYCLE),
                unless(jnp.isfinite(update.log_density), Status.UNDEFINED_IN_FILTER),
            )
            belief = recursion.moved(update.belief, pieces.following(fit.guess))
            # After a failure, NaN ends every later search at once.
            belief = belief._replace(mean=jnp.where(status == 0, belief.mean, jnp.nan))
            results = update.log_density, status, update.belief, fit.guess.binds
            return (belief, pieces.next_guess(fit.guess)), (*results, jnp.diag(prior.covariance))

        motion, regime = recursion.first_transition(space)
        initial = Gaussian(space.initial.mean - pieces.rest, space.initial.covariance)
        start = recursion.moved(initial, motion), pieces.next_guess(regime)
        rows = recursion.rows_of(space, observations)
        terms, statuses, beliefs, binds, variances = lax.scan(step, start, rows)[1]
        status = first_problem(regime.status, statuses[jnp.argmax(statuses != 0)])
        scale = variances.max(axis=0)
        states = recursion.as_mixtures(beliefs, pieces.rest, scale)
        last = jax.tree.map(lambda each: each[-1:], beliefs)
        last = jax.tree.map(lambda each: each[0], recursion.as_mixtures(last, pieces.rest, scale))
        means, total = pieces.rest + beliefs.mean, terms[presample:].sum()
        grid_coordinates = means.min(axis=0), means.max(axis=0), means
        return Filtered(total, status, *grid_coordinates, terms, states, last, None, (binds, scale))

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Any:
        """Smooth under the filter's regimes, then under those of the smoothed states, and so on.

        A pass misses by the largest gap between an observable under the regimes that it assumed,
        and under those that agents expect in its smoothed state. The result is the pass that misses
        least, together with that miss.
        """
        pieces, rows = space.pieces, recursion.rows_of(space, observations)
        binds, scale = filtered.history
        sizes = jnp.nanstd(observations, axis=0)

        def compared(period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            gap, binds, known_binds = period
            found = pieces.regime_at(gap)
            both = (pieces.observed(each).at(gap) for each in (found, pieces.changed(found, binds)))
            miss = jnp.where(sizes > 0, jnp.abs(jnp.subtract(*both)) / sizes, 0.0).max()
            is_usable = (found.status == Status.OK) & jnp.isfinite(miss)
            wanted = jnp.where(is_usable, with_known_binds(found.binds, known_binds), binds)
            return wanted, jnp.where(is_usable, miss, jnp.finfo(float).max)

        def another_pass(state: tuple) -> tuple:
            binds, best, least, _, count = state
            means = recursion.smoothed(space, rows, binds)[0].mean
            wanted, misses = lax.map(compared, (means, binds, rows.known_binds))
            best = jnp.where(misses.max() < least, binds, best)
            least = jnp.minimum(misses.max(), least)
            return wanted, best, least, (wanted != binds).any(), count + 1

        start = binds, binds, jnp.full((), jnp.inf), jnp.asarray(True), 0
        _, binds, miss, *_ = lax.while_loop(
            lambda state: state[3] & (state[4] < _MOST_PASSES), another_pass, start
        )
        states, shocks, initial = recursion.smoothed(space, rows, binds)
        variances = jnp.sum(rows.shock_factor**2, axis=2).max(axis=0)
        mixtures = recursion.as_mixtures(states, pieces.rest, scale)
        return Smoothed(mixtures, recursion.as_mixtures(shocks, 0.0, variances), initial), miss

    def finish_smoothing(self, result: Any, lag: int | None) -> Smoothed:
        """Warn if even the best pass missed by much."""
        smoothed, miss = result
        if miss > _TOLERATED_MISS:
            warn(
                "The smoother found no regimes that agree with its own estimates in every period. "
                f"A smoothed observable is off by up to {miss:.2g} standard deviations of its data."
            )
        return smoothed

    def suited_to(self, properties: SpaceProperties) -> Filter:
        if properties.limited_observables is None:
            raise Error("PiecewiseKalman needs solver=jd.PiecewiseLinear().")
        return self
