"""The Taylor approximation around the steady state."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error, require_count
from jaxdsge.model.model import Model
from jaxdsge.numerics.gaussian import Gaussian
from jaxdsge.numerics.linalg import apply
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.linear import LinearSolution


@dataclass(frozen=True)
class Perturbation(Solver):
    """Local solution around the steady state. At order 1, all variables are linear."""

    order: int = 1

    def __post_init__(self) -> None:
        require_count("order", self.order, 1)
        if self.order > 1:
            raise Error("Perturbation supports order 1. For a nonlinear solution, use Smolyak.")

    @property
    def _is_linear(self) -> bool:
        return self.order == 1

    def _prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> None:
        return None

    def _solve(self, linear: LinearSolution, prepared: object) -> Dynamics:
        return first_order(linear)

    def _working_bytes(self, model: Model) -> int:
        return 100 * (len(model.states) + len(model.policies)) ** 2


class FirstOrder(Dynamics):
    levels: Array  # of all reported variables
    slopes: Array

    @property
    def additive_shocks(self) -> bool:
        return True

    def policy(self, state: Array) -> Array:
        return self.equations.steady_policies + apply(self.linear.policy, self._gap(state))

    def transition(self, state: Array, shock: Array) -> Array:
        change = apply(self.linear.transition, self._gap(state)) + apply(self.linear.impact, shock)
        return self.equations.steady_states + change

    def variables(self, state: Array) -> Array:
        return self.levels + apply(self.slopes, self._gap(state))

    def measurement(self, state: Array) -> Array:
        first = len(self.levels) - len(self.equations.structure.measurements)
        return self.levels[first:] + apply(self.slopes[first:], self._gap(state))

    def stationary(self) -> Gaussian:
        return Gaussian(self.equations.steady_states, self.linear.stationary_covariance())

    def _gap(self, state: Array) -> Array:
        return state - self.equations.steady_states


def first_order(linear: LinearSolution) -> FirstOrder:
    equations = linear.steady.equations

    def at(gap: Array) -> tuple[Array, Array]:
        return equations.steady_states + gap, equations.steady_policies + apply(linear.policy, gap)

    def variables(gap: Array) -> Array:
        z = equations.h(*at(gap), equations.no_shock, *at(apply(linear.transition, gap)))
        return equations.variables(*at(gap), z)

    levels, slopes = with_jacobian(variables)(jnp.zeros_like(equations.steady_states))
    return FirstOrder(linear, linear.status, levels, slopes)
