"""Cholesky factors for the inside of a hot loop: they and their derivatives call no LAPACK routine.

A row whose pivot is mere rounding beside its variance in `scale` depends on the rows before it,
and gets a zero column. The derivatives hold for changes that keep it dependent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.machine import machine
from jaxdsge.numerics.linalg import ROUNDING, matmul


def _eliminated(table: Array, scale: Array) -> Array:
    """L^-1 table, where the leading square of the table is L L'."""
    if machine().is_accelerator and len(table):
        return _by_outer_products(table, scale)
    order, width = table.shape
    positions = jnp.arange(in_lanes(width))

    def next_row(j: Array, done: Array) -> Array:
        row = padded[j] - once(lax.dynamic_index_in_dim(done, j, 1, False)) @ done
        zero = row[j] <= ROUNDING * scale[j]  # False for NaN, which must spread
        multiplier = once(jnp.where(zero, 0.0, lax.rsqrt(row[j])))
        row = jnp.where(positions >= j, row * multiplier, 0.0)
        return lax.dynamic_update_index_in_dim(done, row, j, 0)

    padded = jnp.pad(table, ((0, 0), (0, len(positions) - width)))
    return lax.fori_loop(0, order, next_row, jnp.zeros_like(padded))[:, :width]


def _by_outer_products(table: Array, scale: Array) -> Array:
    """The same without a loop, and with elementwise steps that an accelerator fuses.

    Its library's factorisation would not serve, since that fails on a dependent row.
    """
    rows = []
    for j, size in enumerate(scale):
        pivot = table[0, 0]
        row = table[0] * jnp.where(pivot <= ROUNDING * size, 0.0, lax.rsqrt(pivot))
        table = table[1:, 1:] - row[1 : len(table), None] * row[1:]
        rows.append(jnp.pad(row, (j, 0)))
    return jnp.stack(rows)


@jax.custom_jvp
def cholesky(covariance: Array, scale: Array) -> Array:
    """The lower L with L L' = covariance."""
    return _eliminated(covariance, scale).T


@jax.custom_jvp
def cholesky_and_inverse(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """L, and the inverse of its rows that have a pivot, with zeros for the others."""
    both = _eliminated(jnp.hstack([covariance, np.eye(len(covariance))]), scale)
    upper, inverse = jnp.split(both, 2, axis=1)
    return upper.T, once(inverse)


@cholesky_and_inverse.defjvp
def _both_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """With W the inverse and X = W dP W', dL is L times the lower half of X (Murray, 2016)."""
    factor, inverse = cholesky_and_inverse(*primals)
    order = len(factor)
    change = matmul(tangents[0], inverse.T)
    whitened, lower_half = matmul(inverse, change), np.tri(order) - np.eye(order) / 2
    return (factor, inverse), (
        change - matmul(factor, whitened * lower_half.T),
        -matmul(whitened * lower_half, inverse),
    )


@cholesky.defjvp
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factor, _), (change, _) = _both_jvp(primals, tangents)
    return factor, change
