"""A global solution, as functions of the model's own states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.numerics.chebyshev import Interpolant
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.solvers.dynamics import Dynamics, SolvedGrid
from jaxdsge.solvers.perturbation.higher_order import Expansions
from jaxdsge.solvers.perturbation.solver import linear_expansions
from jaxdsge.solvers.projection.collocation import Collocation
from jaxdsge.solvers.projection.continuation import Outcome
from jaxdsge.solvers.projection.diagnosis import diagnosis
from jaxdsge.solvers.stationary import stationary_moments
from jaxdsge.status import Status

_linear_expansions = jax.jit(linear_expansions)


class Global(Dynamics):
    system: Collocation
    interpolant: Interpolant
    outcome: Outcome  # with the derivatives of its values attached
    method: str = eqx.field(static=True)

    @property
    def additive_shocks(self) -> bool:
        return self.equations.additive_shocks

    def grid_point(self, state: Array) -> Array:
        return self.system.core.point(state)

    def policy(self, state: Array) -> Array:
        return self.system.core.full_policy(state, self.interpolant(self.grid_point(state)))

    def policy_at_nodes(self, states: Array) -> Array:
        core = self.system.core
        unknowns = self.interpolant.at_nodes(jax.vmap(lambda s: core.point(s))(states), core.moving)
        return jax.vmap(lambda s, u: core.full_policy(s, u))(states, unknowns)

    def transition(self, state: Array, shock: Array) -> Array:
        return self.equations.g(state, self.policy(state), shock)

    def variables(self, state: Array) -> Array:
        z = self.expectations(state, self.system.rule)
        return self.equations.variables(state, self.policy(state), z)

    def measurement(self, state: Array) -> Array:
        if self.equations.measures_expectations:
            z = self.expectations(state, self.system.rule)
        else:
            z = jnp.zeros(len(self.equations.structure.expectations))
        return self.equations.m(state, self.policy(state), z)

    def stationary(self) -> Gaussian:
        return stationary_moments(self)

    def taylor_expansions(self) -> Expansions:
        return _linear_expansions(self.linear)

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

    def explain_failure(self) -> str:
        status = Status(int(self.status))
        if status == Status.NOT_STATIONARY:
            return status.advice
        return f"{status.advice} {diagnosis(self.system, self.outcome)}"
