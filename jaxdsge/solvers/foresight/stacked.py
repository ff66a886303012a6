"""The stacked equations of a path, their root by Newton's method and homotopy, and its slopes.

The unknowns are periods x (s', x): each period's policies, and the states that they lead to.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.implicit import Residual, implicit_root
from jaxdsge.numerics.newton import newton
from jaxdsge.solvers.foresight.blocks import Sparsity, factorise, substitute
from jaxdsge.solvers.steady_state.system import TOLERANCE

MOST_END_GAP = 0.01
_NEGLIGIBLE = 1e-5  # at the end point, a residual as a share of its terms: Dynare's tolerance
_SMALLEST_SIZE = 1e-3  # A variable nearer to zero counts as this large.
_ROUNDING = 1e-14  # of a residual, as a share of its equation's terms
_LAST_STEP = 1e-8  # as a share of a variable's size. It is taken, so the error is about its square.
_MOST_ITERATIONS, _PATIENCE = 60, 12
_MOST_STAGES, _SHORTEST_STRIDE = 60, 1e-3


class Problem(NamedTuple):
    equations: Equations  # Their steady state is the end point, whether or not they hold there.
    first: Array  # the states in period 1
    shocks: Array  # from period 2 to the one after the last

    @property
    def end(self) -> Array:
        return jnp.concatenate([self.equations.steady_states, self.equations.steady_policies])


class Outcome(NamedTuple):
    """After a failure, all but `share` describe the last attempt."""

    values: Array  # periods x the structure's variables, or NaN
    converged: Array
    share: Array  # of the shocks and of the start's distance from the end, up to which it solved
    residual: Array  # periods x (transitions, conditions)
    misfit: Array  # the same, as a share of the terms. Infinite where an equation is undefined.
    freedom: Array  # periods x policies: see `Factors`
    end_gap: Array  # by equation: see `_end_gap`


@functools.partial(jax.jit, static_argnums=0)
def solve_path(
    structure: Structure, theta: Array, start: Array, end: Array, shocks: Array
) -> Outcome:
    """An `Outcome`, whose values have implicit derivatives in all the arguments.

    Args:
        structure: The equations.
        theta: The parameters, with those that the steady state sets.
        start: (s, x). The states are those of period 1, had there been no shock in it.
        end: (s, x) after the last period.
        shocks: For the periods from 1 to the one after the last, where they stay.
    """
    equations = Equations(structure, theta, end)
    s, x = jnp.split(start, [len(structure.states)])
    impact = equations.g(s, x, shocks[0]) - equations.g(s, x, equations.no_shock)
    problem = Problem(equations, s + impact, shocks[1:])
    fixed, sparsity = lax.stop_gradient(problem), Sparsity(equations)
    # What the end point leaves of the equations. It is zero at a steady state.
    unmet = _period(fixed.equations, jnp.tile(fixed.end, 2), fixed.shocks[-1])
    path, share, reached = _homotopy(sparsity, fixed, unmet)

    attempt = _partway(fixed, share)
    beyond = attempt._replace(shocks=jnp.vstack([attempt.shocks, attempt.shocks[-1:]]))
    extended = jnp.vstack([path, fixed.end])
    residual, slopes, terms = _linearise(sparsity, beyond, extended, _SMALLEST_SIZE)
    gap = _end_gap(sparsity, beyond, extended, residual[-1], slopes[-1], unmet, terms[-1])
    residual = residual[:-1] - jnp.where(share < 1, (1 - share) * unmet, 0.0)
    misfit = jnp.where(residual == 0, 0.0, jnp.abs(residual) / terms[:-1])
    is_defined = jnp.isfinite(residual) & jnp.isfinite(terms[:-1])
    misfit = jnp.where(is_defined, jnp.minimum(misfit, 1 / _ROUNDING), jnp.inf)
    converged = (reached >= 1) & (misfit <= TOLERANCE).all()

    path = implicit_root(_residual, path, problem, _tangent)
    values = jax.vmap(functools.partial(_variables, equations))(_windows(problem, path), shocks[1:])
    values = values * jnp.where(converged, 1.0, jnp.nan)
    freedom = factorise(sparsity, slopes[:-1]).freedom
    return Outcome(values, converged, reached, residual, misfit, freedom, gap)


def _split(equations: Equations, window: Array) -> list[Array]:
    states, size = len(equations.steady_states), len(window) // 2
    return jnp.split(window, [states, size, size + states])


@jax.jit  # so that it is traced once
def _period(equations: Equations, window: Array, shock: Array) -> Array:
    """The residuals of one period's transitions and conditions, at (s, x, s', x')."""
    s, x, s_next, x_next = _split(equations, window)
    z = equations.h(s, x, shock, s_next, x_next)
    return jnp.concatenate([s_next - equations.g(s, x, shock), equations.f(s, x, z)])


def _variables(equations: Equations, window: Array, shock: Array) -> Array:
    s, x, s_next, x_next = _split(equations, window)
    return equations.variables(s, x, equations.h(s, x, shock, s_next, x_next))


def _windows(problem: Problem, path: Array) -> Array:
    """Periods x (s, x, s', x')."""
    s_next, x = jnp.split(path, [len(problem.first)], axis=1)
    s = jnp.vstack([problem.first, s_next[:-1]])
    return jnp.hstack([s, x, s_next, jnp.vstack([x[1:], problem.equations.steady_policies])])


def _residual(path: Array, problem: Problem) -> Array:
    by_period = jax.vmap(functools.partial(_period, problem.equations))
    return by_period(_windows(problem, path), problem.shocks)


def _linearise(
    sparsity: Sparsity, problem: Problem, path: Array, least: float = 0.0
) -> tuple[Array, Array, Array]:
    """The residuals, their slopes by colour, and the size of their terms."""

    def one(window: Array, shock: Array) -> tuple[Array, Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: _period(problem.equations, at, shock), [window], [direction])

        residual, slopes = jax.vmap(along, out_axes=(None, 1))(sparsity.directions)
        sizes = jnp.maximum(jnp.abs(window), least)[sparsity.entries]
        return residual, slopes, jnp.sum(jnp.abs(slopes) * sizes, axis=1)

    return jax.vmap(one)(_windows(problem, path), problem.shocks)


def _partway(problem: Problem, share: Array) -> Problem:
    """With the start and the shocks at this share of their distance from the end point's."""
    first = problem.first - (1 - share) * (problem.first - problem.equations.steady_states)
    shocks = problem.shocks - (1 - share) * (problem.shocks - problem.shocks[-1])
    return Problem(problem.equations, first, shocks)


def _homotopy(sparsity: Sparsity, problem: Problem, unmet: Array) -> tuple[Array, Array, Array]:
    """The last attempt's path and share, and the share that was solved. The first is at share 1.

    At share 0 the path rests at the end point. If that is no steady state, the equations are moved
    by what is `unmet` there, and move back as the share grows.
    """
    equations, states = problem.equations, sparsity.states

    def impact(share: Array) -> Array:
        law = functools.partial(equations.g, equations.steady_states, equations.steady_policies)
        return jax.vmap(law)(_partway(problem, share).shocks)

    def unfinished(state: tuple) -> Array:
        *_, reached, stride, stages = state
        return (reached < 1) & (stride >= _SHORTEST_STRIDE) & (stages < _MOST_STAGES)

    def stage(state: tuple) -> tuple:
        _, _, solved, reached, stride, stages = state
        share = jnp.minimum(reached + stride, 1.0)
        guess = solved.at[:, :states].add(impact(share) - impact(reached))
        offset = jnp.where(share < 1, (1 - share) * unmet, 0.0)
        found, converged = _newton(sparsity, _partway(problem, share), offset, guess)
        stride = (share - reached) * jnp.where(converged, 1.5, 0.4)
        solved, reached = jnp.where(converged, found, solved), jnp.where(converged, share, reached)
        return found, share, solved, reached, stride, stages + 1

    rest, zero = jnp.tile(problem.end, (len(problem.shocks), 1)), jnp.zeros(())
    path, share, _, reached, *_ = lax.while_loop(
        unfinished, stage, (rest, zero, rest, zero, zero + 1, 0)
    )
    return path, share, reached


def _newton(
    sparsity: Sparsity, problem: Problem, offset: Array, guess: Array
) -> tuple[Array, Array]:
    """At a kink it takes the slopes of the side that holds, which makes it an active-set method."""
    shape, colours = guess.shape, len(sparsity.directions)

    def linearise(flat: Array) -> tuple[Array, Array]:
        residual, slopes, terms = _linearise(sparsity, problem, flat.reshape(shape))
        residual = residual - offset
        # Rounding is no reason for a step, which could be long if the system is ill-conditioned.
        residual = jnp.where(jnp.abs(residual) <= _ROUNDING * terms, 0.0, residual)
        return residual.ravel(), slopes.reshape(-1, colours)

    def step(slopes: Array, residual: Array) -> Array:
        factors = factorise(sparsity, slopes.reshape(*shape, colours))
        moves = substitute(sparsity, factors, residual.reshape(shape)).ravel()
        # No slope exceeds 1. A step too short for the residual is a dead end of least squares.
        suffices = jnp.abs(residual).max() <= 2 * colours * jnp.abs(moves).max() + _ROUNDING
        return jnp.where(suffices, moves, jnp.nan)

    def small(moves: Array, flat: Array) -> Array:
        sizes = jnp.abs(flat.reshape(shape)).max(axis=0) + _SMALLEST_SIZE
        return (jnp.abs(moves.reshape(shape)) <= _LAST_STEP * sizes).all()

    root = newton(
        linearise,
        guess.ravel(),
        small=small,
        max_iterations=_MOST_ITERATIONS,
        step=step,
        slack=10.0,
        patience=_PATIENCE,
    )
    return root.value.reshape(shape), root.converged


def _tangent(residual: Residual, path: Array, problem: Problem, change: Array) -> Array:
    fixed, sparsity = lax.stop_gradient(problem), Sparsity(problem.equations)
    factors = factorise(sparsity, _linearise(sparsity, fixed, lax.stop_gradient(path))[1])
    solve = functools.partial(substitute, sparsity, factors)
    return lax.custom_linear_solve(
        lambda moves: jax.jvp(lambda at: residual(at, problem), [path], [moves])[1],
        change,
        lambda _, right: solve(right),
        lambda _, right: jax.linear_transpose(solve, right)(right)[0],
    )


def _end_gap(
    sparsity: Sparsity,
    problem: Problem,
    path: Array,
    residual: Array,
    slopes: Array,
    unmet: Array,
    terms: Array,
) -> Array:
    """How far each equation fails in the period after the last, as a share of its terms' moves.

    `path` ends with that period, which is at the end point. The other arrays are that period's.
    """
    states, size, pattern = sparsity.states, sparsity.size, sparsity.pattern
    windows = _windows(problem, path)[:-1]
    moves = jnp.abs(windows - jnp.tile(problem.end, 2)).max(axis=0)
    scale = (jnp.abs(slopes) * moves[sparsity.entries]).max(
        axis=1
    ) + _NEGLIGIBLE * terms / MOST_END_GAP
    has_leads = pattern[:, size:].any(axis=1) & (np.arange(size) >= states)
    # An end point on a trend does not hold for a second period, so leads cannot be checked there.
    looks_back = pattern[:, :states].any(axis=1) & ~has_leads
    has_trend = (looks_back & ~(jnp.abs(unmet) <= _NEGLIGIBLE * terms)).any()
    # A state with a unit root may come to rest anywhere.
    s, _, s_next, _ = _split(problem.equations, windows[-1])
    is_moving = len(windows) * jnp.abs(s_next - s) >= MOST_END_GAP * moves[:states]
    counts = jnp.where(has_leads, ~has_trend, (pattern[:, :states] & is_moving).any(axis=1))
    return jnp.nan_to_num(jnp.where(counts, jnp.abs(residual) / scale, 0.0))
