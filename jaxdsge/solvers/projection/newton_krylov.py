"""Newton's method for large grids, on which the Jacobian is never formed.

The residual is costly, as it takes every point to every shock node. So each evaluation is followed
by a full solve with a rough Jacobian that costs little.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.sharding import Sharding
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.krylov import DIRECTIONS, Linear, accelerated_newton, minimal_residual
from jaxdsge.numerics.newton import Root
from jaxdsge.solvers.projection.collocation import CHUNK_ENTRIES, Collocation
from jaxdsge.solvers.projection.preconditioner import linearised

_ROUGH_TOLERANCE, _ROUGH_PRODUCTS = 1e-3, 4 * DIRECTIONS
_TANGENT_TOLERANCE, _TANGENT_PRODUCTS = 1e-11, 3 * DIRECTIONS
# Far from the solution either Newton's step or time iteration's can be wild. So Newton's is also
# tried with a pull towards the other, of this many times that one's length, and the shorter wins.
_CAUTION = 5.0
SQUARE_MATRICES = 5  # of points x points, held at once


def working_entries(points: int, nodes: int, unknowns: int, states: int) -> int:
    """About how many numbers a solution by this method holds at once."""
    by_point = SQUARE_MATRICES * points + unknowns * (6 * unknowns + 3 * states + 6 * DIRECTIONS)
    return points * by_point + 4 * max(min(CHUNK_ENTRIES, nodes * points**2), nodes * points)


def search(system: Collocation, start: Array, tolerance: float, limit: int | Array) -> Root:
    """Solve for the values on the grid from `start`, by at most `limit` accelerated steps."""
    sharding = system.sharding

    def linearise(scaled: Array, is_close: Array) -> tuple[Array, Linear]:
        residual, rough = linearised(system, scaled * system.sizes, is_close)
        step = rough.step(residual)
        caution = jnp.minimum(_CAUTION * jnp.abs(step).max(), 1.0)

        def shorter_step(right: Array) -> Array:
            local_rows = sharding.unpadded(sharding.local(right), len(right))

            def solve(pull: Array) -> Array:
                part = _roughly(rough.product(system.grid, pull), sharding)(local_rows)
                return sharding.whole(part, len(right))

            # Under vmap, each turn of the solver's loop would copy all its directions.
            steps = lax.map(solve, jnp.stack([0.0, caution]))
            return steps[jnp.nanargmin(jnp.abs(steps).max(axis=(1, 2)))]

        return step, shorter_step

    root = accelerated_newton(linearise, start / system.sizes, tolerance, limit)
    values = root.value * system.sizes
    return root._replace(value=values, converged=root.converged & system.is_clear_of_poles(values))


def tangent(residual: Residual, values: Array, system: Collocation, change: Array) -> Array:
    """The change in the values that moves the residual by `change`, for implicit derivatives.

    It solves with the true Jacobian's products. The rough Jacobian is only the preconditioner.
    """
    rough = linearised(*lax.stop_gradient((system, values)))[1]
    product, sizes = rough.product(system.grid), lax.stop_gradient(system.sizes)
    jacobian = jax.linearize(lambda values: residual(values, system), values)[1]

    def solver(approximate: Linear) -> Callable[[Linear, Array], Array]:
        def solve(exact: Linear, right: Array) -> Array:
            limits = _TANGENT_TOLERANCE, _TANGENT_PRODUCTS
            precondition = _roughly(approximate, system.sharding)
            solution, converged = minimal_residual(exact, right, precondition, *limits)
            return jnp.where(converged, solution, jnp.nan)

        return solve

    return sizes * lax.custom_linear_solve(
        lambda scaled: rough.step(jacobian(sizes * scaled)),
        rough.step(change),
        solver(product),
        solver(lambda vector: jax.linear_transpose(product, vector)(vector)[0]),
    )


def _roughly(product: Linear, sharding: Sharding) -> Linear:
    """A solver, to a loose tolerance, for the linear system with this product."""
    limits = _ROUGH_TOLERANCE, _ROUGH_PRODUCTS, sharding.total
    return lambda right: minimal_residual(product, right, lambda vector: vector, *limits)[0]
