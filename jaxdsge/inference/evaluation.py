"""The likelihood of one parameter vector, as a pure function."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter, Filtered
from jaxdsge.filters.state_space import Space
from jaxdsge.inference.source import ModelSource, Source
from jaxdsge.status import Status, first_problem


class Inputs(NamedTuple):
    """The arrays that all parameter vectors share. New ones of the same shape compile nothing."""

    observations: Array
    source: Any
    key: Array | None = None  # the key's data, for a particle filter


class Evaluation(NamedTuple):
    value: Array
    status: Array
    # Four rows by grid state: the filtered mean's extremes, then the bounds. Empty without a grid.
    ranges: Array
    # Two rows by period: the effective sample, and the undefined share. Empty without particles.
    health: Array


class Run(NamedTuple):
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

    def run(self, row: Array, inputs: Inputs) -> Run:
        """`row` holds the parameters; then, for a particle filter, which random stream to use."""
        key = None
        if self.filter._is_random:
            row = _without_derivative(row)
            row, stream = row[:-1], row[-1].astype(jnp.uint32)
            key = jax.random.fold_in(jax.random.wrap_key_data(inputs.key), stream)
        solved = self.source.solve(row, inputs.source)
        space, status, bounds = self.source.build(solved, inputs.source)
        filtered = self.filter._run(space, inputs.observations, self.presample, key)
        status = first_problem(status, filtered.status)
        evaluation = Evaluation(
            jnp.where(status <= Status.COVARIANCE_CLIPPED, filtered.log_likelihood, -jnp.inf),
            status,
            jnp.stack([filtered.lowest, filtered.highest, *bounds])
            if bounds
            else jnp.zeros((4, 0)),
            jnp.stack(filtered.health) if filtered.health else jnp.zeros((2, 0)),
        )
        return Run(evaluation, solved, space, filtered)


@jax.custom_jvp
def _without_derivative(row: Array) -> Array:
    return row


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise Error(NO_GRADIENT)


NO_GRADIENT = (
    "A particle filter's likelihood has no usable gradient: resampling makes it jump as the "
    "parameters move. Use a Gaussian filter, such as jd.CentralDifferenceKalman(), or a method that "
    "needs no gradient: jd.CMAES() or jd.ParallelMH()."
)


@functools.partial(jax.jit, static_argnums=0)
def evaluate(kernel: LikelihoodKernel, row: Array, inputs: Inputs) -> Evaluation:
    # A user's functions may hold traced values, which a custom derivative cannot follow.
    return (
        _guarded(kernel, row, inputs)
        if isinstance(kernel.source, ModelSource)
        else kernel(row, inputs)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(kernel: LikelihoodKernel, row: Array, inputs: Inputs) -> Evaluation:
    return _traced_once(kernel, row, inputs)


_traced_once = jax.jit(LikelihoodKernel.__call__, static_argnums=0)


@_guarded.defjvp
def _guarded_jvp(kernel: LikelihoodKernel, primals: tuple, tangents: tuple) -> tuple:
    """A failed vector's derivatives are zero, so that its NaNs cannot reach those of others."""
    row, inputs = primals

    def value(row: Array) -> tuple[Array, Evaluation]:
        evaluation = _traced_once(kernel, row, inputs)
        return evaluation.value, evaluation

    _, slope, evaluation = jax.linearize(value, row, has_aux=True)
    ok = evaluation.status <= Status.COVARIANCE_CLIPPED
    change = jnp.where(ok, slope(jnp.where(ok, tangents[0], 0.0)), 0.0)
    rest = jax.tree.map(jax.custom_derivatives.zero_from_primal, evaluation)
    return evaluation, rest._replace(value=change)
