"""The equilibrium conditions at the grid's points, and two ways to solve them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.numerics.chebyshev import Grid, Interpolant
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.linalg import row_sizes
from jaxdsge.numerics.newton import Root, newton, with_jacobian
from jaxdsge.numerics.quadrature import Rule, sparse_normal_rule
from jaxdsge.solvers.dynamics import shock_nodes


class Collocation(eqx.Module):
    """The unknowns are the policy's coefficients: a matrix of polynomials x policies."""

    equations: Equations
    lower: Array
    upper: Array
    grid: Grid = eqx.field(static=True)
    quadrature_level: int = eqx.field(static=True)

    @property
    def rule(self) -> Rule:
        return sparse_normal_rule(len(self.equations.structure.shocks), self.quadrature_level)

    @property
    def states(self) -> Array:
        return (self.lower + self.upper) / 2 + (self.upper - self.lower) / 2 * self.grid.points

    def interpolant(self, coefficients: Array) -> Interpolant:
        return Interpolant(self.grid, self.lower, self.upper, coefficients)

    def expectations(self, coefficients: Array) -> Array:
        policy = self.interpolant(coefficients)
        return jax.vmap(lambda s, x: self._expectation(policy, s, x, self._no_nudge)[0])(
            self.states, self.grid.matrix @ coefficients
        )

    def residual(self, coefficients: Array) -> Array:
        values = self.grid.matrix @ coefficients
        return jax.vmap(self.equations.f)(self.states, values, self.expectations(coefficients))

    def linearise(self, coefficients: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian, flattened.

        The coefficients reach a point only through today's policy there and tomorrow's at each
        shock node. So one reverse pass for each condition gives all of that point's rows.
        """
        policy = self.interpolant(coefficients)

        def at_point(s: Array, x: Array, basis: Array) -> tuple[Array, Array]:
            def residual(x: Array, nudges: Array) -> tuple[Array, tuple[Array, Array]]:
                z, following = self._expectation(policy, s, x, nudges)
                value = self.equations.f(s, x, z)
                return value, (value, following)

            derivatives = jax.jacrev(residual, argnums=(0, 1), has_aux=True)
            (today, tomorrow), (value, following) = derivatives(x, self._no_nudge)
            later_basis = jax.vmap(policy.basis)(following)
            through_tomorrow = jnp.sum(tomorrow[:, :, None] * later_basis[:, :, None], axis=1)
            return value, today[:, None] * basis[:, None] + through_tomorrow

        matrix = self.grid.matrix
        value, jacobian = jax.vmap(at_point)(self.states, matrix @ coefficients, matrix)
        return value.ravel(), jacobian.reshape(value.size, value.size)

    @property
    def _no_nudge(self) -> Array:
        return jnp.zeros((len(self.rule.weights), len(self.equations.steady_policies)))

    def _expectation(
        self, policy: Interpolant, s: Array, x: Array, nudges: Array
    ) -> tuple[Array, Array]:
        """z and next period's states, with `nudges` added to next period's policies."""
        equations = self.equations

        def integrand(shock: Array, nudge: Array) -> tuple[Array, Array]:
            following = equations.g(s, x, shock)
            return equations.h(s, x, shock, following, policy(following) + nudge), following

        values, following = jax.vmap(integrand)(shock_nodes(equations, self.rule), nudges)
        return jnp.sum(self.rule.weights[:, None] * values, axis=0), following


def collocation_residual(coefficients: Array, system: Collocation) -> Array:
    return system.residual(coefficients)


def collocation_tangent(_: Residual, root: Array, system: Collocation, change: Array) -> Array:
    jacobian = system.linearise(root)[1]
    size = row_sizes(lax.stop_gradient(jacobian))
    return jnp.linalg.solve(jacobian / size[:, None], change.ravel() / size).reshape(root.shape)


def solve_by_newton(system: Collocation, start: Array, tolerance: float, limit: int) -> Root:
    """Newton's method on all points at once. `start` holds the policies at the points."""
    size = _policy_sizes(start)
    root = newton(
        lambda flat: system.linearise(flat.reshape(start.shape)),
        (system.grid.inverse @ start).ravel(),
        small=lambda step, _: (jnp.abs(step.reshape(start.shape)) <= tolerance * size).all(),
        max_iterations=limit,
    )
    return root._replace(value=root.value.reshape(start.shape))


def solve_by_iteration(
    system: Collocation, start: Array, tolerance: float, limit: int, damping: float
) -> Root:
    """Winschel and Kraetzig's function iteration: hold z fixed, and solve each point alone."""
    size = _policy_sizes(start)

    def solve_point(s: Array, x: Array, z: Array) -> Array:
        root = newton(
            with_jacobian(lambda x: system.equations.f(s, x, z)),
            x,
            small=lambda step, _: (jnp.abs(step) <= 1e-10 * size).all(),
            max_iterations=100,
        )
        return jnp.where(root.converged, root.value, jnp.nan)

    def unfinished(state: tuple) -> Array:
        _, change, count = state
        return (change >= tolerance) & (count < limit)

    def sweep(state: tuple) -> tuple:
        values, _, count = state
        z = system.expectations(system.grid.inverse @ values)
        solved = jax.vmap(solve_point)(system.states, values, z)
        change = jnp.abs(solved - values).sum(axis=1).max()
        change = jnp.where(jnp.isfinite(solved).all(), change, jnp.nan)
        return damping * values + (1 - damping) * solved, change, count + 1

    values, change, count = lax.while_loop(unfinished, sweep, (start, jnp.inf, 0))
    defined = jnp.isfinite(system.residual(system.grid.inverse @ start)).all()
    return Root(system.grid.inverse @ values, change < tolerance, defined, count)


def _policy_sizes(values: Array) -> Array:
    size = jnp.abs(values).max(axis=0)
    return jnp.where(size > 1e-6, size, 1e-6)
