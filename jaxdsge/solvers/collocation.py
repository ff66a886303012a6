"""The equilibrium conditions at the grid's points, and two ways to solve them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.numerics.chebyshev import Grid, Interpolant
from jaxdsge.numerics.implicit import Residual
from jaxdsge.numerics.linalg import matmul, row_sizes
from jaxdsge.numerics.newton import Root, newton, with_jacobian
from jaxdsge.numerics.quadrature import Rule
from jaxdsge.solvers.dynamics import shock_nodes

# Of 0, 1, 3, 10 and 30, this found the stable root most often over draws of the growth model.
_CAUTION = 10.0


class Collocation(eqx.Module):
    """The unknowns are the policy's coefficients: a matrix of polynomials x policies."""

    equations: Equations
    lower: Array
    upper: Array
    policy_sizes: Array
    grid: Grid = eqx.field(static=True)
    quadrature_level: int = eqx.field(static=True)

    @property
    def rule(self) -> Rule:
        return self.equations.structure.shock_rule(self.quadrature_level)

    @property
    def states(self) -> Array:
        return self.grid.in_box(self.lower, self.upper)

    def interpolant(self, coefficients: Array) -> Interpolant:
        return Interpolant(self.grid, self.lower, self.upper, coefficients)

    def expectations(self, coefficients: Array) -> Array:
        policy = self.interpolant(coefficients)
        return jax.vmap(lambda s, x: self._expectation(policy, s, x, self._no_nudge)[0])(
            self.states, self.grid.matrix @ coefficients
        )

    def residual(self, coefficients: Array) -> Array:
        values = self.grid.matrix @ coefficients
        return jax.vmap(self._conditions)(self.states, values, self.expectations(coefficients))

    def linearise(self, coefficients: Array, caution: float = 0.0) -> tuple[Array, Array]:
        """The residual and its Jacobian, flattened.

        The coefficients reach a point only through today's policy there and tomorrow's at each
        shock node. So one reverse pass for each condition gives all of that point's rows.

        With `caution`, today's part is overweighted while the residual is large (pseudo-transient
        continuation). Newton's steps then begin like time iteration's, and so head for the stable
        solution and not for another root of the polynomial system.
        """
        policy = self.interpolant(coefficients)

        def at_point(s: Array, x: Array) -> tuple[Array, Array, Array]:
            def residual(x: Array, nudges: Array) -> tuple[Array, tuple[Array, Array]]:
                z, following = self._expectation(policy, s, x, nudges)
                value = self._conditions(s, x, z)
                return value, (value, following)

            derivatives = jax.jacrev(residual, argnums=(0, 1), has_aux=True)
            (today, tomorrow), (value, following) = derivatives(x, self._no_nudge)
            later_basis = jax.vmap(policy.basis)(following)
            by_node = jnp.moveaxis(tomorrow, 1, 2).reshape(len(x) ** 2, -1)
            later = matmul(by_node, later_basis).reshape(len(x), len(x), -1)
            return value, today, jnp.moveaxis(later, 1, 2)

        matrix = self.grid.matrix
        value, today, tomorrow = jax.vmap(at_point)(self.states, matrix @ coefficients)
        if caution:
            today *= 1 + jnp.minimum(caution * jnp.sqrt(jnp.mean(value**2)), 1.0)
        jacobian = today[:, :, None] * matrix[:, None, :, None] + tomorrow
        return value.ravel(), jacobian.reshape(value.size, value.size)

    def _conditions(self, s: Array, x: Array, z: Array) -> Array:
        return self.equations.relative_f(s, x, z, self.policy_sizes)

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
    size = system.policy_sizes
    root = newton(
        lambda flat: system.linearise(flat.reshape(start.shape), _CAUTION),
        (system.grid.inverse @ start).ravel(),
        small=lambda step, _: (jnp.abs(step.reshape(start.shape)) <= tolerance * size).all(),
        max_iterations=limit,
        slack=2.0,
    )
    return root._replace(value=root.value.reshape(start.shape))


def solve_by_iteration(
    system: Collocation, start: Array, tolerance: float, limit: int, damping: float
) -> Root:
    """Winschel and Kraetzig's function iteration: hold z fixed, and solve each point alone."""
    size = system.policy_sizes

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

    first = (start, jnp.asarray(jnp.inf), jnp.asarray(0))
    values, change, count = lax.while_loop(unfinished, sweep, first)
    defined = jnp.isfinite(system.residual(system.grid.inverse @ start)).all()
    return Root(system.grid.inverse @ values, change < tolerance, defined, count)


def policy_sizes(values: Array) -> Array:
    """Each policy's largest magnitude over the rows of `values`."""
    size = lax.stop_gradient(jnp.abs(values).max(axis=0))
    return jnp.where(size > 1e-6, size, 1e-6)
