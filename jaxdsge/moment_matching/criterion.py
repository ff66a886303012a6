"""The limited-information likelihood of one parameter vector, as a pure function."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.likelihood.criterion import Criterion, Evaluation, Gradient, placed
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.status import Status, first_problem, unless


class Predicted(NamedTuple):
    statistics: Array
    status: Any = Status.OK.value
    visited: Any = None  # the states' least and greatest, if there are paths
    memory: Any = 0.0  # how much of their start the paths keep after burn-in


class Prediction(abc.ABC):
    """How a solution gives the statistics. Hashable, since it decides which code is compiled."""

    @abc.abstractmethod
    def __call__(self, dynamics: Dynamics, shared: Any) -> Predicted: ...


class MatchCriterion(Criterion):
    source: ModelSource = eqx.field(static=True)
    prediction: Prediction = eqx.field(static=True)
    shared: ModelInputs
    prediction_arrays: Any
    target: Array
    root: Array  # triangular, of the weighting matrix

    def __call__(self, theta: Array, key: Any = None) -> Evaluation:
        return self.run(theta)[1]

    def run(self, theta: Array) -> tuple[Array, Evaluation]:
        """The model's statistics, and the normal log density of the data's around them."""
        dynamics = self.source.solve(theta, self.shared)
        statistics, status, visited, memory = self.prediction(dynamics, self.prediction_arrays)
        gaps = self.root @ (self.target - statistics)
        value = jnp.sum(jnp.log(jnp.diag(self.root)) - (gaps**2 + np.log(2 * np.pi)) / 2)
        finite = unless(jnp.isfinite(value), Status.UNDEFINED_MOMENTS)
        status, bounds = first_problem(dynamics.status, status, finite), dynamics.region.bounds()
        return statistics, Evaluation(
            jnp.where(status == 0, value, -jnp.inf),
            status,
            jnp.stack([*visited, *bounds]) if bounds else None,
            persistence=jnp.asarray(memory),
        )

    def gradient(self, active: tuple[int, ...], theta: Array) -> Gradient:
        """In place of contributions, it holds what `unpacked` reads. So one compilation serves."""

        def predicted(values: Array) -> tuple[Array, tuple[Array, Evaluation]]:
            both = self.run(placed(values, active, theta))
            return both[0], both

        slopes, (statistics, evaluation) = jax.jacfwd(predicted, has_aux=True)(
            theta[np.array(active)]
        )
        gradient = self.root @ (self.target - statistics) @ self.root @ slopes
        packed = jnp.column_stack([statistics, slopes]).ravel()
        return Gradient(evaluation, jnp.where(evaluation.status == 0, gradient, 0.0), packed)


def unpacked(contributions: np.ndarray, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of them: the model's statistics, and their Jacobian."""
    table = contributions.reshape(len(contributions), -1, parameters + 1)
    return table[..., 0], table[..., 1:]


run = jax.jit(MatchCriterion.run)


def expansions_of(dynamics: Dynamics, series: Sequence[str]) -> tuple[Expansion, Expansion]:
    """Of the transition and of these variables: for a global solution, the linear ones."""
    expansions = dynamics.taylor_expansions()
    places = np.array(list(map(dynamics.equations.structure.variables.index, series)))
    return expansions.transition, jax.tree.map(lambda term: term[places], expansions.variables)


def noise_factor(dynamics: Dynamics, series: Sequence[str]) -> Array:
    """Series x measurement errors. Only the observables have any."""
    observables = dynamics.equations.structure.observables
    chosen = np.array(
        [[name == observable for observable in observables] for name in series], dtype=float
    )
    return chosen @ dynamics.equations.noise_factor
