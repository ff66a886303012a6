"""Newton's method with backtracking, shaped for vmap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.linalg import balancing, row_sizes


class Root(NamedTuple):
    """The result of a search for a zero. Unless it converged, `value` is where it stopped."""

    value: Array
    converged: Array
    defined: Array  # whether the residual was finite at the start
    iterations: Array
    last_step: Array | None = None  # the Newton step from the last point that was accepted


class _Search(NamedTuple):
    """The state of `newton`. The next trial is base + length * direction."""

    base: Array
    direction: Array
    length: Array
    weights: Array
    merit: Array  # the weighted sum of squared residuals at the base
    converged: Array
    iterations: Array
    setbacks: Array  # how many trials failed to lower the merit


def with_jacobian(function: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Any]]:
    """The function that returns both the value and the Jacobian, from one forward-mode pass."""

    def linearise(point: Array) -> tuple[Any, Any]:
        jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
        return value, jacobian

    return linearise


def least_squares_step(jacobian: Array, residual: Array, reluctant: Array | None = None) -> Array:
    """A Newton step by least squares, for surplus equations or a singular Jacobian.

    Along directions that no equation determines, the step moves the unknowns that are marked in
    `reluctant` as little as it can.
    """
    rows, columns = balancing(jacobian)
    scaled = jnp.nan_to_num(rows[:, None] * jacobian * columns)
    left, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
    determined = singular > 1e-12 * singular[0]
    step = right.T @ (
        left.T @ (rows * residual) * determined / jnp.where(determined, singular, 1.0)
    )
    if reluctant is not None:
        free = right * ~determined[:, None]
        weighted = free * jnp.where(reluctant, 1.0, 1e-12)
        step -= free.T @ jnp.linalg.solve(
            weighted @ free.T + jnp.diag(1.0 * determined), weighted @ step
        )
    return columns * step


def newton(
    linearise: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    small: Callable[[Array, Array], Array],
    max_iterations: int | Array,
    step: Callable[[Array, Array], Array] = solve,
    shortest_step: float = 1e-3,
    weigh: Callable[[Array], Array] = lambda jacobian: 1 / row_sizes(jacobian),
    slack: float = 1.0,
    patience: int | None = None,
    equations: int | None = None,
) -> Root:
    """Find a zero of the residual; `linearise` returns it with its Jacobian.

    `small(step, point)` says when to stop. Backtracking shares the one loop with the Newton steps,
    so the equations compile once and no member of a batch waits in an inner loop for another.
    Progress is measured with each equation divided by its gradient, which makes units irrelevant.
    A step is taken unless it makes that residual `slack` times larger. With `patience`, the search
    ends once more trials than that have failed to make it smaller.
    """

    def searching(search: _Search) -> Array:
        alive = (search.length >= shortest_step) & (search.iterations < max_iterations)
        alive &= patience is None or search.setbacks <= patience
        return alive & ~search.converged

    def advance(search: _Search) -> _Search:
        trial = search.base + search.length * search.direction
        residual, jacobian = linearise(trial)
        weights = weigh(jacobian)
        direction = -step(jacobian * weights[:, None], residual * weights)
        finite = jnp.isfinite(direction).all() & (weights > 0).all()
        converged = finite & small(direction, trial)
        merit = jnp.sum((residual * search.weights) ** 2)
        better = finite & (merit < slack**2 * search.merit)
        setbacks = search.setbacks + ~(merit < search.merit)
        moved = _Search(
            trial,
            direction,
            jnp.asarray(1.0),
            weights,
            jnp.sum((residual * weights) ** 2),
            converged,
            search.iterations + 1,
            setbacks,
        )
        shorter = jnp.where(jnp.isinf(search.merit), 0.0, search.length / 2)
        stayed = search._replace(
            length=shorter, iterations=search.iterations + 1, setbacks=setbacks
        )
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
        jnp.asarray(0),
    )
    last = lax.while_loop(searching, advance, first)
    value = jnp.where(last.converged, last.base + last.direction, last.base)
    return Root(value, last.converged, jnp.isfinite(last.merit), last.iterations, last.direction)
