"""Derivatives of a root by the implicit function theorem, never through the iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.linalg import row_sizes

Residual = Callable[[Array, Any], Array]
# (residual, root, arguments, change in the residual) -> the change in the root that causes it
TangentSolver = Callable[[Residual, Array, Any, Array], Array]


def _equilibrated(
    residual: Residual, root: Array, arguments: Any, change: Array
) -> tuple[Array, Array]:
    """The Jacobian and the change, with each equation divided by its largest slope."""
    jacobian = jax.jacfwd(residual)(root, arguments).reshape(change.size, root.size)
    size = row_sizes(lax.stop_gradient(jacobian))
    return jacobian / size[:, None], change.ravel() / size


def dense_tangent(residual: Residual, root: Array, arguments: Any, change: Array) -> Array:
    return jnp.linalg.solve(*_equilibrated(residual, root, arguments, change)).reshape(root.shape)


def least_squares_tangent(residual: Residual, root: Array, arguments: Any, change: Array) -> Array:
    """A `TangentSolver` for surplus equations, or for a singular Jacobian."""
    jacobian, change = _equilibrated(residual, root, arguments, change)
    return (jnp.linalg.pinv(jacobian, rtol=1e-12) @ change).reshape(root.shape)


def implicit_root(
    residual: Residual, root: Array, arguments: Any, tangent: TangentSolver = dense_tangent
) -> Array:
    """`root`, with the derivatives that `residual(root, arguments) = 0` implies.

    `residual` must close over no traced value. Unlike `lax.custom_root`, this traces nothing
    until a derivative is asked for, which keeps it out of the time to a first likelihood value.
    """
    return _attach(residual, tangent, lax.stop_gradient(root), arguments) if root.size else root


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(residual: Residual, tangent: TangentSolver, root: Array, arguments: Any) -> Array:
    return root


@_attach.defjvp
def _attach_jvp(
    residual: Residual, tangent: TangentSolver, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    root, arguments = _attach(residual, tangent, *primals), primals[1]
    _, change = jax.jvp(functools.partial(residual, root), (arguments,), (tangents[1],))
    return root, -tangent(residual, root, arguments, change)
