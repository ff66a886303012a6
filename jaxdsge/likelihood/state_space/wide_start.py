"""Dynare's lik_init=2, for a model whose states are lags."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.solvers.dynamics import Dynamics

WIDE_VARIANCE = 10.0


class WideStart(Dynamics):
    """A linear solution whose state also holds displacements of the variables.

    In Dynare's first period, each variable that is observed or appears with a lag has a variance
    of 10, independently of the others. No state of the model gives that, since the variables
    then obey no equation. So each gets a displacement, which is zero in all later periods.
    """

    solution: Dynamics

    @classmethod
    def of(cls, solution: Dynamics) -> "WideStart":
        return cls(solution.linear, solution.status, solution)

    def first_period(self) -> Gaussian:
        states, displacements = _displaced(self.equations.structure)[0].shape
        variances = jnp.pad(jnp.full(displacements, WIDE_VARIANCE), (states, 0))
        return Gaussian(self.rest, jnp.diag(variances))

    @property
    def additive_shocks(self) -> bool:
        return True

    @property
    def is_linear(self) -> bool:
        return True

    def embed(self, state: Array) -> Array:
        return jnp.pad(state, (0, _displaced(self.equations.structure)[0].shape[1]))

    def policy(self, state: Array) -> Array:
        return self.solution.policy(state)

    def transition(self, state: Array, shock: Array) -> Array:
        usual, displacement = self._parts(state, 0)
        following = self.solution.transition(usual, shock)
        return self.embed(following + self.equations.state_units * displacement)

    def measurement(self, state: Array) -> Array:
        usual, displacement = self._parts(state, 1)
        return self.solution.measurement(usual) + displacement

    def variables(self, state: Array) -> Array:
        usual, displacement = self._parts(state, 2)
        return self.solution.variables(usual) + displacement

    def stationary(self) -> Gaussian:
        mean, covariance = self.solution.stationary()
        return Gaussian(self.embed(mean), jnp.pad(covariance, (0, len(self.rest) - len(mean))))

    def taylor_expansions(self) -> object:
        return self.solution.taylor_expansions()

    def _parts(self, state: Array, output: int) -> tuple[Array, Array]:
        usual, displacements = jnp.split(state, [len(self.equations.steady_states)])
        return usual, _displaced(self.equations.structure)[output] @ displacements


@functools.lru_cache(maxsize=16)
def _displaced(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which displacement each of the next states, the observables and the variables gets."""
    following = [equation.expression for equation in structure.transitions]
    observed = list(map(symbols.current, structure.observables))
    lagged = following[: len(following) - len(structure.shocks)]
    displaced = list(dict.fromkeys(lagged + observed))
    return tuple(  # type: ignore[return-value]
        np.array([[row == column for column in displaced] for row in rows], dtype=float)
        for rows in (following, observed, map(symbols.current, structure.variables))
    )
