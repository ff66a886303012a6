"""Linear algebra that stays fast under vmap: written out when small, in whole arrays when not."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.stacking import stack, unstack

# Up to this order, arithmetic on single entries beats a call to a matrix routine.
WRITTEN_OUT_ORDER = 8
# A pivot this small beside its variance is what rounding leaves of an exact zero.
ROUNDING = 1e-13
# A negative pivot beyond this share of its variance is not rounding.
INDEFINITE = 1e-9
# A^(2^30) has vanished for every root below 1 - 4e-8.
_MAX_DOUBLINGS = 30
_BALANCING_SWEEPS = 10

# A symmetric matrix as single numbers: entry [i][j] for j <= i.
Triangle = list[list[Any]]


def lower_triangle(matrix: Array) -> Triangle:
    order, flat = len(matrix), unstack(matrix)
    return [flat[i * order : i * order + i + 1] for i in range(order)]


def symmetric(triangle: Triangle) -> Array:
    order = len(triangle)
    flat = [triangle[max(i, j)][min(i, j)] for i in range(order) for j in range(order)]
    return stack(flat, (order, order))


def diagonal(matrix: Array) -> Array:
    if len(matrix) > WRITTEN_OUT_ORDER:
        return jnp.diag(matrix)
    return stack([row[-1] for row in lower_triangle(matrix)])


def matmul(left: Array, right: Array) -> Array:
    """left @ right. A short inner dimension is written out, so that the compiler can fuse it."""
    if 0 < len(right) <= WRITTEN_OUT_ORDER // 2:
        terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
        return sum(terms[1:], terms[0])
    return left @ right


def transposable(left: Array, tangent: Array) -> Array:
    """left @ tangent, written so that its transpose has a left factor that is stored by rows.

    On a CPU, XLA hands a product with any other to a routine that is several times as slow.
    """
    return jnp.tensordot(once(left.T), tangent, (0, 0))


@jax.custom_jvp
def row_major_matmul(left: Array, right: Array) -> Array:
    """`matmul` with a `transposable` derivative, for a loop whose gradient is wanted."""
    return matmul(left, right)


@functools.partial(row_major_matmul.defjvp, symbolic_zeros=True)
def _row_major_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (left, right), terms = primals, []
    if not isinstance(tangents[0], SymbolicZero):
        terms.append(tangents[0] @ right)
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(transposable(left, tangents[1]))
    return row_major_matmul(left, right), sum(terms[1:], terms[0])


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, by `matmul`."""
    return matmul(matrix, vector[:, None])[:, 0]


def times_each(tensor: Array, matrix: Array, axes: int) -> Array:
    """Multiply each of the last `axes` axes by `matrix` from the right.

    This is a product with a Kronecker power, which is never formed.
    """
    if tensor.ndim == 2 and axes == 1:
        return matmul(tensor, matrix)
    for _ in range(axes):
        tensor = jnp.tensordot(tensor, matrix, (tensor.ndim - axes, 0))
    return tensor


def times_powers(rows: Array, matrix: Array, count: int) -> Array:
    """rows @ matrix^k for each k below `count`, along a new first axis, in log2(count) steps."""
    stacked, wanted = rows, count * len(rows)
    while len(stacked) < wanted:
        stacked = jnp.vstack([stacked, stacked[: wanted - len(stacked)] @ matrix])
        matrix = matrix @ matrix
    return stacked[:wanted].reshape(count, *rows.shape)


def solve_stein(
    left: Array, right: Array, constant: Array, mirrored: bool = False, left_axes: int = 1
) -> Array:
    """X = left X (right x ... x right) + constant, with a `right` for each axis after the first.

    It is solved by doubling, and is NaN unless the series converges. `mirrored` says that `right`
    is the transpose of `left`, which saves work. With two `left_axes`, `left` takes the second too.
    """
    axes = constant.ndim - left_axes

    def term(a: Array, x: Array, b: Array) -> Array:
        x = matmul(a, x.reshape(len(x), -1)).reshape(x.shape)
        if left_axes == 2:
            x = jnp.einsum("jk,ik...->ij...", a, x)
        return times_each(x, b, axes)

    def doubling(a: Array, b: Array) -> Callable[[Any, Array], Array]:
        def unfinished(state: tuple) -> Array:
            _, a, b, count = state
            size = _largest(a) ** left_axes * _largest(b) ** axes
            return (size > 1e-18) & (count < _MAX_DOUBLINGS)

        def double(state: tuple) -> tuple:
            x, a, b, count = state
            squared = matmul(a, a)
            other = squared.T if mirrored else matmul(b, b)
            return x + term(a, x, b), squared, other, count + 1

        def run(_: Any, constant: Array) -> Array:
            x, _, _, count = lax.while_loop(unfinished, double, (constant, a, b, 0))
            return jnp.where(count < _MAX_DOUBLINGS, x, jnp.nan)

        return run

    if constant.size == 0:
        return constant
    return lax.custom_linear_solve(
        lambda x: x - term(left, x, right),
        constant,
        doubling(left, right),
        doubling(left.T, right.T),
    )


def solve_lyapunov(transition: Array, innovation_covariance: Array) -> Array:
    """The stationary covariance of a first-order autoregression. NaN if there is none."""
    covariance = solve_stein(transition, transition.T, innovation_covariance, mirrored=True)
    return (covariance + covariance.T) / 2


def row_sizes(matrix: Array) -> Array:
    """Each row's largest magnitude, or 1 for a row of zeros: what to divide an equation by."""
    rows, width = len(matrix), 2 * WRITTEN_OUT_ORDER
    if width < matrix.shape[1] <= width**2:  # XLA's own reduction takes several times as long.
        blocks = jnp.pad(jnp.abs(matrix), ((0, 0), (0, -matrix.shape[1] % width)))
        blocks = blocks.reshape(rows, blocks.shape[1] // width, width)
        matrix = once(functools.reduce(lax.max, jnp.unstack(blocks, axis=1)))
    if 0 < matrix.shape[1] <= width:
        size = functools.reduce(lax.max, jnp.unstack(jnp.abs(matrix), axis=1))
    else:
        size = jnp.max(jnp.abs(matrix), axis=1, initial=0.0)
    return jnp.where(size == 0, 1.0, size)


def balancing(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and columns that make the entries alike, whatever their units.

    They even out the logarithms of the nonzero entries. Scaling by the largest entries would not
    do: it cannot see a variable that is tiny in every equation.
    """
    present = jnp.isfinite(matrix) & (matrix != 0)
    logs = jnp.log(jnp.where(present, jnp.abs(matrix), 1.0))

    def mean(values: Array, axis: int) -> Array:
        return jnp.sum(values * present, axis) / jnp.maximum(present.sum(axis), 1)

    def sweep(_: Any, columns: Array) -> Array:
        return mean(logs - mean(logs - columns, 1)[:, None], 0)

    columns = jnp.exp(-lax.fori_loop(0, _BALANCING_SWEEPS, sweep, jnp.zeros(matrix.shape[1])))
    return 1 / row_sizes(matrix * columns), columns


def balanced_inverse(matrix: Array) -> Array:
    """A pseudo-inverse whose rank does not depend on the units."""
    rows, columns = balancing(lax.stop_gradient(matrix))
    return columns[:, None] * jnp.linalg.pinv(rows[:, None] * matrix * columns, rtol=1e-12) * rows


def _largest(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix))
