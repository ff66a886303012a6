"""The gradient of the likelihood: forward through the solution, and in reverse through the filter.

Reverse mode through a model's scalar equations takes several times as long to compile, and is no
faster to run. Forward mode through the filter would repeat it for each parameter.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.stacking import stack
from jaxdsge.errors import Error
from jaxdsge.likelihood.evaluation import Evaluation, Inputs, LikelihoodKernel
from jaxdsge.likelihood.source import ModelSource
from jaxdsge.solvers.projection.reduction.reduced_model import reduced
from jaxdsge.solvers.projection.solver import Projection
from jaxdsge.status import Status

NO_GRADIENT = (
    "A particle filter's likelihood has no usable gradient: resampling makes it jump as the "
    "parameters move. Use a Gaussian filter, such as jd.CentralDifferenceKalman(), or a method "
    "that needs no gradient: jd.CMAES() or jd.ParallelMH()."
)


class Gradient(NamedTuple):
    evaluation: Evaluation
    gradient: Array  # zero for a failed vector, whose NaNs must not reach those of others
    contributions: Array


def placed(values: Array, positions: tuple[int, ...], row: Array) -> Array:
    """The row with these values at these positions. Any further values go at its end."""
    given = dict(zip(positions, values, strict=False))
    return stack([*(given.get(i, own) for i, own in enumerate(row)), *values[len(positions) :]])


def slope(
    kernel: LikelihoodKernel, active: tuple[int, ...], row: Array, inputs: Inputs
) -> Gradient:
    """The derivatives by the `active` entries of the row."""
    if not isinstance(kernel, LikelihoodKernel):  # Another criterion's kernel has its own way.
        return kernel.slope(active, row, inputs)
    if kernel.filter.is_random:
        raise Error(NO_GRADIENT)

    def solve(values: Array) -> tuple[Any, tuple]:
        theta = placed(values, active, row)
        parts = eqx.partition(kernel.source.solve(theta, inputs.source), eqx.is_inexact_array)
        return parts[0], parts

    slopes, (numbers, rest) = jax.jacfwd(solve, has_aux=True)(row[np.array(active)])

    def value(step: Array) -> tuple[Array, tuple[Evaluation, Array]]:
        run = kernel.filter_solved(eqx.combine(_sloped(numbers, slopes, step), rest), inputs, None)
        return run.filtered.log_likelihood, (run.evaluation, run.filtered.contributions)

    gradient, (evaluation, terms) = jax.grad(value, has_aux=True)(jnp.zeros(len(active)))
    ok = evaluation.status <= Status.COVARIANCE_CLIPPED
    return Gradient(evaluation, jnp.where(ok, gradient, 0.0), terms)


@jax.custom_jvp
def _sloped(numbers: Any, slopes: Any, step: Array) -> Any:
    """numbers + slopes step, at a step of zero."""
    return numbers


@_sloped.defjvp
def _sloped_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    numbers, slopes, _ = primals
    return numbers, jax.tree.map(lambda own, by: own + by @ tangents[2], tangents[0], slopes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def differentiable(
    kernel: LikelihoodKernel, active: tuple[int, ...], row: Array, inputs: Inputs
) -> Evaluation:
    """The kernel, for a row in which only the `active` entries can have derivatives."""
    return _with_slope(kernel, active, row, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slope(kernel: LikelihoodKernel, active: tuple, row: Array, inputs: Inputs) -> Evaluation:
    return kernel(row, inputs)


@_with_slope.defjvp
def _with_slope_jvp(
    kernel: LikelihoodKernel, active: tuple, primals: tuple, tangents: tuple
) -> Any:
    (row, inputs), source = primals, kernel.source
    is_global = isinstance(source, ModelSource) and isinstance(source.solver, Projection)
    if is_global and reduced(source.structure).is_constrained:  # type: ignore[attr-defined]
        row = _only_once(row)
    evaluation, gradient, _ = compiled_gradient(kernel, active, row, inputs)
    rest = jax.tree.map(jax.custom_derivatives.zero_from_primal, evaluation)
    return evaluation, rest._replace(value=gradient @ tangents[0][np.array(active)])


@jax.custom_jvp
def _only_once(row: Array) -> Array:
    """In second derivatives of the filter's loop, JAX loses the rule for the pointwise roots."""
    return row


@_only_once.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise Error(
        "The likelihood of a global solution with constraints has a gradient, but no jax.hessian. "
        "Take differences of gradients, as the standard errors of jd.maximize do."
    )


compiled_gradient = jax.jit(slope, static_argnums=(0, 1))
