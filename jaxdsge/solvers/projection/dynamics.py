"""A global solution, as functions of the model's own states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.numerics.interpolation.chebyshev import Interpolant
from jaxdsge.numerics.interpolation.frame import Frame
from jaxdsge.solvers.dynamics import Region, SolvedGrid
from jaxdsge.solvers.policy_dynamics import PolicyDynamics
from jaxdsge.solvers.projection.causes import bad_sides, fold, percent_shocks, unit_root
from jaxdsge.solvers.projection.collocation import Collocation
from jaxdsge.solvers.projection.continuation import ContinuationResult
from jaxdsge.solvers.projection.diagnosis import diagnosis
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations
from jaxdsge.status import Status

_from_unit = jit_when_hot(Frame.from_unit)


@jax.jit  # A likelihood asks for the policies in many places, and they are traced once.
def _policy(core: ReducedEquations, interpolant: Interpolant, state: Array) -> Array:
    return core.full_policy(state, interpolant(core.point(state)))


class ProjectionDynamics(PolicyDynamics):
    """A global solution: its polynomials, the equations they solve, and how the search went."""

    system: Collocation
    interpolant: Interpolant
    outcome: ContinuationResult  # with the derivatives of its values attached
    method: str = eqx.field(static=True)
    quadratic_steps: Array  # those that its start took, if that was a solution of degree 2

    def policy(self, state: Array) -> Array:
        return _policy(self.system.core, self.interpolant, state)

    @property
    def region(self) -> "_GridRegion":
        return _GridRegion(self)

    def gap_to_linear(self, other: Collocation) -> Array:
        """This solution less the linear one, as a correction to the start of the `other` problem.

        It is taken at points as far from this steady state as the other grid's are from theirs, but
        never outside this domain, and is in the other's logs. It is zero if this solution failed.
        """
        system, core = self.system, self.system.core
        shift = core.equations.steady_states - other.core.equations.steady_states
        points = jnp.clip(other.states + shift, system.lower, system.upper)
        if system.frame is not None:
            radii = jnp.maximum(jax.vmap(system.frame.radius)(points), 1.0)
            points = system.frame.from_unit(system.frame.to_unit(points) / radii[:, None])
        values = jax.vmap(lambda point: self.interpolant(point))(points)
        if core.logs is not None or other.core.logs is not None:
            values = core.decide(points, values)
            core = core.in_logs(other.core.logs and [logs.logged for logs in other.core.logs])
            values = values if core.logs is None else core.logs[1].forward(values)
        gap = values - core.linear_unknowns(points)
        return jnp.where((self.status == Status.OK) & jnp.isfinite(gap), gap, 0.0)


class _GridRegion(Region):
    def __init__(self, dynamics: ProjectionDynamics):
        super().__init__(dynamics)
        self.system, self.outcome = dynamics.system, dynamics.outcome
        self.quadrature_level = self.system.quadrature_level

    def point(self, state: Array) -> Array:
        return self.system.core.point(state)

    def policy_at_nodes(self, states: Array) -> Array:
        core, interpolant = self.system.core, self.dynamics.interpolant
        unknowns = interpolant.at_nodes(jax.vmap(lambda s: core.point(s))(states), core.moving)
        return jax.vmap(lambda s, u: core.full_policy(s, u))(states, unknowns)

    def grid(self) -> SolvedGrid:
        """The grid's points in the states' own units, and the method that solved them."""
        reduction = self.system.core.reduction
        return SolvedGrid(
            reduction.core.states,
            np.asarray(self.system.states),
            reduction.folded + reduction.off_grid,
            self.dynamics.method + " with continuation" * bool(self.outcome.attempts > 1),
            int(self.outcome.iterations),
        )

    def bounds(self) -> tuple[Array, Array]:
        system = self.system
        if system.frame is None or not system.frame.unbounded:
            return system.lower, system.upper
        endless = jnp.where(system.frame.axes[:, -system.frame.unbounded :].any(1), jnp.inf, 0.0)
        return system.lower - endless, system.upper + endless

    def random_points(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Uniform draws from the box or the ellipsoid."""
        system, frame = self.system, self.system.frame
        if frame is None:
            return generator.uniform(system.lower, system.upper, (count, len(system.lower)))
        units = generator.uniform(-1, 1, (count, len(frame.centre)))
        if frame.is_ball and (axes := len(frame.centre) - frame.unbounded):
            # Two more coordinates of a point on a sphere leave the others uniform in the ball.
            normal = generator.standard_normal((count, axes + 2))
            units[:, :axes] = normal[:, :axes] / np.linalg.norm(normal, axis=1, keepdims=True)
        return _from_unit.on_host(frame, units)

    def is_outside(self, state: Array) -> Array:
        return ~self.system.contains(self.point(state))

    def has_no_equilibrium(self) -> bool:
        return bool(fold(self.system))

    def explain_failure(self) -> str:
        """The cause if one is found, and otherwise the grid point and equation that fare worst."""
        status = Status(int(self.dynamics.status))
        if status == Status.NOT_STATIONARY:
            return unit_root(self.system.core) or status.advice
        if cause := percent_shocks(self.system.core) or fold(self.system):
            return f"No global solution was found. {cause}"
        return f"{status.advice} {diagnosis(self.system, self.outcome)}{bad_sides(self.system)}"
