"""The stacked equations of a path, and their slopes.

The unknowns are periods x (s', x): each period's policies, and the states that they lead to.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.numerics.implicit import Residual
from jaxdsge.solvers.foresight.blocks import Sparsity, factorise, substitute

MOST_END_GAP = 0.01  # Up to this `end_gap`, a path has reached its end point.
_NEGLIGIBLE = 1e-5  # at the end point, a residual as a share of its terms: Dynare's tolerance
SMALLEST_SIZE = 1e-3  # A variable nearer to zero counts as this large.


class Problem(NamedTuple):
    """What is given of a path: the equations, both ends, and the foreseen shocks."""

    equations: Equations  # Their steady state is the end point, whether or not they hold there.
    first: Array  # the states in period 1
    shocks: Array  # from period 2 to the one after the last

    @property
    def end(self) -> Array:
        return jnp.concatenate([self.equations.steady_states, self.equations.steady_policies])


def split(equations: Equations, window: Array) -> list[Array]:
    """One period's (s, x, s', x'), as four vectors."""
    states, size = len(equations.steady_states), len(window) // 2
    return jnp.split(window, [states, size, size + states])


@jax.jit  # so that it is traced once
def period_residual(equations: Equations, window: Array, shock: Array) -> Array:
    """The residuals of one period's transitions and conditions, at (s, x, s', x')."""
    s, x, s_next, x_next = split(equations, window)
    z = equations.h(s, x, shock, s_next, x_next)
    return jnp.concatenate([s_next - equations.g(s, x, shock), equations.f(s, x, z)])


def period_variables(equations: Equations, window: Array, shock: Array) -> Array:
    s, x, s_next, x_next = split(equations, window)
    return equations.variables(s, x, equations.h(s, x, shock, s_next, x_next))


def windows_of(problem: Problem, path: Array) -> Array:
    """The arguments of each period's equations: periods x (s, x, s', x')."""
    s_next, x = jnp.split(path, [len(problem.first)], axis=1)
    s = jnp.vstack([problem.first, s_next[:-1]])
    return jnp.hstack([s, x, s_next, jnp.vstack([x[1:], problem.equations.steady_policies])])


def stacked_residual(path: Array, problem: Problem) -> Array:
    by_period = jax.vmap(functools.partial(period_residual, problem.equations))
    return by_period(windows_of(problem, path), problem.shocks)


def linearised(
    sparsity: Sparsity, problem: Problem, path: Array, least: float = 0.0
) -> tuple[Array, Array, Array]:
    """For each period the residuals, their slopes by colour, and the size of their terms.

    In that size, a variable counts as at least `least`.
    """

    def one(window: Array, shock: Array) -> tuple[Array, Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda at: period_residual(problem.equations, at, shock), [window], [direction]
            )

        residual, slopes = jax.vmap(along, out_axes=(None, 1))(sparsity.directions)
        sizes = jnp.maximum(jnp.abs(window), least)[sparsity.entries]
        return residual, slopes, jnp.sum(jnp.abs(slopes) * sizes, axis=1)

    return jax.vmap(one)(windows_of(problem, path), problem.shocks)


def tangent(residual: Residual, path: Array, problem: Problem, change: Array) -> Array:
    """Solve J d = `change` with the path's Jacobian, for implicit derivatives in either mode."""
    fixed, sparsity = lax.stop_gradient(problem), Sparsity(problem.equations)
    factors = factorise(sparsity, linearised(sparsity, fixed, lax.stop_gradient(path))[1])
    solve = functools.partial(substitute, sparsity, factors)
    return lax.custom_linear_solve(
        lambda moves: jax.jvp(lambda at: residual(at, problem), [path], [moves])[1],
        change,
        lambda _, right: solve(right),
        lambda _, right: jax.linear_transpose(solve, right)(right)[0],
    )


def end_gap(
    sparsity: Sparsity,
    problem: Problem,
    path: Array,
    residual: Array,
    slopes: Array,
    end_residual: Array,
    terms: Array,
) -> Array:
    """How far each equation fails in the period after the last, as a share of its terms' moves.

    Args:
        sparsity: The pattern of one period's equations.
        problem, path: Both are extended by that period, in which the path is at the end point.
        residual, slopes, terms: What `linearised` gives for that period.
        end_residual: The equations' residual if the path rests at the end point.
    """
    states, size, pattern = sparsity.states, sparsity.size, sparsity.pattern
    windows = windows_of(problem, path)[:-1]
    moves = jnp.abs(windows - jnp.tile(problem.end, 2)).max(axis=0)
    scale = (jnp.abs(slopes) * moves[sparsity.entries]).max(
        axis=1
    ) + _NEGLIGIBLE * terms / MOST_END_GAP
    has_leads = pattern[:, size:].any(axis=1) & (np.arange(size) >= states)
    # An end point on a trend does not hold for a second period, so leads cannot be checked there.
    looks_back = pattern[:, :states].any(axis=1) & ~has_leads
    has_trend = (looks_back & ~(jnp.abs(end_residual) <= _NEGLIGIBLE * terms)).any()
    # A state with a unit root may come to rest anywhere.
    s, _, s_next, _ = split(problem.equations, windows[-1])
    is_moving = len(windows) * jnp.abs(s_next - s) >= MOST_END_GAP * moves[:states]
    counts = jnp.where(has_leads, ~has_trend, (pattern[:, :states] & is_moving).any(axis=1))
    return jnp.nan_to_num(jnp.where(counts, jnp.abs(residual) / scale, 0.0))
