"""Winschel and Kraetzig's function iteration: hold z fixed, and solve each point alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.newton import Root, newton, with_jacobian
from jaxdsge.solvers.projection.collocation import Collocation


def search(
    system: Collocation, start: Array, tolerance: float, limit: int | Array, damping: float
) -> Root:
    """Alternate between the expectations and the values, until no point changes by `tolerance`."""
    core = system.core

    def solve_point(s: Array, u: Array, z: Array) -> Array:
        if core.reduction.is_constrained:
            return z
        root = newton(
            with_jacobian(lambda x: core.equations.f(s, x, z)),
            u,
            small=lambda step, _: (jnp.abs(step) <= 1e-10 * system.sizes).all(),
            max_iterations=100,
        )
        return jnp.where(root.converged, root.value, jnp.nan)

    def unfinished(state: tuple) -> Array:
        _, change, _, count = state
        return (change >= tolerance) & (count < limit)

    def sweep(state: tuple) -> tuple:
        values, _, defined, count = state
        z = system.expectations(values)
        solved = jax.vmap(solve_point)(system.states, values, z)
        finite = jnp.isfinite(solved).all()
        change = jnp.where(finite, jnp.abs(solved - values).sum(axis=1).max(), jnp.nan)
        values = jnp.where(finite, damping * values + (1 - damping) * solved, values)
        return values, change, defined | jnp.isfinite(z).all(), count + 1

    first = (start, jnp.asarray(jnp.inf), jnp.asarray(False), jnp.asarray(0))
    values, change, defined, count = lax.while_loop(unfinished, sweep, first)
    return Root(values, change < tolerance, defined, count)
