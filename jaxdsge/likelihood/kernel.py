"""The likelihood of one parameter vector and its gradient, as pure functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter, Filtered
from jaxdsge.filters.state_space import Space
from jaxdsge.likelihood.evaluation import CriterionKernel, Evaluation, Gradient
from jaxdsge.likelihood.gradient import NO_GRADIENT, placed
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.status import Status, first_problem


class Inputs(NamedTuple):
    """The arrays that all parameter vectors share. New ones of the same shape compile nothing."""

    observations: Array
    source: Any
    trend_origin: Any  # the time of the first row, on the clock of the observation trends
    key: Any = None  # the key's data, for a particle filter
    error_scales: Any = None  # periods x observables
    sharding: Sharding = Sharding()


class FilterRun(NamedTuple):
    evaluation: Evaluation
    solved: Any
    space: Space
    observations: Array  # without their trends
    filtered: Filtered


@dataclass(frozen=True)
class LikelihoodKernel(CriterionKernel):
    source: Source
    filter: Filter
    presample: int

    def __call__(self, theta: Array, inputs: Inputs, stream: Any = 0) -> Evaluation:
        return self.run(theta, inputs, stream).evaluation

    def run(self, theta: Array, inputs: Inputs, stream: Any = 0) -> FilterRun:
        return self.filter_solved(self.source.solve(theta, inputs.source), inputs, stream)

    def gradient(self, active: tuple[int, ...], theta: Array, inputs: Inputs) -> Gradient:
        """In reverse through the filter, since forward mode would repeat it for each parameter.

        A local solution is differentiated in reverse too. For a global one, reverse mode through
        the model's scalar equations takes several times as long to compile, and runs no faster.
        """
        if self.filter.is_random:
            raise Error(NO_GRADIENT)

        def solve(values: Array) -> Any:
            return self.source.solve(placed(values, active, theta), inputs.source)

        values = theta[np.array(active)]
        solution = solve if self.source.is_local else _in_forward_mode(solve, values)

        def value(values: Array) -> tuple[Array, tuple[Evaluation, Array]]:
            run = self.filter_solved(solution(values), inputs)
            return run.filtered.log_likelihood, (run.evaluation, run.filtered.contributions)

        gradient, (evaluation, terms) = jax.grad(value, has_aux=True)(values)
        ok = evaluation.status <= Status.COVARIANCE_CLIPPED
        return Gradient(evaluation, jnp.where(ok, gradient, 0.0), terms)

    def trends(self, solved: Any, inputs: Inputs, rows: np.ndarray) -> Array | None:
        """Rows x observables, if there are any. Rows count from 0, and go on after the data."""
        slopes = self.source.trend_slopes(solved)
        return None if slopes is None else jnp.outer(inputs.trend_origin + rows, slopes)

    def filter_solved(self, solved: Any, inputs: Inputs, stream: Any = 0) -> FilterRun:
        key = None
        if self.filter.is_random:
            key = jax.random.fold_in(jax.random.wrap_key_data(inputs.key), stream)
        space, status, bounds = self.source.build(solved, inputs.source)
        space = replace(space, sharding=inputs.sharding)
        if inputs.error_scales is not None:
            factors = inputs.error_scales[:, :, None] * space.measurement.factor
            space = replace(space, error_factors=factors)
        trends = self.trends(solved, inputs, np.arange(len(inputs.observations)))
        observations = inputs.observations if trends is None else inputs.observations - trends
        filtered = self.filter.run(space, observations, self.presample, key)
        status = first_problem(status, filtered.status)
        evaluation = Evaluation(
            jnp.where(status <= Status.COVARIANCE_CLIPPED, filtered.log_likelihood, -jnp.inf),
            status,
            jnp.stack([filtered.lowest, filtered.highest, *bounds]) if bounds else None,
            filtered.particles,
        )
        return FilterRun(evaluation, solved, space, observations, filtered)


def _in_forward_mode(function: Callable[[Array], Any], point: Array) -> Callable[[Array], Any]:
    """`function`, for this point alone, with its Jacobian worked out beforehand."""

    def parts(point: Array) -> tuple[Any, tuple]:
        both = eqx.partition(function(point), eqx.is_inexact_array)
        return both[0], both

    jacobian, (numbers, rest) = jax.jacfwd(parts, has_aux=True)(point)
    return lambda moved: eqx.combine(_linearised(numbers, jacobian, moved - point), rest)


@jax.custom_jvp
def _linearised(numbers: Any, jacobian: Any, step: Array) -> Any:
    """numbers + jacobian step, at a step of zero."""
    return numbers


@_linearised.defjvp
def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    numbers, jacobian, _ = primals
    return numbers, jax.tree.map(lambda part, by: part + by @ tangents[2], tangents[0], jacobian)
