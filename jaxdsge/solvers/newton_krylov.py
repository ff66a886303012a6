"""Newton's method for large grids, on which the Jacobian is never formed.

The residual is costly, as it takes every point to every shock node. So each evaluation is followed
by a full solve with a rough Jacobian that costs little: the equations' slopes without the shocks,
times the expected basis. Its products are one matrix product and a small block for each point.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.chebyshev import Grid
from jaxdsge.numerics.chunks import in_chunks
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.krylov import DIRECTIONS, Linear, accelerated_newton, minimal_residual
from jaxdsge.numerics.newton import Root
from jaxdsge.solvers.collocation import CHUNK_ENTRIES, Collocation

_ROUGH_TOLERANCE, _ROUGH_PRODUCTS = 1e-3, 4 * DIRECTIONS
_TANGENT_TOLERANCE, _TANGENT_PRODUCTS = 1e-11, 3 * DIRECTIONS
# Far from the solution the Jacobian can be nearly singular, while time iteration is safe. Newton's
# step is pulled towards the latter's by this many times its length.
_CAUTION = 5.0
# The early steps use a quadrature of level 2 if that saves this many points x nodes x polynomials.
_WORTH_A_DRAFT = 1e8


def working_entries(points: int, nodes: int, unknowns: int, states: int) -> int:
    by_point = 5 * points + unknowns * (6 * unknowns + 3 * states + 4 * DIRECTIONS)
    return points * by_point + 4 * max(min(CHUNK_ENTRIES, nodes * points**2), nodes * points)


class _RoughJacobian(NamedTuple):
    """With each point's equations solved for its own unknowns, in units of their sizes."""

    inverse_today: Array  # points x unknowns x equations
    tomorrow: Array  # points x unknowns x unknowns
    expected_basis: Array  # points x polynomials

    def step(self, residual: Array) -> Array:
        """That of time iteration, which holds tomorrow's policy fixed."""
        return jnp.sum(self.inverse_today * residual[:, None], axis=-1)

    def product(self, grid: Grid, caution: Array | float = 0.0) -> Linear:
        def times(change: Array) -> Array:
            later = self.expected_basis @ grid.fit(change)
            return (1 + caution) * change + jnp.sum(self.tomorrow * later[:, None], axis=-1)

        return times


def search(system: Collocation, start: Array, tolerance: float, limit: int | Array) -> Root:
    def linearise(scaled: Array, is_close: Array) -> tuple[Array, Linear]:
        residual, rough = _linearise(system, scaled * system.sizes, is_close)
        step = rough.step(residual)
        caution = jnp.minimum(_CAUTION * jnp.abs(step).max(), 1.0)
        return step, _roughly(rough.product(system.grid, caution))

    root = accelerated_newton(linearise, start / system.sizes, tolerance, limit)
    return root._replace(value=root.value * system.sizes)


def tangent(residual: Residual, values: Array, system: Collocation, change: Array) -> Array:
    """Solves with the true Jacobian's products; the rough one only speeds that up."""
    rough = _linearise(*lax.stop_gradient((system, values)))[1]
    product, sizes = rough.product(system.grid), lax.stop_gradient(system.sizes)
    jacobian = jax.linearize(lambda values: residual(values, system), values)[1]

    def solver(approximate: Linear) -> Callable[[Linear, Array], Array]:
        def solve(exact: Linear, right: Array) -> Array:
            limits = _TANGENT_TOLERANCE, _TANGENT_PRODUCTS
            solution, converged = minimal_residual(exact, right, _roughly(approximate), *limits)
            return jnp.where(converged, solution, jnp.nan)

        return solve

    return sizes * lax.custom_linear_solve(
        lambda scaled: rough.step(jacobian(sizes * scaled)),
        rough.step(change),
        solver(product),
        solver(lambda vector: jax.linear_transpose(product, vector)(vector)[0]),
    )


def _roughly(product: Linear) -> Linear:
    limits = _ROUGH_TOLERANCE, _ROUGH_PRODUCTS
    return lambda right: minimal_residual(product, right, lambda vector: vector, *limits)[0]


def _integrals(system: Collocation, values: Array, coefficients: Array) -> tuple[Array, Array]:
    """The expectations, and the expected basis, at each point."""
    core, rule, polynomials = system.core, system.rule, system.interpolant(coefficients)

    def at_point(s: Array, u: Array) -> tuple[Array, Array]:
        z, following = system.integral(polynomials, s, core.decide(s, u), rule)
        return z, polynomials.mean_basis(following, rule.weights, core.moving)

    return in_chunks(at_point, system.points_at_once, system.states, values)


def _linearise(
    system: Collocation, values: Array, is_close: Array | None = None
) -> tuple[Array, _RoughJacobian]:
    core, rule, sizes = system.core, system.rule, system.sizes
    coefficients = system.grid.fit(values)
    # Near a kink the slopes at one node say little about those at the others.
    few = rule if core.reduction.is_constrained else core.equations.structure.shock_rule(1)

    def slopes(s: Array, u: Array, z: Array, later: Array, gradient: Array) -> tuple[Array, Array]:
        """Next period's unknowns are taken as linear in the state, around their mean."""

        def residual(changes: Array) -> tuple[Array, Array]:
            today, nudge = changes * sizes
            x = core.decide(s, u + today)
            shocks, following = system.following(s, x, few)
            gaps = following - lax.stop_gradient(few.weights @ following)
            x_next = jax.vmap(lambda *at: core.decide(*at))(
                following, later + gaps @ gradient + nudge
            )
            h = jax.vmap(lambda *node: core.equations.h(s, x, *node))(shocks, following, x_next)
            rough = jnp.sum(few.weights[:, None] * h, axis=0)
            value = system.misfit(s, u + today, x, z + (rough - lax.stop_gradient(rough)))
            return value, value

        return jax.jacfwd(residual, has_aux=True)(jnp.zeros((2, len(u))))

    states, count = system.states, values.shape[1]
    draft = replace(system, quadrature_level=min(system.quadrature_level, 2))
    saving = (len(rule.weights) - len(draft.rule.weights)) * len(values) ** 2
    if is_close is None or saving < _WORTH_A_DRAFT:
        z, basis = _integrals(system, values, coefficients)
    else:
        branches = (functools.partial(_integrals, each) for each in (system, draft))
        z, basis = lax.cond(is_close, *branches, values, coefficients)
    per_unit = 2 / (system.upper - system.lower)[:, None]
    gradients = jnp.tensordot(basis, system.grid.derivatives(coefficients) * per_unit, 1)
    at_once = CHUNK_ENTRIES // (64 * count**2 * len(few.weights))
    blocks, residual = in_chunks(
        slopes, at_once, states, values, z, basis @ coefficients, gradients
    )
    inverse = jnp.linalg.inv(blocks[:, :, 0])
    return residual, _RoughJacobian(inverse, inverse @ blocks[:, :, 1], basis)
