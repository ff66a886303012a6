"""Solvers that need only products with a Jacobian, or with an approximation of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.newton import Root

Linear = Callable[[Array], Array]
DIRECTIONS = 40  # how many search directions `minimal_residual` keeps before it restarts
_SECANTS = 8  # how many earlier steps Anderson's acceleration uses
_SHORTEST_STEP = 0.02
# A step from a larger residual crosses too much curvature to tell anything about the Jacobian.
_CLOSE = 1e-3


def minimal_residual(
    product: Linear,
    right: Array,
    precondition: Linear,
    tolerance: float,
    limit: int,
    total: Linear = lambda part: part,
) -> tuple[Array, Array]:
    """Solve product(x) = right by generalised conjugate residuals; also whether that succeeded.

    The iterates are those of GMRES, but the preconditioner may itself be an inexact solver.
    Where each device holds a part of the vectors, `total` sums over the devices.
    """

    def norm(vector: Array) -> Array:
        return jnp.sqrt(total(jnp.sum(vector**2)))

    size = norm(right)
    kept = min(DIRECTIONS, limit)

    def unfinished(state: tuple) -> Array:
        _, residual, _, _, count = state
        return (norm(residual) > tolerance * size) & (count < limit)

    def advance(state: tuple) -> tuple:
        solution, residual, directions, images, count = state
        slot = count % kept
        direction = precondition(residual.reshape(right.shape))
        image = product(direction).ravel()
        overlap = jnp.where(jnp.arange(kept) < slot, total(images @ image), 0.0)
        direction, image = direction.ravel() - overlap @ directions, image - overlap @ images
        length = norm(image)
        direction, image = direction / length, image / length
        step = total(image @ residual)
        stored = directions.at[slot].set(direction), images.at[slot].set(image)
        return solution + step * direction, residual - step * image, *stored, count + 1

    empty = jnp.zeros((kept, right.size))
    first = (jnp.zeros(right.size), right.ravel(), empty, empty, 0)
    solution, residual, *_ = lax.while_loop(unfinished, advance, first)
    return solution.reshape(right.shape), norm(residual) <= tolerance * size


class _Search(NamedTuple):
    """The state of `accelerated_newton`. The next trial is base + length * direction."""

    base: Array
    residual: Array
    direction: Array
    length: Array
    moves: Array  # the latest steps, and the changes in the residual that they made
    changes: Array
    is_close: Array  # whether the residual has been small
    was_close: Array  # the same, when `residual` was evaluated
    converged: Array
    iterations: Array


def accelerated_newton(
    linearise: Callable[[Array, Array], tuple[Array, Linear]],
    start: Array,
    tolerance: float,
    max_iterations: int | Array,
) -> Root:
    """Find a zero, given a residual that is free of units and a rough solver for its Jacobian.

    `linearise(point, is_close)` may also give a rough residual until `is_close` holds. From then
    on, what the latest steps reveal about the true Jacobian is used first (Anderson's
    acceleration), and the rough solver gets the rest. A step that doubles the residual is halved.
    """

    def searching(search: _Search) -> Array:
        alive = (search.length >= _SHORTEST_STEP) & (search.iterations < max_iterations)
        return alive & ~search.converged

    def advance(search: _Search) -> _Search:
        trial = search.base + search.length * search.direction
        residual, solve = linearise(trial.reshape(start.shape), search.is_close)
        residual = residual.ravel()
        is_secant = search.was_close & (jnp.abs(search.residual).max() < _CLOSE)
        change = jnp.where(is_secant, residual - search.residual, 0.0)
        scale = jnp.where(change.any(), 1 / jnp.linalg.norm(change), 0.0)
        slot = search.iterations % _SECANTS
        moves = search.moves.at[slot].set((trial - search.base) * scale)
        changes = search.changes.at[slot].set(change * scale)
        mix = jnp.linalg.solve(changes @ changes.T + 1e-8 * jnp.eye(_SECANTS), changes @ residual)
        direction = -mix @ moves - solve((residual - mix @ changes).reshape(start.shape)).ravel()

        finite, largest = jnp.isfinite(direction).all(), jnp.abs(residual).max()
        # A stalled inner solver also takes small steps, so the residual must be small too.
        is_small = (jnp.abs(direction).max() <= tolerance) & (largest <= 10 * tolerance)
        converged = finite & search.is_close & is_small
        better = jnp.linalg.norm(residual) < 2 * jnp.linalg.norm(search.residual)
        better = finite & (better | (search.is_close & ~search.was_close))
        count, is_close = search.iterations + 1, search.is_close | (largest < _CLOSE)
        flags = is_close, search.is_close, converged
        moved = _Search(trial, residual, direction, jnp.ones(()), moves, changes, *flags, count)
        stayed = search._replace(
            length=jnp.where(count == 1, 0.0, search.length / 2),
            changes=jnp.zeros_like(changes),
            iterations=count,
        )
        return _Search(
            *(jnp.where(better | converged, a, b) for a, b in zip(moved, stayed, strict=True))
        )

    nothing, history = jnp.zeros(start.size), jnp.zeros((_SECANTS, start.size))
    no, one = jnp.asarray(False), jnp.ones(())
    first = _Search(
        start.ravel(), nothing + jnp.inf, nothing, one, history, history, no, no, no, jnp.asarray(0)
    )
    last = lax.while_loop(searching, advance, first)
    value = jnp.where(last.converged, last.base + last.direction, last.base)
    defined = jnp.isfinite(last.residual).all()
    return Root(value.reshape(start.shape), last.converged, defined, last.iterations)
