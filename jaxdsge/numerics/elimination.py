"""Square linear systems, by Gaussian elimination with partial pivoting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.compiler.serial import one_at_a_time
from jaxdsge.backend.machine import machine

# Up to the first order the loop is written out, so that under vmap all runs along the batch.
# Beyond the second, LAPACK's blocks repay the cost of calling it. An accelerator never loops: its
# library factorises a whole batch in fewer kernels than one turn of the loop would launch.
_WRITTEN_OUT_UP_TO, _IN_A_LOOP_UP_TO = 4, 28


def eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """X with matrix X = right, and the pivots, whose product is the determinant but for its sign.

    Not for derivatives: `solve` and `inverse_and_log_determinant` have those.

    Args:
        matrix: n x n. If it is singular, X is not finite or a pivot is mere rounding.
        right: n x m.
    """
    order = len(matrix)
    if order == 0:
        return right, jnp.zeros(0)
    if order > (_WRITTEN_OUT_UP_TO if machine().is_accelerator else _IN_A_LOOP_UP_TO):
        return _by_library(matrix, right)
    written_out, width = order <= _WRITTEN_OUT_UP_TO, order + right.shape[1]
    rows = jnp.arange(order)

    def clear_column(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Gauss-Jordan: row k changes places with the pivot's row, and clears all the others."""
        table, pivots = state
        if written_out:
            chosen, row = jnp.asarray(k), table[k]
            for i in range(k + 1, order):
                larger = jnp.abs(table[i, k]) > jnp.abs(row[k])
                chosen, row = jnp.where(larger, i, chosen), jnp.where(larger, table[i], row)
            table = jnp.where(rows[:, None] == chosen, table[k], table)
            column, pivot = table[:, k], row[k]
        else:
            column = once(table[:, k])
            chosen = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
            row, pivot = once(table[chosen]), column[chosen]
            column = once(jnp.where(rows == chosen, column[k], column))
            table = lax.dynamic_update_index_in_dim(table, once(table[k]), chosen, 0)
        row = row / pivot
        table = jnp.where(rows[:, None] == k, row, table - column[:, None] * row)
        return table, jnp.where(rows == k, pivot, pivots)

    state = jnp.hstack([matrix, right]), jnp.zeros(order)
    if written_out:
        table, pivots = functools.reduce(lambda s, k: clear_column(k, s), range(order), state)
    else:
        padded = jnp.pad(state[0], ((0, 0), (0, in_lanes(width) - width)))
        table, pivots = lax.fori_loop(0, order, clear_column, (padded, state[1]))
    return table[:, order:width], pivots


def is_singular(matrix: Array, inverse: Array) -> Array:
    """Whether a matrix with this inverse is singular up to rounding, whatever its rows' units."""
    return ~(jnp.abs(inverse) * jnp.abs(matrix).max(axis=1) < 1e10).all()


def _by_library(matrix: Array, right: Array) -> tuple[Array, Array]:
    def solved(matrix: Array, right: Array) -> tuple[Array, Array]:
        factors = lu_factor(matrix)
        return lu_solve(factors, right), jnp.diag(factors[0])

    return one_at_a_time(solved)(matrix, right)


def solve(matrix: Array, right: Array) -> Array:
    """X with matrix X = right, for a vector or a matrix. Not finite if `matrix` is singular."""
    if right.ndim == 1:
        return solve(matrix, right[:, None])[:, 0]
    if len(matrix) <= _WRITTEN_OUT_UP_TO:
        return eliminate(matrix, right)[0]
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        lambda _, given: eliminate(fixed, given)[0],
        lambda _, given: eliminate(fixed.T, given)[0],
    )


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and the log of the determinant's magnitude."""
    inverse, pivots = eliminate(matrix, jnp.eye(len(matrix)))
    return inverse, jnp.log(jnp.abs(pivots)).sum()


@inverse_and_log_determinant.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverse, log_determinant = inverse_and_log_determinant(*primals)
    change = inverse @ tangents[0]
    return (inverse, log_determinant), (-(change @ inverse), jnp.trace(change))
