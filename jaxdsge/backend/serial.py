"""LAPACK, one matrix at a time, since a large batch can hang it: see `batching.chunk_for`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

# Below this order, a batch of parameter vectors is too little work to be shared out.
_SERIAL_FROM = 17


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap on a CPU, a loop. It cannot be differentiated in reverse."""
    is_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if is_cpu else function


def solve_serially(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve` for a vector, with all its derivatives."""
    if len(matrix) < _SERIAL_FROM:
        return jnp.linalg.solve(matrix, right)
    factors = one_at_a_time(lambda a: lu_factor(a))(lax.stop_gradient(matrix))

    def solver(transposed: int) -> Callable[[Any, Array], Array]:
        solve = one_at_a_time(lambda factors, vector: lu_solve(factors, vector, transposed))
        return lambda _, vector: solve(factors, vector)

    return lax.custom_linear_solve(lambda vector: matrix @ vector, right, solver(0), solver(1))
