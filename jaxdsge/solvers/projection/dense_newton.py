"""Newton's method on all points at once, with the whole Jacobian: best on small grids."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.interpolation.chebyshev import WRITTEN_OUT_TERMS
from jaxdsge.numerics.linalg import matmul, row_sizes
from jaxdsge.numerics.newton import Root, newton
from jaxdsge.solvers.dynamics import shock_nodes
from jaxdsge.solvers.projection.collocation import Collocation

# The strength of the overweighting in `_linearise`. Of 0, 1, 3, 10 and 30, this found the stable
# root most often over draws of the growth model.
_CAUTION = 10.0
_FEW_NODES = 20
# On a domain that fits the economy, the start is near the stable root if there is one. A search
# that wanders on has passed a fold, and can end only at a spurious root.
_PATIENCE_IF_FITTED = 2


def working_entries(points: int, nodes: int, unknowns: int, states: int) -> int:
    """About how many numbers a solution by this method holds at once."""
    return points**2 * (2 + nodes + 3 * unknowns**2) + points * nodes * unknowns * (
        unknowns + states
    )


def search(
    system: Collocation, start: Array, tolerance: float, limit: int | Array, cautious: bool = True
) -> Root:
    """Solve for the values on the grid, by at most `limit` Newton steps in the coefficients."""
    first = system.grid.inverse @ start
    root = newton(
        lambda flat: _linearise(system, flat.reshape(first.shape), cautious),
        first.ravel(),
        small=lambda step, _: (
            jnp.abs(step.reshape(first.shape)) <= tolerance * system.sizes
        ).all(),
        max_iterations=limit,
        slack=2.0,
        patience=None if system.frame is None else _PATIENCE_IF_FITTED,
    )
    values = system.grid.matrix @ root.value.reshape(first.shape)
    converged = root.converged & system.is_clear_of_poles(values)
    return Root(values, converged, root.defined, root.iterations)


def tangent(_: Residual, values: Array, system: Collocation, change: Array) -> Array:
    """The change in the values that moves the residual by `change`, for implicit derivatives."""
    jacobian = _linearise(system, system.grid.inverse @ values, cautious=False)[1]
    size = row_sizes(lax.stop_gradient(jacobian))
    coefficients = solve(jacobian / size[:, None], _projected(system, change).ravel() / size)
    return system.grid.matrix @ coefficients.reshape(-1, values.shape[1])


def _projected(system: Collocation, by_point: Array) -> Array:
    """With more points than polynomials, it is the residual's fit that must vanish (Galerkin)."""
    grid = system.grid
    return by_point if grid.interpolates else jnp.tensordot(grid.inverse, by_point, 1)


def _linearise(system: Collocation, coefficients: Array, cautious: bool) -> tuple[Array, Array]:
    """The residual and its Jacobian in the coefficients, flattened.

    The coefficients reach a point only through today's values there and tomorrow's at each shock
    node. So one reverse pass for each equation gives all of that point's rows.

    If `cautious`, today's part is overweighted while the residual is large (pseudo-transient
    continuation). Newton's steps then begin like time iteration's, and so head for the stable
    solution and not for another root of the polynomial system.
    """

    def overweight(value: Array) -> Array | float:
        return 1 + jnp.minimum(_CAUTION * jnp.sqrt(jnp.mean(value**2)), 1.0) if cautious else 1.0

    is_small = coefficients.size <= WRITTEN_OUT_TERMS and len(system.rule.weights) <= _FEW_NODES
    form = _along_points if is_small and system.lower.size else _point_by_point
    return form(system, coefficients, overweight)


def _point_by_point(
    system: Collocation, coefficients: Array, overweight: Callable
) -> tuple[Array, Array]:
    """`_linearise` for any size, with one point's equations mapped over the grid."""
    core, rule, polynomials = system.core, system.rule, system.interpolant(coefficients)
    count = coefficients.shape[1]

    def at_point(s: Array, u: Array) -> tuple[Array, Array, Array]:
        def residual(u: Array, nudges: Array) -> tuple[Array, tuple[Array, Array]]:
            x = core.decide(s, u)
            z, following = system.integral(polynomials, s, x, rule, nudges)
            value = system.misfit(s, u, x, z)
            return value, (value, following)

        derivatives = jax.jacrev(residual, argnums=(0, 1), has_aux=True)
        no_nudge = jnp.zeros((len(rule.weights), count))
        (today, tomorrow), (value, following) = derivatives(u, no_nudge)
        later_basis = jax.vmap(polynomials.basis)(following)
        by_node = jnp.moveaxis(tomorrow, 1, 2).reshape(count**2, -1)
        later = matmul(by_node, later_basis).reshape(count, count, -1)
        return value, today, jnp.moveaxis(later, 1, 2)

    matrix = system.grid.matrix
    value, today, tomorrow = jax.vmap(at_point)(system.states, matrix @ coefficients)
    today *= overweight(value if system.grid.interpolates else matrix @ _projected(system, value))
    jacobian = today[:, :, None] * matrix[:, None, :, None] + tomorrow
    value, jacobian = _projected(system, value), _projected(system, jacobian)
    return value.ravel(), jacobian.reshape(value.size, value.size)


def _along_points(
    system: Collocation, coefficients: Array, overweight: Callable
) -> tuple[Array, Array]:
    """`_linearise` for few coefficients. All arrays have the points last, so as to vectorise."""
    core, rule, polynomials = system.core, system.rule, system.interpolant(coefficients)
    grid, count = system.grid, coefficients.shape[1]
    states, matrix, points = system.coordinates, grid.matrix[system.lanes], len(grid)
    shocks = system.risk * shock_nodes(core.equations, rule)

    def decide(s: list[Array], u: list[Array]) -> list[Array]:
        return unstack(core.decide(stack(s), stack(u)))

    def tomorrow(shock: Array, s: list, x: list, nudge: list) -> tuple[list[Array], list[Array]]:
        today = stack(s), stack(x), shock
        following = list(map(once, unstack(core.equations.g(*today))))
        later = map(operator.add, unstack(polynomials(stack(following))), nudge)
        x_next = decide(following, list(later))
        return unstack(core.equations.h(*today, stack(following), stack(x_next))), following

    def misfit(s: list, u: list, x: list, z: list) -> list[Array]:
        return list(map(once, unstack(system.misfit(stack(s), stack(u), stack(x), stack(z)))))

    def residual(u: list[Array], nudges: list[Array]) -> tuple[Array, list[Array]]:
        x = jax.vmap(decide)(states, u)
        at_nodes = jax.vmap(jax.vmap(tomorrow, (None, 0, 0, 0)), (0, None, None, 0))
        h, following = at_nodes(shocks, states, x, nudges)
        z = [_over_nodes(rule.weights, integrand) for integrand in h]
        return jnp.stack(jax.vmap(misfit)(states, u, x, z)), following

    u = [_weighted(unstack(column), matrix.T) for column in coefficients.T]
    no_nudges = [jnp.zeros((len(shocks), len(matrix)))] * count
    value, backward, following = jax.vjp(residual, u, no_nudges, has_aux=True)
    # Unknowns x equations x points, and for tomorrow with the nodes before the points.
    today, later = (
        jnp.stack(list(map(once, by_unknown)))
        for by_unknown in jax.vmap(backward)(np.eye(count)[..., None] * np.ones(len(matrix)))
    )
    value = _projected(system, value[:, :points].T)
    today *= overweight(value if grid.interpolates else grid.matrix @ value)
    weights = (each[:, :, None] for each in (today, *jnp.unstack(later, axis=2)))
    bases = [matrix.T, *jnp.unstack(polynomials.basis_along(following), axis=1)]
    jacobian = _weighted(weights, bases)[..., :points]
    if not grid.interpolates:
        fitted = matmul(jacobian.reshape(-1, points), jnp.asarray(grid.inverse.T))
        jacobian = fitted.reshape(*jacobian.shape[:-1], -1)
    return value.ravel(), jacobian.transpose().swapaxes(1, 2).reshape(value.size, value.size)


@jax.custom_jvp
def _over_nodes(weights: Array, integrand: Array) -> Array:
    return _weighted(weights, jnp.unstack(integrand))


@_over_nodes.defjvp
def _over_nodes_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tangent is one sum, whose transpose keeps each equation's nodes and points contiguous."""
    return _over_nodes(*primals), jnp.sum(primals[0][:, None] * tangents[1], axis=0)


def _weighted(weights: Iterable, terms: Iterable) -> Array:
    return once(functools.reduce(operator.add, map(operator.mul, weights, terms)))
