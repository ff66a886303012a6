"""A state space that is linear in each regime, and the search for the regime that fits the data."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The regimes that agents expect from today on. The filters read two of its fields: `binds`, which
# is periods ahead x constraints, and `status`.
Regime = Any

# After the first number of guesses, each further one changes a single period.
_FREE_GUESSES, _MOST_GUESSES = 10, 60
# An observable is flat if its slopes fall to this share, and at its limit within this share of
# the limit's distance from the steady state, which allows for data that were rounded.
_FLAT, _AT_LIMIT = 1e-9, 1e-6
_CLEARLY = 3.0  # standard deviations of its error: a value this far inside its limit is not at it


class Affine(NamedTuple):
    """level + slopes s, where s is the state's gap from the steady state."""

    level: Array
    slopes: Array

    def at(self, gap: Array) -> Array:
        return self.level + self.slopes @ gap


class Limited(NamedTuple):
    """An observable that no shock moves while a constraint binds, as an interest rate at zero."""

    series: int
    constraint: int
    shocks: tuple[int, ...]  # the shocks that move no observable at all while it binds


class Pieces(eqx.Module):
    """A state space whose two equations are affine, given the regimes that agents expect.

    The methods take the state as a gap from the steady state, `rest`.
    """

    rest: Array
    impact: Array  # states x shocks
    limited: tuple[Limited, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def slack(self) -> Regime:
        """The regime in which nothing is expected to bind."""

    @abc.abstractmethod
    def regime_at(self, gap: Array) -> Regime:
        """The regimes that agents expect in this state."""

    @abc.abstractmethod
    def changed(self, regime: Regime, binds: Array) -> Regime:
        """The regime with these `binds`. It costs less the more alike the two are."""

    @abc.abstractmethod
    def following(self, regime: Regime) -> Affine:
        """Next period's gap, before its shocks are added, as a function of today's."""

    @abc.abstractmethod
    def observed(self, regime: Regime) -> Affine:
        """The observables, without their errors."""

    def next_guess(self, regime: Regime) -> Regime:
        """These regimes, moved on by one period. They are the next period's first guess."""
        return self.changed(regime, jnp.pad(regime.binds[1:], ((0, 1), (0, 0))))

    def at_limit(self, limited: Limited) -> Affine:
        """The observables if this constraint binds today, and nothing is expected to bind later."""
        binds = self.slack.binds.at[0, limited.constraint].set(True)
        return self.observed(self.changed(self.slack, binds))

    def censored(self, observations: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Find the values without measurement error that are at or beyond a limit.

        While a filter guesses that a constraint binds, the limited series does not move its
        estimate. Unless the data can rule that guess out, it may confirm itself long after the
        series has left its limit.

        Args:
            observations: Periods x observables.
            errors: In the same shape, the standard deviations of their measurement errors.

        Returns:
            observations: With NaN for those values.
            at_limit: Periods x `limited`: whether the value is censored. If one constraint holds
                several series, only the first counts.
            known_binds: Periods x constraints: 1 if the data show that the constraint binds, -1 if
                they show that it does not, and otherwise 0.
        """
        self = lax.stop_gradient(self)
        slack, usual = self.slack, self.observed(self.slack)
        known_binds = jnp.zeros((len(observations), slack.binds.shape[1]), int)
        at_limit = jnp.zeros((len(observations), len(self.limited)), bool)
        for place, (i, constraint, _) in enumerate(self.limited):
            bound = self.at_limit(self.limited[place])
            is_flat = jnp.abs(bound.slopes[i]).max() <= _FLAT * jnp.abs(usual.slopes[i]).max()
            room = usual.level[i] - bound.level[i]
            inside = (observations[:, i] - bound.level[i]) * jnp.sign(room)
            margin = _AT_LIMIT * jnp.abs(room) + _CLEARLY * errors[:, i]
            is_at = is_flat & (inside <= margin) & (errors[:, i] == 0)
            at_limit = at_limit.at[:, place].set(is_at & (known_binds[:, constraint] == 0))
            known = jnp.where(is_flat & (inside > margin), -1, known_binds[:, constraint])
            known_binds = known_binds.at[:, constraint].set(jnp.where(is_at, 1, known))
            is_dropped = is_at[:, None] & (np.arange(observations.shape[1]) == i)
            observations = jnp.where(is_dropped, jnp.nan, observations)
        return observations, at_limit, known_binds

    def shortfall(self, regime: Regime, limited: Limited) -> Affine:
        """How far a series would pass its limit, if its constraint did not bind today."""
        released = self.changed(regime, regime.binds.at[0, limited.constraint].set(False))
        free, bound, usual = (
            jax.tree.map(lambda part: part[limited.series], self.observed(each))
            for each in (released, regime, self.slack)
        )
        side = jnp.sign(usual.level - bound.level)
        return Affine(side * (bound.level - free.level), -side * free.slopes)


def with_known_binds(binds: Array, known_binds: Array) -> Array:
    """`binds`, with today's row corrected wherever today's data show the regime."""
    return binds.at[0].set(jnp.where(known_binds == 0, binds[0], known_binds > 0))


class Fit(NamedTuple):
    """The outcome of one period's search for the regimes."""

    guess: Regime  # the regimes under which the state was estimated
    found: Regime  # the regimes that agents expect in that estimated state
    has_ended: Array  # False if the search reached its limit of guesses

    @property
    def is_consistent(self) -> Array:
        return (self.guess.binds == self.found.binds).all()


def fit_regime(
    estimate: Callable[[Pieces, Regime, Any], tuple[Array, Array]],
    pieces: Pieces,
    given: Any,
    guess: Regime,
    known_binds: Array,
) -> Fit:
    """Search for regimes that agree with the state which the data imply under them.

    Each round estimates today's state under a guess, and the regimes that agents expect in that
    state are the next guess. If the guesses alternate, each further one changes a single period.
    Two neighbouring guesses may still lead to each other: the likeliest state then lies on their
    border. Each overstates the data's density, by counting states of the other, so the one with the
    lower density is kept.

    Args:
        estimate: Takes the pieces, a regime and `given`, and returns the state and the data's log
            density.
        guess: Where the search starts.
        known_binds: Today's row of that result of `Pieces.censored`.
    """
    pieces, given = lax.stop_gradient((pieces, given))

    def attempt(state: tuple) -> tuple:
        last, binds, last_density, is_stepwise, count = state
        guess = pieces.changed(last.found, binds)
        gap, density = estimate(pieces, guess, given)
        found = pieces.regime_at(gap)
        wanted = with_known_binds(found.binds, known_binds)
        goes_back = (count > 0) & (wanted == last.guess.binds).all()
        is_stepwise |= goes_back | (count >= _FREE_GUESSES)
        following = jnp.where(is_stepwise, _one_step(binds, wanted), wanted)
        at_border = (count > 0) & (following == last.guess.binds).all()
        has_ended = (wanted == binds).all() | (at_border & ~(density > last_density))
        return Fit(guess, found, has_ended), following, density, is_stepwise, count + 1

    def unfinished(state: tuple) -> Array:
        return ~state[0].has_ended & (state[4] < _MOST_GUESSES)

    no = jnp.asarray(False)
    start = Fit(guess, guess, no), with_known_binds(guess.binds, known_binds), jnp.zeros(()), no, 0
    return lax.while_loop(unfinished, attempt, start)[0]


def _one_step(binds: Array, wanted: Array) -> Array:
    """Release the last period that should not bind. If there is none, add the first that should."""
    places = jnp.arange(binds.size).reshape(binds.shape)
    last = jnp.where(binds & ~wanted, places, -1).max()
    first = jnp.where(wanted & ~binds, places, binds.size).min()
    return binds ^ (places == jnp.where(last >= 0, last, first))
