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
# A solution is corrected while its residual is above the first share, and refused above the second.
_ACCURATE, _ACCEPTABLE, _MAX_ATTEMPTS = 1e-13, 1e-8, 3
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
    """Where the moving states m lie in s, and the leading policies f in x. See `LinearSystem`."""

    moving: tuple[int, ...]
    leading: tuple[int, ...]

    def moving_columns(self, matrix: Array) -> Array:
        if self.moving == tuple(range(len(self.moving))):
            return matrix[:, : len(self.moving)]
        return matrix[:, np.array(self.moving)]

    def leading_rows(self, matrix: Array) -> Array:
        return matrix[np.array(self.leading, dtype=int)]

    def rule(self, policy: Array) -> Array:
        """The block of the policy matrix that gives f from m."""
        return self.moving_columns(self.leading_rows(policy))


class _StandardForm(NamedTuple):
    """m' = E m + G d' and d = X m + F d', where d is the gap of f from a guess of its rule."""

    E: Array
    G: Array
    X: Array
    F: Array


class _Attempt(NamedTuple):
    number: Array
    guess: Array  # of the rule f = guess m, for the next attempt
    policy: Array
    residual: Array  # as a share of the size of its terms; infinite unless the solution is stable


def stable_policy(system: LinearSystem, positions: Positions) -> tuple[Array, Array]:
    """The matrix of x = policy s, and whether it is the one and only stable solution.

    The iteration starts from f = 0, which keeps exact zeros. That start fails where a policy must
    tame an explosive state, or where some variable appears with a lead alone. So a second attempt
    starts from an arbitrary rule, which is in no such special position. An attempt that lost
    digits on its way is repeated from its result.
    """
    m, f = len(positions.moving), len(positions.leading)
    arbitrary = np.random.default_rng(0).uniform(-1, 1, (f, m)) / max(m, 1) ** 0.5

    def unfinished(last: _Attempt) -> Array:
        limit = jnp.where(jnp.isfinite(last.residual), _MAX_ATTEMPTS, 2)
        return (last.residual > _ACCURATE) & (last.number < limit)

    def attempt(last: _Attempt) -> _Attempt:
        policy, stable = _solve_from(last.guess, system, positions)
        size = jnp.maximum(_largest(policy), 1.0)
        terms = size * jnp.maximum(_largest(motion(policy, system)), 1.0)
        share = _largest(residual(positions, policy, system)) / terms
        found = stable & (size < _LARGEST_SLOPE) & jnp.isfinite(share)
        guess = jnp.where(found, positions.rule(policy), arbitrary)
        return _Attempt(last.number + 1, guess, policy, jnp.where(found, share, jnp.inf))

    no_policy = jnp.zeros_like(system.on_states)
    first = _Attempt(jnp.asarray(0), jnp.zeros((f, m)), no_policy, jnp.asarray(jnp.inf))
    last = lax.while_loop(unfinished, attempt, first)
    return last.policy, last.residual <= _ACCEPTABLE


def motion(policy: Array, system: LinearSystem) -> Array:
    """The moving states' rows of the transition."""
    return system.from_states + matmul(system.from_policies, policy)


def residual(positions: Positions, policy: Array, system: LinearSystem) -> Array:
    """What x = policy s leaves of the conditions: policies x states."""
    expected = matmul(system.on_leads, matmul(positions.rule(policy), motion(policy, system)))
    return system.on_states + matmul(system.on_policies, policy) + expected


def _solve_from(guess: Array, system: LinearSystem, positions: Positions) -> tuple[Array, Array]:
    """The policy, by doubling from this guess of f's rule, and whether Blanchard and Kahn hold."""
    # Today's policies, as x = direct s + on_gap d'.
    expected = matmul(system.on_leads, guess)
    today = system.on_policies + matmul(expected, system.from_policies)
    given = system.on_states + matmul(expected, system.from_states)
    sizes = row_sizes(today.T)
    solved, pivots = eliminate(today / sizes, -jnp.hstack([given, system.on_leads]))
    solved = jnp.where((jnp.abs(pivots) > ROUNDING).all(), solved / sizes[:, None], jnp.nan)
    direct, on_gap = jnp.split(solved, [given.shape[1]], axis=1)
    moved = motion(direct, system)
    E, G = positions.moving_columns(moved), matmul(system.from_policies, on_gap)
    F = positions.leading_rows(on_gap)
    X = _doubled(_StandardForm(E, G, positions.rule(direct) - guess, F))

    # With d' = X m', the next period's gap follows from today's states.
    both, _ = eliminate(jnp.eye(len(F)) - matmul(X, G), jnp.hstack([matmul(X, moved), F]))
    gap, forward = jnp.split(both, [given.shape[1]], axis=1)
    transition = E + matmul(G, positions.moving_columns(gap))
    # The roots of `forward` are the reciprocals of all those that are not the states'.
    stable = _powers_vanish(transition / STABLE_BELOW, forward * STABLE_BELOW)
    return direct + matmul(on_gap, gap), stable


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
    """Whether both matrices are stable, as a power with a norm below 1 proves."""

    def norm(state: tuple) -> Array:
        return jnp.maximum(*(len(power) * _largest(power) for power in state[1:]))

    def square(state: tuple) -> tuple:
        return state[0] + 1, *(matmul(power, power) for power in state[1:])

    def undecided(state: tuple) -> Array:
        return (norm(state) >= 1) & (norm(state) < 1e150) & (state[0] < _MAX_DOUBLINGS)

    return norm(lax.while_loop(undecided, square, (0, first, second))) < 1


def _largest(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix), initial=0.0)
