"""A pruned second-order system, as the matrices from which its moments follow in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.numerics.linalg import apply, matmul


class Directional(NamedTuple):
    """What a step e along some directions adds at x: e' (slopes + mixed x + e' curvature)."""

    slopes: Array  # directions x outputs
    mixed: Array  # the same, flattened, x leading entries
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
        """curvature[i] matrix."""
        rows, size, _ = self.curvature.shape
        return matmul(self.curvature.reshape(rows * size, size), matrix).reshape(rows, size, -1)

    def along(self, directions: Array) -> Directional:
        """For a direction in each column. All the outputs must have curvature."""
        leading = directions[: self.curvature.shape[1]]
        mixed = jnp.einsum("ja,ijk->aik", leading, self.curvature)
        return Directional(
            matmul(self.slopes, directions).T,
            2 * mixed.reshape(-1, len(leading)),
            jnp.einsum("aik,kb->bai", mixed, leading),
        )

    def value(self, x: Array) -> Array:
        half = self.half_slopes(x)
        curved = jnp.pad(apply(half, x[: half.shape[1]]), (len(self.constant) - len(half), 0))
        return self.constant + apply(self.slopes, x) + curved

    def slopes_at(self, x: Array) -> Array:
        half = self.half_slopes(x)
        rows, columns = np.subtract(self.slopes.shape, half.shape)
        return self.slopes + jnp.pad(2 * half, ((rows, 0), (0, columns)))


class PrunedSystem(NamedTuple):
    """A transition without its additive shocks, and a measurement without its errors.

    Their x is the gap of the state's `kept` entries from `centre`. The other entries are always
    zero: they are the second-order parts of states that follow linear laws, as shocks do.
    """

    centre: Array  # of the whole state
    kept: np.ndarray
    transition: Quadratic
    measurement: Quadratic

    def gap(self, state: Array) -> Array:
        return (state - self.centre)[self.kept]

    @property
    def embedding(self) -> np.ndarray:
        """The state is centre + embedding x."""
        return np.eye(len(self.centre))[:, self.kept]
