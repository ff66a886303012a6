"""The criterion of a `Likelihood`: solve the model, build its state space, and run the filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.keys import as_key
from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter, Filtered
from jaxdsge.filters.sample_pattern import SamplePattern
from jaxdsge.filters.state_space import Space
from jaxdsge.likelihood.criterion import NO_GRADIENT, Criterion, Evaluation, Gradient, placed
from jaxdsge.likelihood.scales import Scales
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.status import Status, first_problem


class FilterRun(NamedTuple):
    evaluation: Evaluation
    space: Space
    observations: Array  # without their trends
    filtered: Filtered


class FilterCriterion(Criterion):
    """The log-likelihood: `source` turns the parameters into a space, which `filter` runs on."""

    source: Source = eqx.field(static=True)
    filter: Filter = eqx.field(static=True)
    presample: int = eqx.field(static=True)
    pattern: SamplePattern | None = eqx.field(static=True)
    shared: Any  # the source's arrays
    observations: Any
    trend_origin: Any  # the time of the first row, on the clock of the observation trends
    scales: Scales
    sharding: Sharding = Sharding()

    def __call__(self, theta: Array, key: Any = None) -> Evaluation:
        return self.run(self.source.solve(theta, self.shared), key).evaluation

    def gradient(self, active: tuple[int, ...], theta: Array) -> Gradient:
        """Differentiate the filter in reverse, since forward mode repeats it for each parameter.

        The solution is differentiated in the mode that its solver prefers.
        """
        if self.is_random:
            raise Error(NO_GRADIENT)

        def solve(values: Array) -> Any:
            return self.source.solve(placed(values, active, theta), self.shared)

        values = theta[np.array(active)]
        solution = solve if self.source.reverse_mode else _in_forward_mode(solve, values)

        def value(values: Array) -> tuple[Array, tuple[Evaluation, Array]]:
            run = self.run(solution(values))
            return run.filtered.log_likelihood, (run.evaluation, run.filtered.contributions)

        gradient, (evaluation, terms) = jax.grad(value, has_aux=True)(values)
        ok = evaluation.status <= Status.COVARIANCE_CLIPPED
        return Gradient(evaluation, jnp.where(ok, gradient, 0.0), terms[self.presample :])

    @property
    def is_random(self) -> bool:
        return self.filter.is_random

    @property
    def has_fixed_random_numbers(self) -> bool:
        return self.filter.has_fixed_random_numbers

    def run(self, solved: Any, key: Any = None) -> FilterRun:
        """Filter the data through what `source.solve` gave."""
        space, status, bounds = self.source.build(solved, self.shared)
        space = self.scales.applied_to(replace(space, sharding=self.sharding, pattern=self.pattern))
        trends = self.source.trends(solved, self.trend_origin + np.arange(len(self.observations)))
        observations = self.observations if trends is None else self.observations - trends
        key = as_key(key) if self.is_random else None
        filtered = self.filter.run(space, observations, self.presample, key)
        status = first_problem(status, filtered.status)
        evaluation = Evaluation(
            jnp.where(status <= Status.COVARIANCE_CLIPPED, filtered.log_likelihood, -jnp.inf),
            status,
            jnp.stack([filtered.lowest, filtered.highest, *bounds]) if bounds else None,
            filtered.particles,
        )
        return FilterRun(evaluation, space, observations, filtered)


def _in_forward_mode(function: Callable[[Array], Any], point: Array) -> Callable[[Array], Any]:
    """A stand-in for `function` that holds at this point alone, with its Jacobian precomputed.

    Reverse mode then passes through that Jacobian, and never through `function` itself.
    """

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
