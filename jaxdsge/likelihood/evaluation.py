"""The likelihood of one parameter vector, as a pure function."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.traces import storable
from jaxdsge.filters.filter import Filter, Filtered
from jaxdsge.filters.state_space import Space
from jaxdsge.likelihood.source import Source
from jaxdsge.status import Status, first_problem


class Inputs(NamedTuple):
    """The arrays that all parameter vectors share. New ones of the same shape compile nothing."""

    observations: Array
    source: Any
    key: Any = None  # the key's data, for a particle filter


@storable
class Evaluation(NamedTuple):
    """Arrays of JAX or, from a batch, of NumPy."""

    value: Any
    status: Any
    # Four rows by grid state: the filtered mean's extremes, then the bounds. Empty without a grid.
    ranges: Any
    # Two rows by period: the effective sample, and the undefined share. Empty without particles.
    # For moment conditions, one column: how much of their start the simulations keep.
    health: Any


class FilterRun(NamedTuple):
    evaluation: Evaluation
    solved: Any
    space: Space
    filtered: Filtered


@dataclass(frozen=True)
class LikelihoodKernel:
    """Everything that decides which code is compiled."""

    source: Source
    filter: Filter
    presample: int

    def __call__(self, row: Array, inputs: Inputs) -> Evaluation:
        return self.run(row, inputs).evaluation

    def run(self, row: Array, inputs: Inputs) -> FilterRun:
        """`row` holds the parameters; then, for a particle filter, which random stream to use."""
        key = None
        if self.filter.is_random:
            row, stream = row[:-1], row[-1].astype(jnp.uint32)
            key = jax.random.fold_in(jax.random.wrap_key_data(inputs.key), stream)
        return self.filter_solved(self.source.solve(row, inputs.source), inputs, key)

    def filter_solved(self, solved: Any, inputs: Inputs, key: Array | None) -> FilterRun:
        space, status, bounds = self.source.build(solved, inputs.source)
        filtered = self.filter.run(space, inputs.observations, self.presample, key)
        status = first_problem(status, filtered.status)
        evaluation = Evaluation(
            jnp.where(status <= Status.COVARIANCE_CLIPPED, filtered.log_likelihood, -jnp.inf),
            status,
            jnp.stack([filtered.lowest, filtered.highest, *bounds])
            if bounds
            else jnp.zeros((4, 0)),
            jnp.stack(filtered.health) if filtered.health else jnp.zeros((2, 0)),
        )
        return FilterRun(evaluation, solved, space, filtered)


evaluate = jax.jit(LikelihoodKernel.__call__, static_argnums=0)
