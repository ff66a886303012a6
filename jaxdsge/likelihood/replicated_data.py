"""Data sets like a likelihood's own, drawn from its model."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.scales import Scales
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.numerics.probability.distributions import from_normal

# The wide and the diffuse start only express ignorance. In their place, this many periods are
# simulated from the steady state.
_RUN_IN = 200


def replicated_data(
    specification: Specification, solved: Any, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Simulate `count` data sets, with the gaps and the scales of the likelihood's own.

    The result is data sets x periods x observables, in the filter's units.
    """
    source, sample, run_in = specification.source, specification.sample, 0
    init, periods = specification.init, len(sample.data)
    if isinstance(init, str) and init in ("wide", "diffuse"):
        source, run_in = replace(source, init="steady_state"), _RUN_IN  # type: ignore[type-var]
    shapes = [
        (count, specification.state_size),
        (run_in + periods, count, len(source.distributions)),
    ]
    normals = [generator.standard_normal(shape) for shape in shapes]
    scales = sample.scales.in_rows(np.maximum(np.arange(-run_in, periods), -1))
    data = _simulated.on_host(source, solved, specification.shared, scales, *normals)
    data = data[run_in:].swapaxes(0, 1)
    trends = source.trends(solved, sample.trend_origin + np.arange(periods))
    data = data if trends is None else data + np.asarray(trends)
    return np.where(sample.data.isna().to_numpy(), np.nan, data)


@functools.partial(jit_when_hot, static_argnums=0)
def _simulated(
    source: Source, solved: Any, shared: Any, scales: Scales, starts: Array, normals: Array
) -> Array:
    space = scales.applied_to(source.build(solved, shared).space)
    initial, shocks = SquareRootGaussian.of(space.initial), len(source.shock_names)

    def through(equation: StochasticEquation, states: Array, normals: Array) -> Array:
        noise = from_normal(equation.distributions, normals) @ equation.factor.T
        return jax.vmap(equation.function)(states, noise)

    def step(states: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        period, drawn = row
        states = through(space.transition_into(period), states, drawn[:, :shocks])
        return states, through(space.measurement_in(period), states, drawn[:, shocks:])

    first = initial.mean + starts[:, : len(initial.mean)] @ initial.factor.T
    return lax.scan(step, first, (jnp.arange(len(normals)), normals))[1]
