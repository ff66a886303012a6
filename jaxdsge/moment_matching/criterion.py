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
    """The model's statistics at one parameter vector."""

    statistics: Array
    status: Any = Status.OK.value
    visited: Any = None  # the states' lowest and highest values, if there are simulated paths
    persistence: Any = 0.0  # how much of their start the paths keep after burn-in


class Prediction(abc.ABC):
    """How a solution gives the statistics. It is hashable, as it decides what is compiled."""

    @abc.abstractmethod
    def __call__(self, dynamics: Dynamics, shared: Any) -> Predicted:
        """The statistics of this solution. `shared` holds any arrays, such as fixed draws."""


class MatchCriterion(Criterion):
    """log N(target; m(theta), W^-1), for the model's statistics m and the weighting matrix W."""

    source: ModelSource = eqx.field(static=True)
    prediction: Prediction = eqx.field(static=True)
    shared: ModelInputs
    prediction_arrays: Any
    target: Array  # the data's statistics
    root: Array  # triangular, with root' root = W

    def __call__(self, theta: Array, key: Any = None) -> Evaluation:
        return self.run(theta)[1]

    def run(self, theta: Array) -> tuple[Array, Evaluation]:
        """The model's statistics, and the normal log density of the data's around them."""
        dynamics = self.source.solve(theta, self.shared)
        statistics, status, visited, persistence = self.prediction(dynamics, self.prediction_arrays)
        gaps = self.root @ (self.target - statistics)
        value = jnp.sum(jnp.log(jnp.diag(self.root)) - (gaps**2 + np.log(2 * np.pi)) / 2)
        finite = unless(jnp.isfinite(value), Status.UNDEFINED_MOMENTS)
        status, bounds = first_problem(dynamics.status, status, finite), dynamics.region.bounds()
        return statistics, Evaluation(
            jnp.where(status == 0, value, -jnp.inf),
            status,
            jnp.stack([*visited, *bounds]) if bounds else None,
            persistence=jnp.asarray(persistence),
        )

    def gradient(self, active: tuple[int, ...], theta: Array) -> Gradient:
        """The gradient, whose contributions are the model's statistics and their Jacobian.

        Standard errors need those, and so one compilation serves both. `statistics_and_jacobians`
        unpacks them.
        """

        def predicted(values: Array) -> tuple[Array, tuple[Array, Evaluation]]:
            both = self.run(placed(values, active, theta))
            return both[0], both

        slopes, (statistics, evaluation) = jax.jacfwd(predicted, has_aux=True)(
            theta[np.array(active)]
        )
        gradient = self.root @ (self.target - statistics) @ self.root @ slopes
        packed = jnp.column_stack([statistics, slopes]).ravel()
        return Gradient(evaluation, jnp.where(evaluation.status == 0, gradient, 0.0), packed)


def statistics_and_jacobians(
    contributions: np.ndarray, parameters: int
) -> tuple[np.ndarray, np.ndarray]:
    """The model's statistics and their Jacobian, from each row of gradients' contributions."""
    table = contributions.reshape(len(contributions), -1, parameters + 1)
    return table[..., 0], table[..., 1:]


run = jax.jit(MatchCriterion.run)


def expansions_of(dynamics: Dynamics, series: Sequence[str]) -> tuple[Expansion, Expansion]:
    """The Taylor expansions of the transition and of these variables.

    For a global solution they are the linear ones.
    """
    expansions = dynamics.taylor_expansions()
    places = np.array(list(map(dynamics.equations.structure.variables.index, series)))
    return expansions.transition, jax.tree.map(lambda term: term[places], expansions.variables)


def noise_factor(dynamics: Dynamics, series: Sequence[str]) -> Array:
    """The series' loadings on standardised measurement errors. Only observables have any."""
    observables = dynamics.equations.structure.observables
    chosen = np.array(
        [[name == observable for observable in observables] for name in series], dtype=float
    )
    return chosen @ dynamics.equations.noise_factor
