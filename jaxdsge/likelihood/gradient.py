"""Make JAX differentiate a criterion by its kernel's own gradient."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsge.backend.lowering.stacking import stack
from jaxdsge.likelihood.evaluation import CriterionKernel, Evaluation, Gradient

NO_GRADIENT = (
    "A particle filter's likelihood has no usable gradient: resampling makes it jump as the "
    "parameters move. Use a Gaussian filter, such as jd.CentralDifferenceKalman(), or a method "
    "that needs no gradient: jd.CMAES() or jd.ParallelMH()."
)


def placed(values: Array, positions: tuple[int, ...], theta: Array) -> Array:
    """`theta` with these values at these positions."""
    given = dict(zip(positions, values, strict=True))
    return stack([given.get(i, entry) for i, entry in enumerate(theta)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled_gradient(
    kernel: CriterionKernel, active: tuple[int, ...], theta: Array, inputs: Any
) -> Gradient:
    return kernel.gradient(active, theta, inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def differentiable(
    kernel: CriterionKernel, active: tuple[int, ...], theta: Array, inputs: Any
) -> Evaluation:
    """The kernel, for a vector in which only the `active` entries can have derivatives."""
    return _with_gradient(kernel, active, theta, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_gradient(kernel: CriterionKernel, active: tuple, theta: Array, inputs: Any) -> Evaluation:
    return kernel(theta, inputs)


@_with_gradient.defjvp
def _with_gradient_jvp(
    kernel: CriterionKernel, active: tuple, primals: tuple, tangents: tuple
) -> Any:
    theta, inputs = primals
    evaluation, gradient, _ = compiled_gradient(kernel, active, theta, inputs)
    rest = jax.tree.map(jax.custom_derivatives.zero_from_primal, evaluation)
    return evaluation, rest._replace(value=gradient @ tangents[0][np.array(active)])
