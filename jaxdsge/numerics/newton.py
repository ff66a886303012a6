"""Newton's method with backtracking, shaped for vmap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.linalg import row_sizes, solve


class Root(NamedTuple):
    value: Array
    converged: Array
    defined: Array  # whether the residual was finite at the start
    iterations: Array


class _Search(NamedTuple):
    base: Array
    direction: Array
    length: Array
    weights: Array
    merit: Array
    converged: Array
    iterations: Array


def with_jacobian(function: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    def linearise(point: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
        return value, jacobian

    return linearise


def square_step(jacobian: Array, residual: Array) -> Array:
    return solve(jacobian, residual[:, None])[:, 0]


def least_squares_step(jacobian: Array, residual: Array) -> Array:
    """The shortest step, for surplus equations and for directions that none of them sees."""
    return jnp.linalg.lstsq(jnp.nan_to_num(jacobian), residual, rcond=1e-13)[0]


def newton(
    linearise: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    small: Callable[[Array, Array], Array],
    max_iterations: int,
    step: Callable[[Array, Array], Array] = square_step,
    shortest_step: float = 1e-3,
    slack: float = 1.0,
    equations: int | None = None,
) -> Root:
    """Find a zero of the residual; `linearise` returns it with its Jacobian.

    `small(step, point)` says when to stop. Backtracking shares the one loop with the Newton steps,
    so the equations compile once and no member of a batch waits in an inner loop for another.
    Progress is measured with each equation divided by its gradient, which makes units irrelevant.
    A step is taken unless it makes that residual `slack` times larger.
    """

    def searching(search: _Search) -> Array:
        alive = (search.length >= shortest_step) & (search.iterations < max_iterations)
        return alive & ~search.converged

    def advance(search: _Search) -> _Search:
        trial = search.base + search.length * search.direction
        residual, jacobian = linearise(trial)
        weights = 1 / row_sizes(jacobian)
        direction = -step(jacobian * weights[:, None], residual * weights)
        finite = jnp.isfinite(direction).all() & (weights > 0).all()
        converged = finite & small(direction, trial)
        better = finite & (jnp.sum((residual * search.weights) ** 2) < slack**2 * search.merit)
        moved = _Search(
            trial,
            direction,
            jnp.asarray(1.0),
            weights,
            jnp.sum((residual * weights) ** 2),
            converged,
            search.iterations + 1,
        )
        shorter = jnp.where(jnp.isinf(search.merit), 0.0, search.length / 2)
        stayed = search._replace(length=shorter, iterations=search.iterations + 1)
        return _Search(
            *(jnp.where(better | converged, a, b) for a, b in zip(moved, stayed, strict=True))
        )

    weights = jnp.zeros(equations or len(start))
    first = _Search(
        start,
        jnp.zeros_like(start),
        jnp.asarray(1.0),
        weights,
        jnp.asarray(jnp.inf),
        jnp.asarray(False),
        jnp.asarray(0),
    )
    last = lax.while_loop(searching, advance, first)
    value = jnp.where(last.converged, last.base + last.direction, last.base)
    return Root(value, last.converged, jnp.isfinite(last.merit), last.iterations)
