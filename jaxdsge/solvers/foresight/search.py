"""Find a perfect-foresight path by Newton's method, with homotopy where that fails."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.implicit import implicit_root
from jaxdsge.numerics.newton import newton
from jaxdsge.solvers.foresight.blocks import Sparsity, factorise, substitute
from jaxdsge.solvers.foresight.stacked import (
    SMALLEST_SIZE,
    Problem,
    end_gap,
    linearised,
    period_residual,
    period_variables,
    stacked_residual,
    tangent,
    windows_of,
)
from jaxdsge.solvers.steady_state.system import TOLERANCE

_ROUNDING = 1e-14  # of a residual, as a share of its equation's terms
_LAST_STEP = 1e-8  # as a share of a variable's size. It is taken, so the error is about its square.
_MOST_ITERATIONS, _PATIENCE = 60, 12
_MOST_STAGES, _SHORTEST_STRIDE = 60, 1e-3


class Outcome(NamedTuple):
    """A path and its diagnostics. After a failure, all but `share` describe the last attempt."""

    values: Array  # periods x the structure's variables, or NaN
    converged: Array
    # The share of the shocks, and of the start's distance from the end, that homotopy reached.
    share: Array
    residual: Array  # periods x (transitions, conditions)
    misfit: Array  # the same, as a share of the terms. Infinite where an equation is undefined.
    undetermined: Array  # periods x policies: see `Factors`
    end_gap: Array  # by equation: see `stacked.end_gap`


@functools.partial(jax.jit, static_argnums=0)
def solve_path(
    structure: Structure, theta: Array, start: Array, end: Array, shocks: Array
) -> Outcome:
    """Solve the stacked equations. The values have implicit derivatives in all the arguments.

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
    # The equations' residual if the path rests at the end point. It is zero at a steady state.
    end_residual = period_residual(fixed.equations, jnp.tile(fixed.end, 2), fixed.shocks[-1])
    path, share, reached = _homotopy(sparsity, fixed, end_residual)

    attempt = _partway(fixed, share)
    beyond = attempt._replace(shocks=jnp.vstack([attempt.shocks, attempt.shocks[-1:]]))
    extended = jnp.vstack([path, fixed.end])
    residual, slopes, terms = linearised(sparsity, beyond, extended, SMALLEST_SIZE)
    gap = end_gap(sparsity, beyond, extended, residual[-1], slopes[-1], end_residual, terms[-1])
    residual = residual[:-1] - jnp.where(share < 1, (1 - share) * end_residual, 0.0)
    misfit = jnp.where(residual == 0, 0.0, jnp.abs(residual) / terms[:-1])
    is_defined = jnp.isfinite(residual) & jnp.isfinite(terms[:-1])
    misfit = jnp.where(is_defined, jnp.minimum(misfit, 1 / _ROUNDING), jnp.inf)
    converged = (reached >= 1) & (misfit <= TOLERANCE).all()

    path = implicit_root(stacked_residual, path, problem, tangent)
    values = jax.vmap(functools.partial(period_variables, equations))(
        windows_of(problem, path), shocks[1:]
    )
    values = values * jnp.where(converged, 1.0, jnp.nan)
    undetermined = factorise(sparsity, slopes[:-1]).undetermined
    return Outcome(values, converged, reached, residual, misfit, undetermined, gap)


def _partway(problem: Problem, share: Array) -> Problem:
    """The problem with the start and the shocks at this share of their distance from the end."""
    first = problem.first - (1 - share) * (problem.first - problem.equations.steady_states)
    shocks = problem.shocks - (1 - share) * (problem.shocks - problem.shocks[-1])
    return Problem(problem.equations, first, shocks)


def _homotopy(
    sparsity: Sparsity, problem: Problem, end_residual: Array
) -> tuple[Array, Array, Array]:
    """Try the whole problem, and if that fails approach it through easier ones.

    At share 0 the path rests at the end point. If that is no steady state, `end_residual` is
    subtracted from the equations, and less of it as the share grows.

    Returns:
        The last attempt's path, that attempt's share, and the largest share that was solved.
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
        offset = jnp.where(share < 1, (1 - share) * end_residual, 0.0)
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
    """The path at which the residuals equal `offset`, and whether Newton's method converged.

    At a kink it takes the slopes of the side that holds, which makes it an active-set method.
    """
    shape, colours = guess.shape, len(sparsity.directions)

    def linearise(flat: Array) -> tuple[Array, Array]:
        residual, slopes, terms = linearised(sparsity, problem, flat.reshape(shape))
        residual = residual - offset
        # Rounding is no reason for a step, which could be long if the system is ill-conditioned.
        residual = jnp.where(jnp.abs(residual) <= _ROUNDING * terms, 0.0, residual)
        return residual.ravel(), slopes.reshape(-1, colours)

    def step(slopes: Array, residual: Array) -> Array:
        factors = factorise(sparsity, slopes.reshape(*shape, colours))
        moves = substitute(sparsity, factors, residual.reshape(shape)).ravel()
        # The rows are scaled so that no slope exceeds 1. A step that is too short to remove the
        # residual then means that least squares has stalled on a singular system.
        suffices = jnp.abs(residual).max() <= 2 * colours * jnp.abs(moves).max() + _ROUNDING
        return jnp.where(suffices, moves, jnp.nan)

    def small(moves: Array, flat: Array) -> Array:
        sizes = jnp.abs(flat.reshape(shape)).max(axis=0) + SMALLEST_SIZE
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
