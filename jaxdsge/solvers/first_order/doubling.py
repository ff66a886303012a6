"""The stable solution of a linear rational-expectations system, by structured doubling.

Only the states that something moves and the policies that appear with a lead take part in the
iteration. It is the first standard form of Huang, Li and Lin (2018), "Structure-Preserving
Doubling Algorithms for Nonlinear Matrix Equations".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.elimination import eliminate
from jaxdsge.numerics.linalg import ROUNDING, matmul, row_sizes
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW

_MAX_DOUBLINGS = 45
# A solution is corrected, at most twice, while its residual is above the first share of its size.
_ACCURATE, _ACCEPTABLE, _MAX_PASSES = 1e-12, 1e-7, 4
# With slopes this large, the rank condition holds by rounding alone.
_LARGEST_SLOPE = 1e12


class LinearSystem(NamedTuple):
    """0 = on_states s + on_policies x + on_leads E f' and m' = from_states s + from_policies x.

    f holds the policies that appear with a lead, and m the states that depend on the past. The
    other states are shocks, whose expectation is zero.
    """

    on_states: Array
    on_policies: Array
    on_leads: Array
    from_states: Array
    from_policies: Array


class Positions(NamedTuple):
    moving: tuple[int, ...]  # of m in s
    leading: tuple[int, ...]  # of f in x

    def moving_columns(self, matrix: Array) -> Array:
        return matrix[:, np.array(self.moving, dtype=int)]

    def leading_rows(self, matrix: Array) -> Array:
        return matrix[np.array(self.leading, dtype=int)]


class _StandardForm(NamedTuple):
    """m' = E m + G d' and d = X m + F d', where d is the gap of f from a guess of its rule."""

    E: Array
    G: Array
    X: Array
    F: Array


class _Trial(NamedTuple):
    guess: Array  # f = guess m
    policy: Array  # x = policy s, if the guess is what people expect of the next period
    form: _StandardForm

    @property
    def residual(self) -> Array:
        return _largest(self.form.X) / jnp.maximum(_largest(self.guess), 1.0)


def stable_policy(system: LinearSystem, positions: Positions) -> tuple[Array, Array]:
    """The matrix of x = policy s, and whether it is the one and only stable solution.

    The iteration starts from f = 0, which keeps exact zeros. That start fails where a policy must
    tame an explosive state, or where some variable appears with a lead alone. So a second attempt
    starts from an arbitrary rule, which is in no such special position.
    """
    m, f = len(positions.moving), len(positions.leading)
    arbitrary = np.random.default_rng(0).uniform(-1, 1, (f, m)) / max(m, 1) ** 0.5

    def attempt(state: tuple) -> tuple:
        attempts = state[0]
        trial = _solve_from(attempts * arbitrary, system, positions)
        solves = (trial.residual <= _ACCEPTABLE) & (_largest(trial.policy) < _LARGEST_SLOPE)
        # The roots of E are the states', and those of F the reciprocals of all the others.
        stable = _powers_vanish(trial.form.E / STABLE_BELOW, trial.form.F * STABLE_BELOW)
        return attempts + 1, trial.policy, solves & stable

    first = 0, jnp.zeros_like(system.on_states), jnp.asarray(False)
    return lax.while_loop(lambda state: (state[0] < 2) & ~state[2], attempt, first)[1:]


def _solve_from(guess: Array, system: LinearSystem, positions: Positions) -> _Trial:
    def unfinished(state: tuple[int, _Trial]) -> Array:
        passes, trial = state
        return (passes < 2) | ((passes < _MAX_PASSES) & (trial.residual > _ACCURATE))

    def correct(state: tuple[int, _Trial]) -> tuple[int, _Trial]:
        passes, trial = state
        return passes + 1, _trial(trial.guess + _doubled(trial.form), system, positions)

    # A form of zeros needs no doubling, so the first pass only sets the problem up.
    f, m = guess.shape
    empty = _StandardForm(*map(jnp.zeros, [(m, m), (m, f), (f, m), (f, f)]))
    first = _Trial(guess, jnp.zeros_like(system.on_states), empty)
    return lax.while_loop(unfinished, correct, (0, first))[1]


def _trial(guess: Array, system: LinearSystem, positions: Positions) -> _Trial:
    """Solve for today's policies. NaN if the equations do not determine them."""
    expected = matmul(system.on_leads, guess)
    today = system.on_policies + matmul(expected, system.from_policies)
    given = system.on_states + matmul(expected, system.from_states)
    sizes = row_sizes(today.T)
    solved, pivots = eliminate(today / sizes, -jnp.hstack([given, system.on_leads]))
    solved = jnp.where((jnp.abs(pivots) > ROUNDING).all(), solved / sizes[:, None], jnp.nan)
    policy, on_gap = jnp.split(solved, [given.shape[1]], axis=1)
    on_moving = positions.moving_columns(policy)
    form = _StandardForm(
        positions.moving_columns(system.from_states) + matmul(system.from_policies, on_moving),
        matmul(system.from_policies, on_gap),
        positions.leading_rows(on_moving) - guess,
        positions.leading_rows(on_gap),
    )
    return _Trial(guess, policy, form)


def _doubled(form: _StandardForm) -> Array:
    """The limit of X as the form's horizon doubles. NaN if there is none."""

    def remainder(form: _StandardForm) -> Array:
        return _largest(form.E) * _largest(form.F)

    def unfinished(state: tuple[int, _StandardForm]) -> Array:
        return (remainder(state[1]) > 1e-16) & (state[0] < _MAX_DOUBLINGS)

    def double(state: tuple[int, _StandardForm]) -> tuple[int, _StandardForm]:
        count, (E, G, X, F) = state
        halfway, _ = eliminate(jnp.eye(len(F)) - matmul(X, G), jnp.hstack([matmul(X, E), F]))
        states, gaps = matmul(G, halfway), matmul(F, halfway)
        m = len(E)
        return count + 1, _StandardForm(
            matmul(E, E + states[:, :m]), G + matmul(E, states[:, m:]), X + gaps[:, :m], gaps[:, m:]
        )

    _, last = lax.while_loop(unfinished, double, (0, form))
    return jnp.where(remainder(last) <= 1e-16, last.X, jnp.nan)


def _powers_vanish(first: Array, second: Array) -> Array:
    """Whether all their roots are inside the unit circle, as a power with a norm below 1 proves."""

    def norm(state: tuple) -> Array:
        return jnp.maximum(*(len(power) * _largest(power) for power in state[1:]))

    def square(state: tuple) -> tuple:
        return state[0] + 1, *(matmul(power, power) for power in state[1:])

    def undecided(state: tuple) -> Array:
        return (norm(state) >= 1) & (norm(state) < 1e150) & (state[0] < _MAX_DOUBLINGS)

    return norm(lax.while_loop(undecided, square, (0, first, second))) < 1


def _largest(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix), initial=0.0)
