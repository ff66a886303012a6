"""The Kalman filter and smoother of a space that is linear given each period's regime."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.piecewise.pieces import Affine, Limited, Pieces, Regime
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import inverse_and_log_determinant, is_singular
from jaxdsge.numerics.linalg import ROUNDING, matmul
from jaxdsge.numerics.probability.gaussian import Gaussian

_TINY = 1e-100  # a variance whose powers neither overflow nor vanish


class Row(NamedTuple):
    """One period's data, and the sizes of its noise. `rows_of` adds a first axis of periods."""

    observed: Array  # NaN where missing, or at a limit
    at_limit: Array  # See `Pieces.censored` for this field and the next.
    known_binds: Array
    errors: Array  # the covariance of the measurement errors
    shock_factor: Array


def rows_of(space: Space, observations: Array) -> Row:
    """Every period's `Row`, with the values that are at a limit set apart."""

    def factors(period: Array) -> tuple[Array, Array]:
        errors = space.measurement_in(period).factor
        is_hit = (period > 0) | space.shocks_in_first_period
        return matmul(errors, errors.T), space.transition_in(period).factor * is_hit

    errors, shocks = jax.vmap(factors)(jnp.arange(len(observations)))
    sizes = jnp.sqrt(lax.stop_gradient(jnp.diagonal(errors, axis1=1, axis2=2)))
    observed, at_limit, known_binds = space.pieces.censored(observations, sizes)
    return Row(observed, at_limit, known_binds, errors, shocks)


def first_transition(space: Space) -> tuple[Affine, Regime]:
    """The map from `Space.initial` to the first state before its shocks, and its regime."""
    pieces, mean = space.pieces, space.initial.mean
    if space.starts_in_first_period:
        return Affine(jnp.zeros_like(mean), jnp.eye(len(mean))), pieces.slack
    regime = pieces.regime_at(mean - pieces.rest)
    return pieces.following(regime), regime


def moved(belief: Gaussian, motion: Affine) -> Gaussian:
    spread = matmul(matmul(motion.slopes, belief.covariance), motion.slopes.T)
    return Gaussian(motion.at(belief.mean), (spread + spread.T) / 2)


def with_shocks(belief: Gaussian, pieces: Pieces, row: Row) -> Gaussian:
    loading = matmul(pieces.impact, row.shock_factor)
    return Gaussian(belief.mean, belief.covariance + matmul(loading, loading.T))


class Update(NamedTuple):
    """The state given one period's data, and what the smoother needs of that step."""

    belief: Gaussian
    log_density: Array
    is_singular: Array
    # For a prior covariance P, the mean moves by P score, and P falls by P information P.
    score: Array
    information: Array


def updated(pieces: Pieces, regime: Regime, prior: Gaussian, row: Row) -> Update:
    """The Kalman update under these regimes: by the ordinary values, then by the censored."""
    update = _given_values(pieces.observed(regime), prior, row)
    for limited, is_at in zip(pieces.limited, row.at_limit, strict=True):

        def censored(update: Update, limited: Limited = limited, is_at: Array = is_at) -> Update:
            new = _given_censoring(pieces.shortfall(regime, limited), prior, update)
            return jax.tree.map(functools.partial(jnp.where, is_at), new, update)

        update = lax.cond(in_any_row(is_at), censored, lambda update: update, update)
    return update


def _given_censoring(shortfall: Affine, prior: Gaussian, update: Update) -> Update:
    """`update`, given also that `shortfall` is positive.

    The state gets the moments of a truncated normal, and the log density gains the log probability
    of that event, as in a Tobit model.
    """
    mean, covariance = update.belief
    covaries = covariance @ shortfall.slopes
    least = ROUNDING * (shortfall.slopes @ prior.covariance @ shortfall.slopes)
    size = jnp.sqrt(jnp.maximum(shortfall.slopes @ covaries, least) + _TINY)
    z = shortfall.at(mean) / size
    log_probability = jax.scipy.special.log_ndtr(z)
    hazard = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_probability)
    shrink = jnp.clip(hazard * (hazard + z), 0.0, 1.0) / size**2
    news = shortfall.slopes - update.information @ (prior.covariance @ shortfall.slopes)
    return Update(
        Gaussian(
            mean + covaries * hazard / size, covariance - shrink * jnp.outer(covaries, covaries)
        ),
        update.log_density + log_probability,
        update.is_singular,
        update.score + news * hazard / size,
        update.information + shrink * jnp.outer(news, news),
    )


def _given_values(observed: Affine, prior: Gaussian, row: Row) -> Update:
    """The ordinary Kalman update, in which a missing value gets a row of the identity."""
    seen = ~jnp.isnan(row.observed)
    slopes = observed.slopes * seen[:, None]
    innovation = (jnp.where(seen, row.observed, 0.0) - observed.at(prior.mean)) * seen
    covaries = matmul(slopes, prior.covariance)
    covariance = matmul(covaries, slopes.T) + row.errors
    covariance = jnp.where(seen[:, None] & seen, covariance, np.eye(len(seen)))
    precision, log_determinant = inverse_and_log_determinant(covariance)
    weighted = precision @ innovation
    explained = matmul(covaries.T, matmul(precision, covaries))
    belief = Gaussian(prior.mean + weighted @ covaries, prior.covariance - explained)
    density = -(log_determinant + innovation @ weighted + seen.sum() * np.log(2 * np.pi)) / 2
    sizes = jnp.sqrt(jnp.diag(covariance))
    scale = sizes[:, None] * sizes
    singular = is_singular(covariance / scale, precision * scale)
    return Update(belief, density, singular, weighted @ slopes, slopes.T @ precision @ slopes)


def smoothed(space: Space, rows: Row, binds: Array) -> tuple[Gaussian, Gaussian, Array]:
    """The states and the shocks by period, and the initial mean, if the regimes were these.

    It is the backward recursion for r and N of Durbin and Koopman (2012, sections 4.4 and 4.5).
    The states are gaps from the steady state.
    """
    pieces, first = space.pieces, first_transition(space)[0]
    initial = Gaussian(space.initial.mean - pieces.rest, space.initial.covariance)

    def forward(belief: Gaussian, period: tuple[Row, Array]) -> tuple[Gaussian, tuple]:
        regime, row = pieces.changed(pieces.slack, period[1]), period[0]
        prior, motion = with_shocks(belief, pieces, row), pieces.following(regime)
        update = updated(pieces, regime, prior, row)
        return moved(update.belief, motion), (prior, update, motion.slopes, row.shock_factor)

    def backward(later: tuple[Array, Array], period: tuple) -> tuple[tuple, tuple]:
        (mean, covariance), update, motion, factor = period
        passed = motion - motion @ covariance @ update.information
        r = update.score + later[0] @ passed
        n = update.information + passed.T @ later[1] @ passed
        variance = factor @ factor.T
        covaries = variance @ pieces.impact.T
        state = Gaussian(mean + covariance @ r, covariance - covariance @ n @ covariance)
        return (r, n), (state, Gaussian(covaries @ r, variance - covaries @ n @ covaries.T))

    history = lax.scan(forward, moved(initial, first), (rows, binds))[1]
    nothing = jnp.zeros_like(initial.mean), jnp.zeros_like(initial.covariance)
    (r, _), (states, shocks) = lax.scan(backward, nothing, history, reverse=True)
    return states, shocks, space.initial.mean + initial.covariance @ (r @ first.slopes)


def as_mixtures(beliefs: Gaussian, levels: Array | float, scale: Array) -> Mixtures:
    """Each period's Gaussian, with `levels` added to its mean, as a mixture of one component.

    `scale` holds typical variances, against which a variance is judged to be a rounding error.
    """
    factors = jax.vmap(lambda each: semidefinite_cholesky(each, scale)[0])(beliefs.covariance)
    return Mixtures(jnp.ones((len(factors), 1)), (levels + beliefs.mean)[:, None], factors[:, None])
