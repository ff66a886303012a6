"""The equilibrium conditions at the grid's points."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.chebyshev import Grid, Interpolant
from jaxdsge.numerics.chunks import in_chunks
from jaxdsge.numerics.quadrature import Rule
from jaxdsge.solvers.core import Core
from jaxdsge.solvers.dynamics import shock_nodes

# Of 0, 1, 3, 10 and 30, this found the stable root most often over draws of the growth model.
_CAUTION = 10.0
# Points x nodes x polynomials in one chunk of work.
CHUNK_ENTRIES = 2**22


class Collocation(eqx.Module):
    """The unknowns are a matrix of values: grid points x the functions that are approximated."""

    core: Core
    lower: Array
    upper: Array
    sizes: Array  # of the unknowns
    grid: Grid = eqx.field(static=True)
    quadrature_level: int = eqx.field(static=True)
    risk: Array | float = 1.0  # scales the shocks

    @property
    def rule(self) -> Rule:
        return self.core.equations.structure.shock_rule(self.quadrature_level)

    @property
    def states(self) -> Array:
        return self.grid.in_box(self.lower, self.upper)

    @property
    def points_at_once(self) -> int:
        return max(1, CHUNK_ENTRIES // (len(self.rule.weights) * len(self.grid)))

    def shrunk(self, share: Array) -> "Collocation":
        """With the box drawn in towards the steady state, and the shocks smaller in proportion."""
        rest = self.core.equations.steady_states
        lower, upper = (end + (1 - share) * (rest - end) for end in (self.lower, self.upper))
        return Collocation(
            self.core, lower, upper, self.sizes, self.grid, self.quadrature_level, share
        )

    def interpolant(self, coefficients: Array) -> Interpolant:
        return Interpolant(self.grid, self.lower, self.upper, coefficients)

    def expectations(self, values: Array) -> Array:
        polynomials = self.interpolant(self.grid.fit(values))

        def at_point(s: Array, u: Array) -> Array:
            return self.integral(polynomials, s, self.core.decide(s, u), self.rule)[0]

        return in_chunks(at_point, self.points_at_once, self.states, values)

    def residual(self, values: Array) -> Array:
        def at_point(s: Array, u: Array, z: Array) -> Array:
            return self.core.misfit(s, u, self.core.decide(s, u), z, self.sizes)

        return jax.vmap(at_point)(self.states, values, self.expectations(values))

    def following(self, s: Array, x: Array, rule: Rule) -> tuple[Array, Array]:
        """The shocks and next period's states, at each node."""
        equations = self.core.equations
        shocks = self.risk * shock_nodes(equations, rule)
        return shocks, jax.vmap(lambda shock: equations.g(s, x, shock))(shocks)

    def integral(
        self, polynomials: Interpolant, s: Array, x: Array, rule: Rule, nudges: Array | None = None
    ) -> tuple[Array, Array]:
        """z and next period's states, with `nudges` added to next period's unknowns."""
        core, (shocks, following) = self.core, self.following(s, x, rule)
        later = polynomials.at_nodes(following, core.moving)

        def integrand(shock: Array, s_next: Array, u_next: Array) -> Array:
            return core.equations.h(s, x, shock, s_next, core.decide(s_next, u_next))

        values = jax.vmap(integrand)(shocks, following, later if nudges is None else later + nudges)
        return jnp.sum(rule.weights[:, None] * values, axis=0), following


def collocation_residual(values: Array, system: Collocation) -> Array:
    return system.residual(values)


def overweight(residual: Array) -> Array:
    """A factor on today's part of the Jacobian, which fades as the residual does.

    This is pseudo-transient continuation. Newton's steps begin like time iteration's, and so head
    for the stable solution and not for another root of the polynomial system.
    """
    return 1 + jnp.minimum(_CAUTION * jnp.sqrt(jnp.mean(residual**2)), 1.0)


def policy_sizes(values: Array) -> Array:
    """Each column's largest magnitude."""
    size = lax.stop_gradient(jnp.abs(values).max(axis=0))
    return jnp.where(size > 1e-6, size, 1e-6)
