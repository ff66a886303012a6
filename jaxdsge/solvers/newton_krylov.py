"""Newton's method for large grids, on which the Jacobian is never formed.

The residual is costly, as it takes every point to every shock node. So each evaluation is followed
by a full solve with a rough Jacobian that costs little: the equations' slopes without the shocks,
times the expected basis. Its products are one matrix product and a small block for each point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.chebyshev import Grid
from jaxdsge.numerics.chunks import in_chunks
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.krylov import DIRECTIONS, Linear, accelerated_newton, minimal_residual
from jaxdsge.numerics.newton import Root
from jaxdsge.solvers.collocation import CHUNK_ENTRIES, Collocation, overweight

_ROUGH_TOLERANCE, _ROUGH_PRODUCTS = 2e-3, 4 * DIRECTIONS
_TANGENT_TOLERANCE, _TANGENT_PRODUCTS = 1e-11, 3 * DIRECTIONS


def working_entries(points: int, nodes: int, unknowns: int) -> int:
    by_point = 5 * points + 5 * unknowns**2 + 4 * DIRECTIONS * unknowns
    return points * by_point + 4 * max(min(CHUNK_ENTRIES, nodes * points**2), nodes * points)


class _RoughJacobian(NamedTuple):
    """In units of the unknowns' sizes."""

    inverse_today: Array  # points x unknowns x equations
    tomorrow: Array  # points x equations x unknowns
    expected_basis: Array  # points x polynomials

    def step(self, residual: Array) -> Array:
        """That of time iteration, which holds tomorrow's policy fixed."""
        return jnp.einsum("pij,pj->pi", self.inverse_today, residual)

    def product(self, grid: Grid) -> Linear:
        """The Jacobian, with each point's equations solved for its own unknowns."""

        def times(change: Array) -> Array:
            later = self.expected_basis @ grid.fit(change)
            return change + self.step(jnp.einsum("pij,pj->pi", self.tomorrow, later))

        return times


def search(system: Collocation, start: Array, tolerance: float, limit: int | Array) -> Root:
    def linearise(scaled: Array) -> tuple[Array, Linear]:
        residual, rough = _linearise(system, scaled * system.sizes)
        rough = rough._replace(inverse_today=rough.inverse_today / overweight(residual))
        return residual, lambda right: _roughly(rough.product(system.grid), rough.step(right))

    root = accelerated_newton(
        linearise,
        start / system.sizes,
        small=lambda step: (jnp.abs(step) <= tolerance).all(),
        max_iterations=limit,
    )
    return root._replace(value=root.value * system.sizes)


def tangent(residual: Residual, values: Array, system: Collocation, change: Array) -> Array:
    """Solves with the true Jacobian's products; the rough one only speeds that up."""
    rough = _linearise(*lax.stop_gradient((system, values)))[1]
    product, sizes = rough.product(system.grid), lax.stop_gradient(system.sizes)

    def forward(right: Array) -> Array:
        return sizes * _roughly(product, rough.step(right))

    def backward(right: Array) -> Array:
        return _transposed(rough.step, right)(_roughly(_transposed(product, right), sizes * right))

    def solver(precondition: Linear) -> Callable[[Linear, Array], Array]:
        def solve(exact: Linear, right: Array) -> Array:
            limits = _TANGENT_TOLERANCE, _TANGENT_PRODUCTS
            solution, converged = minimal_residual(exact, right, precondition, *limits)
            return jnp.where(converged, solution, jnp.nan)

        return solve

    exact = jax.linearize(lambda values: residual(values, system), values)[1]
    return lax.custom_linear_solve(exact, change, solver(forward), solver(backward))


def _roughly(product: Linear, right: Array) -> Array:
    return minimal_residual(product, right, lambda v: v, _ROUGH_TOLERANCE, _ROUGH_PRODUCTS)[0]


def _transposed(function: Linear, example: Array) -> Linear:
    return lambda vector: jax.linear_transpose(function, example)(vector)[0]


def _linearise(system: Collocation, values: Array) -> tuple[Array, _RoughJacobian]:
    core, rule, sizes = system.core, system.rule, system.sizes
    polynomials = system.interpolant(system.grid.fit(values))
    # Near a kink the slopes at one node say little about those at the others.
    few = rule if core.reduction.is_constrained else core.equations.structure.shock_rule(1)

    def integrals(s: Array, u: Array) -> tuple[Array, Array]:
        z, following = system.integral(polynomials, s, core.decide(s, u), rule)
        return z, polynomials.mean_basis(following, rule.weights, core.moving)

    def slopes(s: Array, u: Array, z: Array) -> tuple[Array, Array]:
        def residual(changes: Array) -> tuple[Array, Array]:
            today, nudge = changes * sizes
            x = core.decide(s, u + today)
            rough = system.integral(polynomials, s, x, few, nudge)[0]
            value = core.misfit(s, u + today, x, z + (rough - lax.stop_gradient(rough)), sizes)
            return value, value

        return jax.jacfwd(residual, has_aux=True)(jnp.zeros((2, len(u))))

    states, (points, count) = system.states, values.shape
    z, expected_basis = in_chunks(integrals, system.points_at_once, states, values)
    at_once = CHUNK_ENTRIES // (2 * count * points * len(few.weights))
    blocks, residual = in_chunks(slopes, at_once, states, values, z)
    return residual, _RoughJacobian(
        jnp.linalg.inv(blocks[:, :, 0]), blocks[:, :, 1], expected_basis
    )
