"""Sparse Jacobians from few directions (Curtis, Powell and Reid 1974)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def colours_of(pattern: np.ndarray) -> np.ndarray:
    """A colour for each input, from 0 up, such that no output holds two inputs of one colour."""
    colours = np.zeros(pattern.shape[1], dtype=int)
    taken = np.zeros(pattern.shape, dtype=bool)  # outputs x colours
    for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
        rows = pattern[:, column]
        colours[column] = np.argmin(taken[rows].any(axis=0))
        taken[rows, colours[column]] = True
    return colours


def with_sparse_jacobian(
    function: Callable[[Array], Array], point: Array, pattern: np.ndarray
) -> tuple[Array, Array]:
    """The value and the Jacobian, which is zero outside `pattern` (outputs x inputs).

    Inputs that share no output get one colour, and are moved together.
    """
    colours = colours_of(pattern)
    directions = 1.0 * (np.arange(colours.max(initial=0) + 1)[:, None] == colours)
    value, compressed = jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0)
    )(directions)
    return value, jnp.where(pattern, compressed.T @ directions, 0.0)
