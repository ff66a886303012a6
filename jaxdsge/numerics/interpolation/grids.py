"""Grids of nested Gauss-Lobatto points: Smolyak's sparse ones, and full tensor products."""

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxdsge.numerics.interpolation.chebyshev import Grid
from jaxdsge.numerics.multi_index import RaisedAxes, smolyak_levels, smolyak_total


def smolyak_size(levels: tuple[int, ...]) -> int:
    """The number of points, without building them."""
    return smolyak_total(levels, lambda level: _count(level) - _count(level - 1))


def tensor_size(levels: tuple[int, ...]) -> int:
    return math.prod(map(_count, levels))


@functools.lru_cache(maxsize=32)
def smolyak_grid(levels: tuple[int, ...]) -> Grid:
    """The grid of the highest of the axes' levels, less what takes an axis above its own."""
    return _grid(len(levels), smolyak_levels(len(levels), max(levels, default=1), caps=levels))


@functools.lru_cache(maxsize=32)
def tensor_grid(levels: tuple[int, ...]) -> Grid:
    choices = itertools.product(*(range(1, level + 1) for level in levels))
    raised = (tuple(pair for pair in enumerate(choice) if pair[1] > 1) for choice in choices)
    return _grid(len(levels), raised)


def _grid(dimension: int, choices: Iterable[RaisedAxes]) -> Grid:
    """The union, over these choices of levels, of the products of what each level adds."""
    rows = [
        dict(zip((axis for axis, _ in raised), combination, strict=True))
        for raised in choices
        for combination in itertools.product(
            *(_added_by_level(axis_level) for _, axis_level in raised)
        )
    ]
    points = np.zeros((len(rows), dimension))
    degrees = np.zeros(points.shape, dtype=int)
    for i, row in enumerate(rows):
        for axis, (point, degree) in row.items():
            points[i, axis], degrees[i, axis] = point, degree
    return Grid(points[np.lexsort(points.T[::-1])] if dimension else points, degrees)


def _count(level: int) -> int:
    """The number of points on one axis at this level."""
    return level if level < 2 else 2 ** (level - 1) + 1


def _added_by_level(level: int) -> list[tuple[float, int]]:
    """The points and the degrees that this level adds on one axis."""
    gaps = 2 ** (level - 1)
    new = [-1.0, 1.0] if level == 2 else [-math.cos(math.pi * j / gaps) for j in range(1, gaps, 2)]
    return list(zip(new, range(_count(level - 1), _count(level)), strict=True))
