"""A global solution, as functions of the model's own states."""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdsge.numerics.chebyshev import Interpolant
from jaxdsge.solvers.dynamics import SolvedGrid
from jaxdsge.solvers.policy_dynamics import PolicyDynamics
from jaxdsge.solvers.projection.collocation import Collocation
from jaxdsge.solvers.projection.continuation import ContinuationResult
from jaxdsge.solvers.projection.diagnosis import diagnosis
from jaxdsge.status import Status


class ProjectionDynamics(PolicyDynamics):
    system: Collocation
    interpolant: Interpolant
    outcome: ContinuationResult  # with the derivatives of its values attached
    method: str = eqx.field(static=True)

    def grid_point(self, state: Array) -> Array:
        return self.system.core.point(state)

    def policy(self, state: Array) -> Array:
        return self.system.core.full_policy(state, self.interpolant(self.grid_point(state)))

    def policy_at_nodes(self, states: Array) -> Array:
        core = self.system.core
        unknowns = self.interpolant.at_nodes(jax.vmap(lambda s: core.point(s))(states), core.moving)
        return jax.vmap(lambda s, u: core.full_policy(s, u))(states, unknowns)

    @property
    def quadrature_level(self) -> int:
        return self.system.quadrature_level

    def grid(self) -> SolvedGrid:
        reduction = self.system.core.reduction
        return SolvedGrid(
            reduction.core.states,
            np.asarray(self.system.states),
            reduction.folded + reduction.off_grid,
            self.method + " with continuation" * bool(self.outcome.attempts > 1),
            int(self.outcome.iterations),
        )

    def bounds(self) -> tuple[Array, Array]:
        return self.system.lower, self.system.upper

    def is_outside(self, state: Array) -> Array:
        return ~self.system.contains(self.grid_point(state))

    def explain_failure(self) -> str:
        status = Status(int(self.status))
        if status == Status.NOT_STATIONARY:
            return status.advice
        return f"{status.advice} {diagnosis(self.system, self.outcome)}"
