"""A pruned solution, as the matrices from which its moments follow in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.numerics.linalg import apply, matmul


class Directional(NamedTuple):
    """A quadratic's change from x, for a step e along some directions.

    The change is e' (slopes + mixed x + e' curvature).
    """

    slopes: Array  # directions x outputs
    mixed: Array  # (directions x outputs) x leading entries
    curvature: Array  # directions x directions x outputs


class Quadratic(NamedTuple):
    """constant + slopes x, plus x' curvature[i] x in each of the last outputs.

    Only the leading entries of x have curvature, and each matrix of it is symmetric.
    """

    constant: Array
    slopes: Array  # outputs x entries
    curvature: Array  # last outputs x leading entries x leading entries

    def half_slopes(self, x: Array) -> Array:
        """curvature[i] x, which is half of what the curvature adds to the slopes at x."""
        rows, size, _ = self.curvature.shape
        return apply(self.curvature.reshape(rows * size, size), x[:size]).reshape(rows, size)

    def times(self, matrix: Array) -> Array:
        """curvature[i] @ matrix, for each output i that has curvature."""
        rows, size, _ = self.curvature.shape
        return matmul(self.curvature.reshape(rows * size, size), matrix).reshape(rows, size, -1)

    def along(self, directions: Array) -> Directional:
        """The change along the columns of `directions`. All the outputs must have curvature."""
        leading = directions[: self.curvature.shape[1]]
        mixed = jnp.einsum("ja,ijk->aik", leading, self.curvature)
        return Directional(
            matmul(self.slopes, directions).T,
            2 * mixed.reshape(-1, len(leading)),
            jnp.einsum("aik,kb->bai", mixed, leading),
        )

    def value(self, x: Array) -> Array:
        half = self.half_slopes(x)
        return added_to_last(self.constant + apply(self.slopes, x), apply(half, x[: half.shape[1]]))

    def slopes_at(self, x: Array) -> Array:
        return added_to_last(self.slopes, 2 * self.half_slopes(x))


class Polynomial(NamedTuple):
    """A quadratic plus, at third order, cubic[i] applied thrice to x in each of the last outputs.

    The tensors are symmetric. They take no more outputs and entries than the curvature does.
    """

    quadratic: Quadratic
    cubic: Array | None = None  # last outputs x leading entries, three times

    def to_second_order(self, x: Array) -> Quadratic:
        """The Taylor expansion around x."""
        if self.cubic is None:
            return self.quadratic
        (constant, slopes, curvature), (rows, size, _, _) = self.quadratic, self.cubic.shape
        matrices = apply(self.cubic.reshape(-1, size), x[:size]).reshape(rows, size, size)
        vectors = matrices @ x[:size]
        return Quadratic(
            added_to_last(constant, vectors @ x[:size]),
            added_to_last(slopes, -3 * vectors),
            added_to_last(curvature, 3 * matrices),
        )

    def cubic_along(self, factor: Array) -> Array:
        """Entry [i, a, b] is cubic[i] applied to column a of the factor, and twice to column b."""
        assert self.cubic is not None
        rows, size, _, _ = self.cubic.shape
        leading = factor[:size, :size]
        squares = once(leading[:, None] * leading).reshape(size * size, size)
        twice = matmul(self.cubic.reshape(rows * size, -1), squares).reshape(rows, size, size)
        mirrored = once(twice.swapaxes(1, 2)).reshape(-1, size)
        return matmul(mirrored, leading).reshape(twice.shape).swapaxes(1, 2)


def added_to_last(whole: Array, part: Array) -> Array:
    """`whole` with `part` added to its last rows, and to the leading entries of its other axes."""
    rows, *entries = np.subtract(whole.shape, part.shape)
    return whole + jnp.pad(part, [(rows, 0), *((0, lacking) for lacking in entries)])


class PrunedSystem(NamedTuple):
    """A transition without its additive shocks, and a measurement without its errors.

    Their x is the gap of the state's `kept` entries from `centre`. The other entries are always
    zero: they are the higher-order parts of states that follow linear laws, as shocks do.
    """

    centre: Array  # of the whole state
    kept: np.ndarray
    transition: Polynomial
    measurement: Polynomial

    @property
    def is_quadratic(self) -> bool:
        return self.measurement.cubic is None

    def gap(self, state: Array) -> Array:
        return (state - self.centre)[self.kept]

    @property
    def embedding(self) -> np.ndarray:
        """The state is centre + embedding x."""
        return np.eye(len(self.centre))[:, self.kept]
