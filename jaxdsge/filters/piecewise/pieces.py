"""A state space that is linear in each regime, and the search for the regime that fits the data."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Regime = Any  # It has `binds`, periods ahead x constraints, and a `status`.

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
    shocks: tuple[int, ...]  # those that then move no observable either


class Pieces(eqx.Module):
    """Its functions take the state as a gap from `rest`."""

    rest: Array
    impact: Array  # states x shocks
    limited: tuple[Limited, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def slack(self) -> Regime:
        """The regime in which nothing is expected to bind."""

    @abc.abstractmethod
    def regime_at(self, gap: Array) -> Regime:
        """The one that agents expect in this state."""

    @abc.abstractmethod
    def changed(self, regime: Regime, binds: Array) -> Regime:
        """The regime with these `binds`. It costs less the more alike the two are."""

    @abc.abstractmethod
    def following(self, regime: Regime) -> Affine:
        """Next period's gap, but for its shocks."""

    @abc.abstractmethod
    def observed(self, regime: Regime) -> Affine:
        """The observables, without their errors."""

    def next_guess(self, regime: Regime) -> Regime:
        """What this regime expects for the period after."""
        return self.changed(regime, jnp.pad(regime.binds[1:], ((0, 1), (0, 0))))

    def censored(self, observations: Array, errors: Array) -> tuple[Array, Array]:
        """The data without exact values at or beyond a limit, and where they show that none binds.

        A guess that a constraint binds makes the filter deaf to its limited series. Unless such
        guesses are ruled out, one can confirm itself long after the series has left its limit.

        Args:
            observations: Periods x observables.
            errors: In the same shape, the standard deviations of their measurement errors.

        Returns:
            The observations with NaN for those values, and a flag for periods x constraints.
        """
        self = lax.stop_gradient(self)
        slack, usual = self.slack, self.observed(self.slack)
        is_free = jnp.zeros((len(observations), slack.binds.shape[1]), bool)
        for i, constraint, _ in self.limited:
            bound = self.observed(self.changed(slack, slack.binds.at[0, constraint].set(True)))
            is_flat = jnp.abs(bound.slopes[i]).max() <= _FLAT * jnp.abs(usual.slopes[i]).max()
            room = usual.level[i] - bound.level[i]
            inside = (observations[:, i] - bound.level[i]) * jnp.sign(room)
            margin = _AT_LIMIT * jnp.abs(room) + _CLEARLY * errors[:, i]
            is_free = is_free.at[:, constraint].max(is_flat & (inside > margin))
            is_dropped = (is_flat & (inside <= margin) & (errors[:, i] == 0))[:, None]
            is_dropped &= np.arange(observations.shape[1]) == i
            observations = jnp.where(is_dropped, jnp.nan, observations)
        return observations, is_free


def allowed(binds: Array, is_free: Array) -> Array:
    """Without the constraints that today's data show not to bind today."""
    return binds.at[0].min(~is_free)


class Fit(NamedTuple):
    guess: Regime  # under which the data were read
    found: Regime  # in the state that this gave
    has_ended: Array  # Otherwise the guesses ran out.

    @property
    def is_consistent(self) -> Array:
        return (self.guess.binds == self.found.binds).all()


def fit_regime(
    estimate: Callable[[Affine, Any], tuple[Array, Array]],
    pieces: Pieces,
    given: Any,
    guess: Regime,
    is_free: Array,
) -> Fit:
    """Guess a regime, read today's state from the data under it, and see which regime that has.

    That one is the next guess. If the guesses hop to and fro, they go on by one period at a time.
    Two neighbours may still point at each other: the likeliest state then lies on their border.
    Each overstates the data's density, by counting states of the other, so the lower one is kept.

    Args:
        estimate: From the observables in a regime and `given`, the state and the data's log
            density.
        is_free: By constraint, whether today's data show that it does not bind.
    """
    pieces, given = lax.stop_gradient((pieces, given))

    def attempt(state: tuple) -> tuple:
        last, binds, last_density, is_slow, count = state
        guess = pieces.changed(last.found, binds)
        gap, density = estimate(pieces.observed(guess), given)
        found = pieces.regime_at(gap)
        wanted = allowed(found.binds, is_free)
        goes_back = (count > 0) & (wanted == last.guess.binds).all()
        is_slow |= goes_back | (count >= _FREE_GUESSES)
        following = jnp.where(is_slow, _one_step(binds, wanted), wanted)
        at_border = (count > 0) & (following == last.guess.binds).all()
        has_ended = (wanted == binds).all() | (at_border & ~(density > last_density))
        return Fit(guess, found, has_ended), following, density, is_slow, count + 1

    def unfinished(state: tuple) -> Array:
        return ~state[0].has_ended & (state[4] < _MOST_GUESSES)

    no = jnp.asarray(False)
    start = Fit(guess, guess, no), allowed(guess.binds, is_free), jnp.zeros(()), no, 0
    return lax.while_loop(unfinished, attempt, start)[0]


def _one_step(binds: Array, wanted: Array) -> Array:
    """Release the last period that should not bind. If there is none, add the first that should."""
    places = jnp.arange(binds.size).reshape(binds.shape)
    last = jnp.where(binds & ~wanted, places, -1).max()
    first = jnp.where(wanted & ~binds, places, binds.size).min()
    return binds ^ (places == jnp.where(last >= 0, last, first))
