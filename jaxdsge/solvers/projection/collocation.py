"""The equilibrium conditions at the grid's points."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.backend.sharding import Sharding
from jaxdsge.numerics.interpolation.chebyshev import Grid, Interpolant
from jaxdsge.numerics.interpolation.frame import Frame
from jaxdsge.numerics.probability.quadrature import Rule
from jaxdsge.solvers.dynamics import shock_nodes
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations

# Points x nodes x polynomials in one chunk of work.
CHUNK_ENTRIES = 2**22
_MARGIN = 1e-5  # A value is at a pole if this relative change makes a condition undefined.
_ROUNDING = 1e-9
# The quadrature's nodes rarely pass this multiple of a fitted domain. A path that does would be
# thrown further out by the high powers.
_EDGE_OF_FITTED = 1.2


class Collocation(eqx.Module):
    """The collocation equations of a reduced model on one grid and domain.

    The unknowns are a matrix of values: grid points x the functions that are approximated. At one
    point they are `u`, the state is `s`, and the policies that follow from `u` are `x`.
    """

    core: ReducedEquations
    lower: Array
    upper: Array
    sizes: Array  # of the unknowns
    grid: Grid = eqx.field(static=True)
    quadrature_level: int = eqx.field(static=True)
    relative: bool = eqx.field(static=True)  # whether conditions are divided by their sensitivity
    risk: Array | float = 1.0  # scales the shocks
    sharding: Sharding = eqx.field(static=True, default=Sharding())  # of the points, in a search
    frame: Frame | None = None  # of a fitted domain, around which `lower` and `upper` are a box

    @property
    def rule(self) -> Rule:
        return self.core.equations.structure.shock_rule(self.quadrature_level)

    @property
    def states(self) -> Array:
        if self.frame is not None:
            return self.frame.from_unit(jnp.asarray(self.grid.points))
        return self.grid.in_box(self.lower, self.upper)

    @property
    def lanes(self) -> np.ndarray:
        """The points' numbers, with the last repeated to fill whole vector registers."""
        return np.minimum(np.arange(in_lanes(len(self.grid))), len(self.grid) - 1)

    @property
    def coordinates(self) -> list[Array]:
        """For each state, its values at the points in `lanes`."""
        if self.frame is not None:
            return list(jnp.unstack(self.states[self.lanes], axis=1))
        centre, radius = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        axes = zip(unstack(centre), unstack(radius), self.grid.points[self.lanes].T, strict=True)
        return [once(middle + reach * axis) for middle, reach, axis in axes]

    @property
    def points_at_once(self) -> int:
        return max(1, CHUNK_ENTRIES // (len(self.rule.weights) * len(self.grid)))

    def contains(self, point: Array) -> Array:
        """Whether the domain holds this point. It does not hold one that is not finite."""
        if self.frame is not None:
            return self.frame.radius(point) <= 1 + _ROUNDING
        slack = _ROUNDING * (self.upper - self.lower)
        return ((self.lower - slack <= point) & (point <= self.upper + slack)).all()

    def shrunk(self, share: Array) -> "Collocation":
        """The problem with the domain and the shocks at this share of their size."""
        rest = self.core.equations.steady_states
        lower, upper = (end + (1 - share) * (rest - end) for end in (self.lower, self.upper))
        frame = None if self.frame is None else self.frame.shrunk(share)
        return replace(self, lower=lower, upper=upper, risk=share, frame=frame)

    def interpolant(self, coefficients: Array) -> Interpolant:
        # Near a kink the high powers stay large, and would explode just outside the box.
        smooth = None if self.frame is None else _EDGE_OF_FITTED
        edge = 1.0 if self.core.reduction.is_constrained else smooth
        return Interpolant(self.grid, self.lower, self.upper, coefficients, edge, self.frame)

    def gradients(self, basis: Array, coefficients: Array, points: Array) -> Array:
        """Points x states x unknowns: the slopes near `points`, given the mean basis there."""
        derivatives = self.grid.derivatives(coefficients)
        if self.frame is None:
            return jnp.tensordot(basis, derivatives * (2 / (self.upper - self.lower)[:, None]), 1)
        to_unit = jax.vmap(jax.jacfwd(self.frame.to_unit))(points)
        return jnp.einsum("pau,pas->psu", jnp.tensordot(basis, derivatives, 1), to_unit)

    def expectations(self, values: Array) -> Array:
        """Points x expectations, if the polynomials take these values on the grid."""
        polynomials = self.interpolant(self.grid.fit(values))

        def at_point(s: Array, u: Array) -> Array:
            return self.integral(polynomials, s, self.core.decide(s, u), self.rule)[0]

        shares = map(self.sharding.local, (self.states, values))
        return self.sharding.whole(in_chunks(at_point, self.points_at_once, *shares), len(values))

    def residual(self, values: Array) -> Array:
        def at_point(s: Array, u: Array, z: Array) -> Array:
            return self.misfit(s, u, self.core.decide(s, u), z)

        return jax.vmap(at_point)(self.states, values, self.expectations(values))

    def misfit(self, s: Array, u: Array, x: Array, z: Array) -> Array:
        """The residuals of the equations for `u` at one point, given the expectations `z` there."""
        core, equations = self.core, self.core.equations
        is_constrained, layout = core.reduction.is_constrained, core.unknowns
        sizes = core.policy_sizes if is_constrained else self.sizes
        conditions = equations.relative_f(s, x, z, sizes) if self.relative else equations.f(s, x, z)
        if not is_constrained:
            return conditions
        count = len(layout.policies)
        return jnp.concatenate(
            [conditions[layout.conditions], (u[count:] - z) / self.sizes[count:]]
        )

    def is_clear_of_poles(self, values: Array) -> Array:
        """Whether these values keep away from the edge of where the conditions are defined.

        A condition over its sensitivity also vanishes at a pole, as where leisure goes to zero.
        """
        equations = self.core.equations
        if self.core.reduction.is_constrained or not self.relative:
            return jnp.asarray(True)
        z = jnp.ones(len(equations.structure.expectations))
        sides = 1 + _MARGIN * np.array([[-1], [1]])
        values = self.core.decide(self.states, values)
        # What rounding leaves of a zero is tried as zero on one side, in case it is a divisor.
        lower_side = np.array([[True], [False]])
        nearby = [
            jnp.where(lower_side & (jnp.abs(column) < _ROUNDING * size), 0.0, once(column) * sides)
            for column, size in zip(
                jnp.unstack(values[self.lanes], axis=1), unstack(self.sizes), strict=True
            )
        ]

        def defined(s: list[Array], x: list[Array]) -> list[Array]:
            return list(map(jnp.isfinite, unstack(equations.f(stack(s), stack(x), z))))

        each = jax.vmap(jax.vmap(defined), (None, 0))(self.coordinates, nearby)
        return jnp.stack([sides_defined[0] == sides_defined[1] for sides_defined in each]).all()

    def following(self, s: Array, x: Array, rule: Rule) -> tuple[Array, Array]:
        """The shocks and next period's states, at each node."""
        equations = self.core.equations
        shocks = self.risk * shock_nodes(equations, rule)
        return shocks, jax.vmap(lambda shock: equations.g(s, x, shock))(shocks)

    def integral(
        self, polynomials: Interpolant, s: Array, x: Array, rule: Rule, nudges: Array | None = None
    ) -> tuple[Array, Array]:
        """z, and next period's states by node. `nudges` are added to next period's unknowns."""
        core, (shocks, following) = self.core, self.following(s, x, rule)
        later = polynomials.at_nodes(following, core.moving)

        later = later if nudges is None else later + nudges
        x_next = jax.vmap(lambda s, u: core.decide(s, u))(following, later)
        return core.equations.expected_h(rule.weights, s, x, shocks, following, x_next), following


def collocation_residual(values: Array, system: Collocation) -> Array:
    return system.residual(values)
