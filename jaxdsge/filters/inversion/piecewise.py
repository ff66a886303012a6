"""The inversion filter of a piecewise-linear solution: one linear system for each regime tried."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.filters.filter import Filtered, Smoothed
from jaxdsge.filters.piecewise import recursion
from jaxdsge.filters.piecewise.pieces import Affine, Pieces, Regime, fit_regime
from jaxdsge.filters.piecewise.recursion import Row
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import inverse_and_log_determinant, is_singular
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.triangular import standardised
from jaxdsge.status import Status, first_problem, unless


class _Period(NamedTuple):
    """One period's data, and the shocks that are solved for in it."""

    observed: Array
    known_binds: Array  # never 1: a value at its limit is dropped, and so shows nothing
    chosen: Array  # shocks x series: a 1 pairs a shock that is solved for with an observed series
    impact: Array  # states x series: of those shocks, in their standard deviations
    sizes: Array  # those standard deviations, by shock


def run(space: Space, observations: Array, presample: int) -> Filtered:
    """Solve for each period's regimes and shocks, from the mean of the initial state."""
    pieces, rows = space.pieces, recursion.rows_of(space, observations)
    periods = jax.vmap(lambda row: _paired(space, row))(rows)

    def solved(observed: Affine, predicted: Array, period: _Period) -> tuple[Array, ...]:
        """The state, the shocks, the data's slopes on those, and their inverse and determinant."""
        seen = ~jnp.isnan(period.observed)
        slopes = jnp.where(seen[:, None], matmul(observed.slopes, period.impact), np.eye(len(seen)))
        inverse, log_determinant = inverse_and_log_determinant(slopes)
        draw = inverse @ ((jnp.where(seen, period.observed, 0.0) - observed.at(predicted)) * seen)
        return predicted + period.impact @ draw, draw, slopes, inverse, log_determinant

    def estimate(pieces: Pieces, regime: Regime, given: tuple) -> tuple[Array, Array]:
        return solved(pieces.observed(regime), *given)[0], jnp.zeros(())

    def step(carried: tuple, period: _Period) -> tuple[tuple, tuple]:
        fit = fit_regime(estimate, pieces, (carried[0], period), carried[1], period.known_binds)
        state, draw, slopes, *inverted = solved(pieces.observed(fit.guess), carried[0], period)
        status = first_problem(
            unless(~is_singular(slopes, inverted[0]), Status.SHOCKS_NOT_UNIQUE),
            fit.found.status,
            unless(fit.is_consistent & jnp.isfinite(state).all(), Status.NO_SHOCKS_FIT),
        )
        # After a failure, NaN ends every later search at once.
        following = jnp.where(status == 0, pieces.following(fit.guess).at(state), jnp.nan)
        results = state, period.chosen @ draw, slopes, inverted[1], status
        return (following, pieces.next_guess(fit.guess)), results

    motion, regime = recursion.first_transition(space)
    start = motion.at(space.initial.mean - pieces.rest), pieces.next_guess(regime)
    gaps, draws, slopes, log_determinants, statuses = lax.scan(step, start, periods)[1]
    densities = jax.vmap(lambda *each: _log_density(space, *each))(rows, periods, draws)
    terms, states = densities - log_determinants, pieces.rest + gaps
    has_shock = (periods.sizes > 0).sum(axis=1) == (~jnp.isnan(periods.observed)).sum(axis=1)
    is_unique = has_shock.all() & ~rows.errors.any()
    if not pieces.limited:
        # Where the determinant changes its sign, the map from the shocks to the data folds back.
        usual = pieces.observed(pieces.slack).slopes @ periods.impact
        is_unique &= (jnp.linalg.det(lax.stop_gradient(slopes @ usual)) > 0).all() | statuses.any()
    status = first_problem(
        regime.status,
        unless(is_unique, Status.SHOCKS_NOT_UNIQUE),
        statuses[jnp.argmax(statuses != 0)],
        unless(jnp.isfinite(terms).all(), Status.NO_SHOCKS_FIT),
    )
    known, grid_coordinates = states[:, None], (states.min(axis=0), states.max(axis=0), states)
    smoothed = Smoothed(known, (draws * periods.sizes)[:, None], space.initial.mean)
    total = terms[presample:].sum()
    return Filtered(total, status, *grid_coordinates, terms, known, known[-1], None, smoothed)


def _paired(space: Space, row: Row) -> _Period:
    """Pair each observed series with a shock.

    Where a limited series is missing or at its limit, one shock is dropped with it: among those
    that act only through the series, the one that moves it most.
    """
    pieces, seen = space.pieces, ~jnp.isnan(row.observed)
    variances = jnp.sum(row.shock_factor**2, axis=1)
    sizes = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), 0.0)
    for series, _, shocks in pieces.limited:
        is_own = np.isin(np.arange(len(sizes)), shocks)
        effects = jnp.abs(pieces.observed(pieces.slack).slopes[series] @ pieces.impact) * sizes
        is_dropped = is_own & (jnp.arange(len(sizes)) == jnp.argmax(effects * is_own))
        sizes = jnp.where(is_dropped & ~seen[series], 0.0, sizes)
    active = sizes > 0
    chosen = 1.0 * (active[:, None] & seen & (jnp.cumsum(active)[:, None] == jnp.cumsum(seen)))
    impact = matmul(pieces.impact * sizes, chosen)
    return _Period(row.observed, jnp.minimum(row.known_binds, 0), chosen, impact, sizes)


def _log_density(space: Space, row: Row, period: _Period, draw: Array) -> Array:
    """The marginal log density of the shocks that were solved for, each in standard deviations."""
    active = period.sizes > 0
    factor = row.shock_factor / jnp.where(active, period.sizes, 1.0)[:, None]
    correlation = jnp.where(active[:, None] & active, matmul(factor, factor.T), np.eye(len(draw)))
    lower = semidefinite_cholesky(correlation, jnp.ones(len(draw)))[0]
    values = standardised(lower, draw[:, None])[:, 0]
    laws = zip(space.transition.distributions, values, strict=True)
    terms = jnp.stack([law.log_pdf(value) for law, value in laws]) - jnp.log(jnp.diag(lower))
    return jnp.sum(terms, where=active)
