"""Square roots of covariance matrices, found without forming the covariance."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.numerics.cholesky import inverse_root, slope_only
from jaxdsge.numerics.linalg import WRITTEN_OUT_ORDER, lower_triangle

_WRITTEN_OUT_ENTRIES = 48


def triangular(columns: Array, scale: Array) -> Array:
    """The lower L with L L' = columns columns', and a zero column for each dependent row.

    A row is dependent if what is new in it is mere rounding beside its variance in `scale`.
    Householder's method would point such a column anywhere, and the filter's value would then jump
    with the rounding. Modified Gram-Schmidt is as accurate, and can skip the row.
    """
    if columns.size > _WRITTEN_OUT_ENTRIES:
        return _in_a_loop(columns, lax.stop_gradient(scale))
    order, flat = len(columns), unstack(columns)
    rows = [flat[i * columns.shape[1] : (i + 1) * columns.shape[1]] for i in range(order)]
    result: list[list] = [[0.0] * order for _ in range(order)]
    for j, size in enumerate(unstack(scale)):
        dots = {
            i: sum(a * b for a, b in zip(rows[i], rows[j], strict=True)) for i in range(j, order)
        }
        inverse = inverse_root(jnp.asarray(dots[j], dtype=float), size)
        for i, dot in dots.items():
            result[i][j] = dot * inverse
        # As in `semidefinite_cholesky`, a dependent row's zeros above the diagonal have slopes.
        for i in range(j):
            dot = sum(a * b for a, b in zip(rows[i], rows[j], strict=True))
            result[i][j] = slope_only(dot * inverse * (result[i][i] == 0))
        for i in range(j + 1, order):
            share = result[i][j] * inverse
            rows[i] = [a - share * b for a, b in zip(rows[i], rows[j], strict=True)]
    return stack([entry for row in result for entry in row], (order, order))


@jax.custom_jvp
def _in_a_loop(columns: Array, scale: Array) -> Array:
    """`triangular` for a matrix too large to write out."""
    positions = jnp.arange(len(columns))

    def next_column(rest: Array, j: Array) -> tuple[Array, Array]:
        row = once(rest[j])
        dots = rest @ row
        inverse = inverse_root(dots[j], scale[j])
        column = once(jnp.where(positions >= j, dots * inverse, 0.0))
        return rest - (column * inverse)[:, None] * row, column

    width = columns.shape[1]
    padded = jnp.pad(columns, ((0, 0), (0, in_lanes(width) - width)))
    return lax.scan(next_column, padded, positions)[1].T


@_in_a_loop.defjvp
def _in_a_loop_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """With columns = L Q', the change is d(columns) Q, rotated until it is triangular again."""
    lower = _in_a_loop(*primals)
    kept, invertible = _invertible(lower)
    inverse = solve_triangular(invertible, jnp.eye(len(lower)), lower=True) * kept[:, None]
    change = tangents[0] @ (inverse @ primals[0]).T
    above = jnp.triu(inverse @ change, 1)
    return lower, change - lower @ (above - above.T)


def _invertible(lower: Array) -> tuple[Array, Array]:
    """Which rows have a pivot, and the factor with a 1 in place of each zero pivot."""
    kept = jnp.diag(lower) != 0
    return kept, lower + jnp.diag(1.0 * ~kept)


def standardised(lower: Array, gaps: Array) -> Array:
    """x with lower x = gaps, in the rows that have a pivot. The other entries are zero."""
    if gaps.ndim == 1 and len(lower) <= WRITTEN_OUT_ORDER:
        result: list[Array] = []
        for (*before, pivot), gap in zip(lower_triangle(lower), unstack(gaps), strict=True):
            new = gap - sum(a * b for a, b in zip(before, result, strict=True))
            result.append(jnp.where(pivot == 0, 0.0, new / jnp.where(pivot == 0, 1.0, pivot)))
        return stack(result)
    kept, invertible = _invertible(lower)
    return (solve_triangular(invertible, gaps, lower=True).T * kept).T
