"""A solution that is given by its decision rules alone: all else follows from the equations."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.quadrature import Rule
from jaxdsge.solvers.dynamics import Dynamics, expectations
from jaxdsge.solvers.perturbation.higher_order import Expansions
from jaxdsge.solvers.perturbation.solver import linear_expansions
from jaxdsge.solvers.stationary import stationary_moments

_USUAL_LEVEL = 3
_linear_expansions = jax.jit(linear_expansions)


class PolicyDynamics(Dynamics):
    """s' = g(s, x(s), e') and y = m(s, x(s), z). A subclass gives `policy`, which is x(s)."""

    @property
    def additive_shocks(self) -> bool:
        return self.equations.additive_shocks

    def transition(self, state: Array, shock: Array) -> Array:
        return self.equations.g(state, self.policy(state), shock)

    def variables(self, state: Array) -> Array:
        z = expectations(self, state, self._rule)
        return self.equations.variables(state, self.policy(state), z)

    def measurement(self, state: Array) -> Array:
        return self._measured(state, self.policy(state))

    def outcomes(self, state: Array) -> tuple[Array, Array]:
        x = self.policy(state)
        return self._measured(state, x), self.equations.g(state, x, self.equations.no_shock)

    def stationary(self) -> Gaussian:
        return stationary_moments(self)

    def taylor_expansions(self) -> Expansions:
        return _linear_expansions(self.linear)

    def _measured(self, state: Array, x: Array) -> Array:
        if self.equations.measures_expectations:
            z = expectations(self, state, self._rule)
        else:
            z = jnp.zeros(len(self.equations.structure.expectations))
        return self.equations.m(state, x, z)

    @property
    def _rule(self) -> Rule:
        return self.equations.structure.shock_rule(self.region.quadrature_level or _USUAL_LEVEL)
