"""A pruned solution, as the matrices from which its moments follow in closed form."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.numerics.linalg import apply, row_major_matmul


class Cubic(NamedTuple):
    """The third-order terms tensor[i] applied thrice to u, plus u' mixed[i] c."""

    tensor: Array  # rows x u x u x u, symmetric
    mixed: Array  # rows x u x c
    by_pairs: Array  # (rows x u) x pairs: the tensor's last two axes, on `pair_products`

    @classmethod
    def of(cls, tensor: Array, mixed: Array) -> "Cubic":
        rows, size = tensor.shape[:2]
        shifts, first = np.indices((size // 2 + 1, size)).reshape(2, -1)
        counts = np.where((shifts == 0) | (2 * shifts == size), 1, 2)
        by_pairs = tensor.reshape(rows * size, size**2)[:, first * size + (first + shifts) % size]
        return cls(tensor, mixed, by_pairs * counts)

    def twice(self, u: Array) -> Array:
        """Entry [i, a, j] is tensor[i, a] applied twice to column j of `u`."""
        return row_major_matmul(self.by_pairs, pair_products(u)).reshape(
            *self.tensor.shape[:2], u.shape[1]
        )


def pair_products(rows: Array) -> Array:
    """Each row times each of the next half of the rows, in a circle: every pair, with no gather."""
    size, circle = len(rows), once(jnp.vstack([rows, rows]))
    return jnp.vstack([rows * circle[shift : shift + size] for shift in range(size // 2 + 1)])


class Local(NamedTuple):
    """A polynomial at a point x, and on the lines through it.

    Along direction d it is value + t slopes d + t^2 squares + t^3 (the cubic term applied to d).
    """

    value: Array
    slopes: Array  # outputs x entries
    squares: Array  # curved outputs x directions
    u: Array  # u x directions
    twice: Array | None  # `Cubic.twice` of those


class Directional(NamedTuple):
    """The terms of a polynomial's change from x, for a step e along some directions.

    The change is e' (slopes + e' (curvature + e' cubic)). The last axis of each is the outputs'.
    """

    slopes: Array
    curvature: Array
    cubic: Array | None


def _rates(terms: Directional, step: Array) -> tuple[Array, Array]:
    """Directions x outputs: the change's mean slopes on the way to the step, and its last ones."""
    mean = last = terms.slopes
    if terms.cubic is not None:
        twice = once(jnp.tensordot(jnp.outer(step, step), terms.cubic, 2))
        mean, last = mean + twice, last + 3 * twice
    bent = once(_weighted_sum(terms.curvature, step))
    return mean + bent, last + 2 * bent


def _weighted_sum(rows: Array, weights: Array) -> Array:
    # Written out, since XLA is slow to sum over so short an axis.
    return sum(map(operator.mul, rows, weights), jnp.zeros(rows.shape[1:]))


@jax.custom_jvp
def change(terms: Directional, step: Array) -> Array:
    """The change for this step. Its Jacobian costs no more than it does."""
    return _weighted_sum(_rates(terms, step)[0], step)


@functools.partial(change.defjvp, symbolic_zeros=True)
def _change_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    step, (mean, last) = primals[1], _rates(*primals)
    value = _weighted_sum(mean, step)
    moved = jnp.zeros_like(value)
    if not isinstance(tangents[1], SymbolicZero):
        moved += _weighted_sum(once(last), tangents[1])
    for term in jax.tree.leaves(tangents[0]):
        if not isinstance(term, SymbolicZero):
            moved += functools.reduce(_weighted_sum, [step] * (term.ndim - 1), term)
    return value, moved


class Polynomial(NamedTuple):
    """constant + slopes z, plus u' second[i] u and any cubic terms in the last outputs.

    Here z = `combinations` @ x, or else x itself. Its leading entries are u, and the next are c.

    Attributes:
        apart: Whether the cubic terms have outputs of their own, after those of the quadratic ones.
    """

    constant: Array
    slopes: Array  # outputs x z
    second: Array  # rows x u x u, symmetric
    cubic: Cubic | None = None
    apart: bool = False
    combinations: Array | None = None

    def arguments(self, columns: Array) -> Array:
        """z for each column. Columns that end early give only its leading entries."""
        if self.combinations is None:
            return columns
        ending = self.combinations.shape[1] - len(columns)
        return row_major_matmul(
            self.combinations[: len(self.combinations) - ending, : len(columns)], columns
        )

    @property
    def first_order_entries(self) -> int:
        """How many leading entries of x make up u."""
        if self.combinations is None:
            return self.second.shape[1]
        return self.second.shape[1] + self.combinations.shape[1] - len(self.combinations)

    def value(self, x: Array) -> Array:
        """`around(x).value`, in products that stay large under vmap."""
        z, (rows, size, _) = self.arguments(x[:, None])[:, 0], self.second.shape
        u = z[:size]
        values = apply(self.second.reshape(rows, size**2), jnp.outer(u, u).ravel())
        if self.cubic is not None:
            c, twice = z[size:][: self.cubic.mixed.shape[2]], self.cubic.twice(u[:, None])
            values = self._joined(values, (twice[..., 0] + self.cubic.mixed @ c) @ u)
        return added_to_last(self.constant + apply(self.slopes, z), values)

    def around(self, x: Array, directions: Array | None = None) -> Local:
        """The polynomial at x, and along the columns of `directions`, which are values of x.

        Without cubic terms, they may end after the `first_order_entries`.
        """
        z, size = self.arguments(x[:, None]), self.second.shape[1]
        used = size + (0 if self.cubic is None else self.cubic.mixed.shape[2])
        # The point goes through the same matrix products as the directions, as their last column.
        columns = z[:used]
        if directions is not None:
            columns = once(jnp.hstack([self.arguments(directions)[:used], columns]))
        u, c = columns[:size], columns[size:]
        half, twice = times(self.second, u), None
        squares, slopes = jnp.sum(half * u, axis=1), 2 * half[..., -1]
        values = squares[:, -1]
        if self.cubic is not None:
            twice, mixed, at = self.cubic.twice(u), times(self.cubic.mixed, c), u[:, -1]
            on_c = jnp.sum(self.cubic.mixed * at[:, None], axis=1)
            on_u = 3 * twice[..., -1] + mixed[..., -1]
            values = self._joined(values, jnp.sum((twice[..., -1] + mixed[..., -1]) * at, axis=1))
            slopes = self._joined(slopes, jnp.hstack([on_u, on_c]))
            squares = self._joined(squares, jnp.sum(3 * twice * at[:, None] + mixed * u, axis=1))
            twice = twice[..., :-1]
        slopes = once(added_to_last(self.slopes, slopes))
        return Local(
            added_to_last(self.constant + apply(self.slopes, z[:, 0]), values),
            slopes if self.combinations is None else row_major_matmul(slopes, self.combinations),
            squares[:, :-1],
            u[:, :-1],
            twice,
        )

    def curvature(self, x: Array) -> Array:
        """Half the second derivatives at x, of the curved outputs by the leading entries of z."""
        if self.cubic is None:
            return self.second
        size, (tensor, mixed, _) = self.second.shape[1], self.cubic
        added = (0, mixed.shape[2])
        mixed = jnp.pad(mixed, ((0, 0), added, (size, 0))) / 2
        moved = 3 * tensor @ self.arguments(x[:, None])[:size, 0]
        return self._joined(self.second, added_to_last(mixed + mixed.swapaxes(1, 2), moved))

    def _joined(self, quadratic: Array, cubic: Array) -> Array:
        """The curved outputs' rows, from what the two kinds of terms give."""
        whole = jnp.pad(cubic, [(len(cubic) * self.apart, 0), *[(0, 0)] * (cubic.ndim - 1)])
        return whole + jnp.pad(
            quadratic, [(0, n) for n in np.subtract(whole.shape, quadratic.shape)]
        )

    def along(self, directions: Array) -> "Restriction":
        """The change along columns that move no higher part of x. All outputs must be curved."""
        z = self.arguments(directions)
        (rows, size, _), count = self.second.shape, z.shape[1]
        u = z[:size]
        by_u = 2 * jnp.einsum("ja,ijk->aik", u, self.second)
        curvature = jnp.einsum("aik,kb->bai", by_u, u) / 2
        if self.cubic is None:
            fixed = Directional(row_major_matmul(self.slopes, z).T, curvature, None)
            return Restriction(self, fixed, by_u.reshape(count * rows, size), None)
        by_c = jnp.einsum("ja,ijk->aik", u, self.cubic.mixed)
        by_pairs = jnp.einsum("ja,ijp->aip", u, self.cubic.by_pairs.reshape(rows, size, -1))
        slopes = jnp.concatenate([by_u, by_c, 3 * by_pairs], axis=2).reshape(count * rows, -1)
        bending = jnp.einsum("ja,kb,ijkl->abil", u, u, self.cubic.tensor)
        fixed = Directional(
            row_major_matmul(self.slopes, z).T, curvature, jnp.einsum("abil,lc->cabi", bending, u)
        )
        return Restriction(self, fixed, slopes, 3 * bending.reshape(-1, size))


class Restriction(NamedTuple):
    """A polynomial along fixed directions, as a function of the point from which they start."""

    polynomial: Polynomial
    at_zero: Directional
    slopes: Array  # (directions x outputs) x (u, and for a cubic c and the pairs of u)
    curvature: Array | None  # (directions x directions x outputs) x u

    def at(self, x: Array) -> Directional:
        (slopes, curvature, cubic), size = self.at_zero, self.polynomial.second.shape[1]
        z = self.polynomial.arguments(x[:, None])
        terms = z[:size]
        if self.curvature is not None:
            curvature += row_major_matmul(self.curvature, terms).reshape(curvature.shape)
            pairs = pair_products(terms)
            terms = jnp.vstack([z[: self.slopes.shape[1] - len(pairs)], pairs])
        slopes += row_major_matmul(self.slopes, terms).reshape(slopes.shape)
        return Directional(slopes, curvature, cubic)


def times(matrices: Array, right: Array) -> Array:
    """matrices[i] @ right for each i, as one product."""
    count, rows, size = matrices.shape
    return row_major_matmul(matrices.reshape(count * rows, size), right).reshape(
        count, rows, right.shape[1]
    )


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

    def folded(self) -> tuple[Polynomial, Polynomial]:
        """The transition and the measurement with z, which is all that they read, as the state."""
        moving = self.transition
        both = moving.arguments(jnp.column_stack([moving.constant, moving.slopes]))
        moving = moving._replace(constant=both[:, 0], slopes=both[:, 1:], combinations=None)
        return moving, self.measurement._replace(combinations=None)
