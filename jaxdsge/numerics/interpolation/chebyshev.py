"""Chebyshev polynomials in several variables: fitting them on a grid, and evaluating them."""

import functools
import math
import operator
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.numerics.interpolation.frame import Frame

# Up to this many coefficients, the sum is written out and fuses with its neighbours.
WRITTEN_OUT_TERMS = 150
# Up to this many points, fitting is a dense product even if most of the matrix is zero.
_DENSE_FIT = 200
# What rounding leaves of a zero in the inverse of the basis matrix.
_ZERO = 1e-11


@dataclass(frozen=True, eq=False)
class Grid:
    """Points in [-1, 1]^d, and as many basis polynomials; or fewer, fitted by least squares."""

    points: np.ndarray  # points x dimension, sorted
    degrees: np.ndarray  # polynomials x dimension

    def __len__(self) -> int:
        return len(self.points)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The basis at the points, which turns coefficients into values."""
        return self.basis_at(self.points)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The matrix that turns values at the points into coefficients."""
        return np.linalg.inv(self.matrix) if self.interpolates else np.linalg.pinv(self.matrix)

    @property
    def interpolates(self) -> bool:
        return len(self.points) == len(self.degrees)

    @functools.cached_property
    def _sparse_inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The rows, columns and values of the nonzero entries of `inverse`, if they are few.

        On a sparse grid, most coefficients depend on few points.
        """
        present = np.abs(self.inverse) > _ZERO
        if len(self) <= _DENSE_FIT or present.mean() > 0.05:
            return None
        rows, columns = np.nonzero(present)
        return rows, columns, self.inverse[present]

    def fit(self, values: Array) -> Array:
        """The coefficients of the polynomial with these values: points x outputs."""
        if self._sparse_inverse is None:
            return self.inverse @ values
        rows, columns, entries = self._sparse_inverse
        terms = entries[:, None] * values[columns]
        return jax.ops.segment_sum(terms, rows, len(self.degrees), indices_are_sorted=True)

    @functools.cached_property
    def _derivative_terms(self) -> tuple[np.ndarray, ...]:
        """The target, axis, source and weight of each term of `derivatives`.

        T_n' = 2n (T_(n-1) + T_(n-3) + ...), with half the weight on T_0.
        """
        row_of = {degrees.tobytes(): row for row, degrees in enumerate(self.degrees)}
        terms = []
        for source, axis in zip(*np.nonzero(self.degrees), strict=True):
            lowered, degree = self.degrees[source].copy(), self.degrees[source, axis]
            for lowered[axis] in range(degree - 1, -1, -2):
                weight = degree * (2 if lowered[axis] else 1)
                terms.append((row_of[lowered.tobytes()], axis, source, weight))
        return tuple(np.array(terms, dtype=int).reshape(-1, 4).T)

    def derivatives(self, coefficients: Array) -> Array:
        """The coefficients of the slopes in the unit box: polynomials x axes x outputs."""
        rows, axes, sources, weights = self._derivative_terms
        empty = jnp.zeros((*self.degrees.shape, coefficients.shape[1]))
        return empty.at[rows, axes].add(weights[:, None] * coefficients[sources])

    def in_box(self, lower: Array, upper: Array) -> Array:
        return (lower + upper) / 2 + (upper - lower) / 2 * self.points

    def basis_at(self, points: np.ndarray) -> np.ndarray:
        """The basis, as points x polynomials, at points of the unit box that are not traced."""
        result = np.ones((len(points), len(self.degrees)))
        for angle, degree in zip(np.arccos(points).T, self.degrees.T, strict=True):
            result[:, degree > 0] *= np.cos(np.outer(angle, degree[degree > 0]))
        return result


def _products(degrees: np.ndarray, point: Array, edge: float | None) -> Array:
    """The polynomials with these degrees. The point's coordinates, and the result's, come first."""
    # Each polynomial has only a few factors that are not 1; gather those alone.
    most_factors = (degrees > 0).sum(axis=1).max()
    if not most_factors:
        return jnp.ones((len(degrees), *point.shape[1:]))
    table = jnp.concatenate([jnp.ones_like(point), *_polynomials(point, degrees.max(), edge)])
    axes = np.argsort(-degrees, axis=1, kind="stable")[:, :most_factors]
    rows = np.take_along_axis(degrees, axes, axis=1) * len(point) + axes
    return functools.reduce(operator.mul, (table[factor] for factor in rows.T))


@dataclass(frozen=True)
class _Factors:
    """Each polynomial as a factor in the axes that stay, times one in the axes that move."""

    staying: np.ndarray  # the degrees of each polynomial's first factor
    moving: np.ndarray  # those of the distinct second factors
    of_polynomial: np.ndarray  # which second factor each polynomial has
    members: list[np.ndarray]  # second factors x their polynomials, in blocks of equal width


@functools.lru_cache(maxsize=32)
def _factors(grid: Grid, moving: tuple[bool, ...]) -> _Factors:
    """Split the grid's polynomials between the `moving` axes and the others."""
    mask = np.array(moving, dtype=bool)
    distinct, group, sizes = np.unique(
        grid.degrees * mask, axis=0, return_inverse=True, return_counts=True
    )
    order = np.argsort(sizes, kind="stable")
    members = [
        np.array([np.flatnonzero(group == g) for g in order if sizes[g] == size])
        for size in np.unique(sizes)
    ]
    return _Factors(grid.degrees * ~mask, distinct[order], np.argsort(order)[group], members)


def _polynomials(x: Array, highest: int, edge: float | None) -> list[Array]:
    """T_1(x) to T_highest(x), each continued as a straight line beyond `edge`, if there is one.

    T_(m+n) = 2 T_m T_n - T_|m-n| has shorter chains of dependence than the usual recurrence.
    """
    if edge is not None:
        inside = jnp.where(jnp.abs(x) > edge, edge * jnp.sign(x), x)
        beyond = (x - inside) * inside / edge
        # At either edge, the slope of T_n over T_n is this, with the sign of x.
        ends = (np.polynomial.Chebyshev.basis(n) for n in range(1, highest + 1))
        pairs = zip(_polynomials(inside, highest, None), ends, strict=False)
        return [value * (1 + float(end.deriv()(edge) / end(edge)) * beyond) for value, end in pairs]
    values = [x]
    for degree in range(2, highest + 1):
        half = degree // 2
        values.append(2 * values[half - 1] * values[degree - half - 1] - (x if degree % 2 else 1))
    return values


def _tables(grid: Grid, edge: float | None, unit: list[Array]) -> list[list[Array]]:
    """For each axis, the polynomials in one variable at that entry of a point of the unit box."""
    highest = grid.degrees.max(axis=0)
    return [_polynomials(x, degree, edge) for x, degree in zip(unit, highest, strict=True)]


def _terms(degrees: np.ndarray, tables: list[list[Array]]) -> list[Array | float]:
    return [
        math.prod((tables[i][row[i] - 1] for i in np.flatnonzero(row)), start=1.0)
        for row in degrees
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _written_out(
    grid: Grid, edge: float | None, unit: list[Array], columns: list[list[Array]], matrix: Array
) -> list[Array]:
    """The polynomials' values. Their coefficients are given both one by one and as a matrix."""
    terms = _terms(grid.degrees, _tables(grid, edge, unit))
    return [once(sum(map(operator.mul, column, terms))) for column in columns]


@functools.partial(_written_out.defjvp, symbolic_zeros=True)
def _written_out_jvp(grid: Grid, edge: float | None, primals: tuple, tangents: tuple) -> tuple:
    """A slope for each axis, and one product for the matrix. Reverse mode then keeps few arrays."""
    (unit, columns, _), (moves, _, change) = primals, tangents
    tables, changes = _tables(grid, edge, unit), [jnp.zeros(())] * len(columns)
    if not isinstance(change, SymbolicZero):
        changes = unstack(_products(grid.degrees, stack(unit), edge) @ change)
    for axis, (x, move) in enumerate(zip(unit, moves, strict=True)):
        rows = np.flatnonzero(grid.degrees[:, axis])
        if rows.size and not isinstance(move, SymbolicZero):
            along = functools.partial(_polynomials, highest=len(tables[axis]), edge=edge)
            slopes = jax.jvp(along, (x,), (jnp.ones_like(x),))[1]
            terms = _terms(grid.degrees[rows], [*tables[:axis], slopes, *tables[axis + 1 :]])
            for i, column in enumerate(columns):
                slope = sum(column[row] * term for row, term in zip(rows, terms, strict=True))
                changes[i] += once(slope) * move
    return _written_out(grid, edge, *primals), changes


class Interpolant(eqx.Module):
    """A vector-valued polynomial on a box, or in the unit coordinates of a `frame`.

    Its arrays are split into single numbers once, here, and not at each call inside a filter's
    loop. Beyond `edge` times the box, if there is one, each factor goes on as a straight line.
    """

    grid: Grid = eqx.field(static=True)
    edge: float | None = eqx.field(static=True)
    centre: list[Array]
    inverse_radius: list[Array]
    coefficients: Array
    columns: list[list[Array]] | None  # the same, if the sum is written out
    frame: Frame | None

    def __init__(
        self,
        grid: Grid,
        lower: Array,
        upper: Array,
        coefficients: Array,
        edge: float | None = None,
        frame: Frame | None = None,
    ):
        self.grid, self.edge, self.frame = grid, edge, frame
        self.centre = unstack((lower + upper) / 2)
        self.inverse_radius = unstack(2 / (upper - lower))
        written_out = coefficients.size <= WRITTEN_OUT_TERMS
        self.coefficients = coefficients
        self.columns = list(map(unstack, coefficients.T)) if written_out else None

    def __call__(self, point: Array) -> Array:
        if self.columns is None:
            return self.basis(point) @ self.coefficients
        unit = self._in_unit_box(point)
        return stack(_written_out(self.grid, self.edge, unit, self.columns, self.coefficients))

    def basis(self, point: Array) -> Array:
        if len(self.grid.degrees) <= WRITTEN_OUT_TERMS and self.frame is None:
            return stack(self._terms(point))
        return _products(self.grid.degrees, self._scaled(point), self.edge)

    def basis_along(self, coordinates: list[Array]) -> Array:
        """The polynomials on a first axis, given each coordinate as a matrix of one shape."""
        return jnp.stack(jax.vmap(jax.vmap(lambda point: self._terms(stack(point))))(coordinates))

    def at_nodes(self, points: Array, moving: tuple[bool, ...]) -> Array:
        """The values at many points that differ only in the `moving` axes.

        The sum over the other axes is taken once, which leaves a polynomial with far fewer terms.
        """
        if self.columns is not None or not any(moving):
            return jax.vmap(lambda point: self(point))(points)
        factors, scaled = _factors(self.grid, moving), self._scaled(points)
        staying = _products(factors.staying, scaled[0], self.edge)
        collapsed = [
            jnp.einsum("mt,mtn->mn", staying[block], self.coefficients[block])
            for block in factors.members
        ]
        return (jnp.concatenate(collapsed).T @ _products(factors.moving, scaled.T, self.edge)).T

    def mean_basis(
        self, points: Array, weights: np.ndarray | Array, moving: tuple[bool, ...]
    ) -> Array:
        """The weighted sum of the basis over points that differ only in the `moving` axes."""
        if not moving:
            return jnp.ones(1)
        factors, scaled = _factors(self.grid, moving), self._scaled(points)
        means = _products(factors.moving, scaled.T, self.edge) @ weights
        return _products(factors.staying, scaled[0], self.edge) * means[factors.of_polynomial]

    def _scaled(self, points: Array) -> Array:
        if self.frame is not None:
            return self.frame.to_unit(points)
        return (points - stack(self.centre)) * stack(self.inverse_radius)

    def _in_unit_box(self, point: Array) -> list[Array]:
        if self.frame is not None:
            return unstack(self.frame.to_unit(point))
        axes = zip(unstack(point), self.centre, self.inverse_radius, strict=True)
        return [(value - centre) * inverse_radius for value, centre, inverse_radius in axes]

    def _terms(self, point: Array) -> list[Array | float]:
        return _terms(self.grid.degrees, _tables(self.grid, self.edge, self._in_unit_box(point)))
