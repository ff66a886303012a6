"""Cholesky factors of covariances that may be singular. They call no LAPACK routine.

A row whose pivot is mere rounding beside its variance in `scale` depends on the rows before it,
and gets a zero column. The derivatives hold for changes that keep it dependent.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.backend.machine import machine
from jaxdsge.numerics.linalg import (
    INDEFINITE,
    ROUNDING,
    WRITTEN_OUT_ORDER,
    lower_triangle,
    transposable,
)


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
    """`_eliminated` without a loop, and with elementwise steps that an accelerator fuses.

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
    """The lower L with L L' = covariance. Its leading rows alone give L's leading columns."""
    return _eliminated(covariance, scale).T


@jax.custom_jvp
def cholesky_and_inverse(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """L, and the inverse of its rows that have a pivot, with zeros for the others."""
    both = _eliminated(jnp.hstack([covariance, np.eye(len(covariance))]), scale)
    upper, inverse = jnp.split(both, [covariance.shape[1]], axis=1)
    return upper.T, once(inverse)


@cholesky_and_inverse.defjvp
def _both_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """With W the inverse and X = W dP W', dL is L times the lower half of X (Murray, 2016)."""
    factor, inverse = cholesky_and_inverse(*primals)
    order = len(inverse)
    change = transposable(inverse, tangents[0]).T
    whitened, lower_half = transposable(inverse, change[:order]), np.tri(order) - np.eye(order) / 2
    return (factor, inverse), (
        change - transposable(factor, whitened * lower_half.T),
        -(whitened * lower_half) @ inverse,
    )


@cholesky.defjvp
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factor, _), (change, _) = _both_jvp(primals, tangents)
    return factor, change


@jax.custom_jvp
def slope_only(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    # Not zeros_like: under vmap the value must be batched as its derivative is. XLA folds this.
    return lax.select(jnp.zeros(jnp.shape(value), dtype=bool), value, jnp.zeros_like(value))


slope_only.defjvp(lambda primals, tangents: (slope_only(*primals), tangents[0]))


def inverse_root(pivot: Array, size: Array) -> Array:
    """1 / sqrt(pivot), or 0 if the pivot is mere rounding beside the variance `size`."""
    zero = pivot <= ROUNDING * size  # False for NaN, which must spread
    return jnp.where(zero, 0.0, lax.rsqrt(jnp.where(zero, 1.0, pivot)))


def semidefinite_cholesky(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """A lower factor with a zero column for each dependent direction, and whether it was clipped.

    `scale` holds the variances that `covariance` was computed from: they set the size of its
    rounding errors. A negative pivot also gives a zero column; a clearly negative one is flagged.

    A dependent row can begin to covary with later ones as a parameter moves. Its own column cannot
    show that, so its zeros above the diagonal carry the derivative.

    A small matrix is written out entry by entry, and a larger one goes to `cholesky`. So do the
    derivatives of all but the smallest, which would take long to compile entry by entry.
    """
    if len(covariance) > WRITTEN_OUT_ORDER:
        return _as_matrix(covariance, scale)
    is_tiny = len(covariance) <= WRITTEN_OUT_ORDER // 2
    return (_by_entry if is_tiny else _by_entry_with_matrix_slopes)(covariance, scale)


def _clipped(pivot: Array, size: Array) -> Array:
    return pivot < -INDEFINITE * size


def _as_matrix(covariance: Array, scale: Array) -> tuple[Array, Array]:
    factor = cholesky(covariance, scale)
    negative = _clipped(jnp.diag(covariance) - jnp.sum(factor**2, axis=1), scale)
    # A clipped row is not dependent, so its zeros above the diagonal have no slopes.
    above = negative[:, None] & ~np.tri(len(covariance), dtype=bool)
    return jnp.where(above, 0.0, factor), negative.any()


def _by_entry(covariance: Array, scale: Array) -> tuple[Array, Array]:
    order = len(covariance)
    given, flag, dependent = lower_triangle(covariance), jnp.asarray(False), list[Array]()
    rows: list[list[Any]] = [[] for _ in range(order)]
    for j, size in enumerate(unstack(scale)):
        column = [
            given[max(i, j)][min(i, j)] - sum(a * b for a, b in zip(row, rows[j], strict=True))
            for i, row in enumerate(rows)
        ]
        multiplier = inverse_root(column[j], size)
        for i, row in enumerate(rows):
            entry = column[i] * multiplier
            row.append(once(entry) if i >= j else slope_only(entry * dependent[i]))
        dependent.append((multiplier == 0) & ~_clipped(column[j], size))
        flag |= _clipped(column[j], size)
    return stack([entry for row in rows for entry in row], (order, order)), flag


_by_entry_with_matrix_slopes = jax.custom_jvp(_by_entry)
_by_entry_with_matrix_slopes.defjvp(lambda *given: jax.jvp(_as_matrix, *given))
