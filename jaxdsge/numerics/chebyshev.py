"""Chebyshev interpolation on Smolyak's sparse grid of nested Gauss-Lobatto points."""

import functools
import itertools
import math
import operator
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.numerics.linalg import stack
from jaxdsge.numerics.multi_index import smolyak_levels

# Up to this many coefficients, the sum is written out and fuses with its neighbours.
_WRITTEN_OUT_TERMS = 150


@dataclass(frozen=True, eq=False)
class Grid:
    """Points in [-1, 1]^d, and as many basis polynomials."""

    points: np.ndarray  # points x dimension, sorted
    degrees: np.ndarray  # polynomials x dimension

    def __len__(self) -> int:
        return len(self.points)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The basis at the points: coefficients to values."""
        return self.basis_at(self.points)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """Values at the points to coefficients."""
        return np.linalg.inv(self.matrix)

    def in_box(self, lower: Array, upper: Array) -> Array:
        return (lower + upper) / 2 + (upper - lower) / 2 * self.points

    def basis_at(self, points: np.ndarray) -> np.ndarray:
        """Points x polynomials, for points of the unit box that are known in advance."""
        result = np.ones((len(points), len(self)))
        for angle, degree in zip(np.arccos(points).T, self.degrees.T, strict=True):
            result[:, degree > 0] *= np.cos(np.outer(angle, degree[degree > 0]))
        return result

    def basis(self, point: Array) -> Array:
        table = jnp.stack([jnp.ones_like(point), *_polynomials(point, self.degrees.max())])
        # Each polynomial has only a few factors that are not 1; gather those alone.
        most_factors = (self.degrees > 0).sum(axis=1).max()
        axes = np.argsort(-self.degrees, axis=1, kind="stable")[:, :most_factors]
        degrees = np.take_along_axis(self.degrees, axes, axis=1)
        factors = (table[degrees[:, k], axes[:, k]] for k in range(most_factors))
        return functools.reduce(operator.mul, factors)


def smolyak_size(dimension: int, level: int) -> int:
    """The number of points, without building them."""
    by_excess = [1] + [0] * (level - 1)
    new_points = [1] + [len(_new_degrees(own)) for own in range(2, level + 1)]
    for _ in range(dimension):
        by_excess = [
            sum(by_excess[total - own] * new_points[own] for own in range(total + 1))
            for total in range(level)
        ]
    return sum(by_excess)


@functools.cache
def smolyak_grid(dimension: int, level: int) -> Grid:
    points = np.zeros((smolyak_size(dimension, level), dimension))
    degrees = np.zeros(points.shape, dtype=int)
    row = 0
    for raised in smolyak_levels(dimension, level):
        novelties = (zip(_new_points(own), _new_degrees(own), strict=True) for _, own in raised)
        for combination in itertools.product(*novelties):
            for (axis, _), (point, degree) in zip(raised, combination, strict=True):
                points[row, axis], degrees[row, axis] = point, degree
            row += 1
    return Grid(points[np.lexsort(points.T[::-1])] if dimension else points, degrees)


def _new_degrees(level: int) -> range:
    return range(1, 3) if level == 2 else range(2 ** (level - 2) + 1, 2 ** (level - 1) + 1)


def _new_points(level: int) -> list[float]:
    gaps = 2 ** (level - 1)
    return [-1.0, 1.0] if level == 2 else [-math.cos(math.pi * j / gaps) for j in range(1, gaps, 2)]


def _polynomials(x: Array, highest: int) -> list[Array]:
    """T_1(x) to T_highest(x), by the product rule: its chains are shorter than the usual ones."""
    values = [x]
    for degree in range(2, highest + 1):
        half = degree // 2
        values.append(2 * values[half - 1] * values[degree - half - 1] - (x if degree % 2 else 1))
    return values


class Interpolant(eqx.Module):
    """A vector-valued polynomial on a box.

    Its numbers are taken apart once, here, and not at each call inside a filter's loop.
    """

    grid: Grid = eqx.field(static=True)
    centre: list[Array]
    inverse_radius: list[Array]
    coefficients: Array | list[list[Array]]

    def __init__(self, grid: Grid, lower: Array, upper: Array, coefficients: Array):
        self.grid = grid
        self.centre = list((lower + upper) / 2)
        self.inverse_radius = list(2 / (upper - lower))
        written_out = coefficients.size <= _WRITTEN_OUT_TERMS
        self.coefficients = [list(c) for c in coefficients.T] if written_out else coefficients

    def __call__(self, point: Array) -> Array:
        if not isinstance(self.coefficients, list):
            return self.basis(point) @ self.coefficients
        terms = self._terms(point)
        return stack([sum(map(operator.mul, column, terms)) for column in self.coefficients])

    def basis(self, point: Array) -> Array:
        if len(self.grid) <= _WRITTEN_OUT_TERMS:
            return stack(self._terms(point))
        return self.grid.basis(stack(self._in_unit_box(point)))

    def _in_unit_box(self, point: Array) -> list[Array]:
        axes = zip(point, self.centre, self.inverse_radius, strict=True)
        return [(value - centre) * inverse_radius for value, centre, inverse_radius in axes]

    def _terms(self, point: Array) -> list[Array | float]:
        highest = self.grid.degrees.max(axis=0)
        tables = list(map(_polynomials, self._in_unit_box(point), highest))
        return [
            math.prod(tables[axis][degrees[axis] - 1] for axis in np.flatnonzero(degrees))
            for degrees in self.grid.degrees
        ]
