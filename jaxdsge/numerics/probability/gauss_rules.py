"""Gauss rules for a symmetric distribution, from its moments."""

import functools
import itertools
from fractions import Fraction

import numpy as np

from jaxdsge.numerics.probability.distributions import Distribution


def most_nodes(distribution: Distribution, wanted: int) -> int:
    """The size of the largest rule, up to `wanted`, whose even moments all exist and are fixed."""
    wanted = min(wanted, 2) if distribution.parameter else wanted
    return max(n for n in range(1, wanted + 1) if distribution.has_moment(2 * n - 2))


@functools.cache
def gauss_rule(distribution: Distribution, count: int) -> dict[float, float]:
    """The weight by node, exact to degree 2 * count - 1, by Golub and Welsch's method."""
    steps = np.sqrt(_recurrence(distribution, count))
    nodes = np.linalg.eigvalsh(np.diag(steps, 1) + np.diag(steps, -1))
    nodes = (nodes - nodes[::-1]) / 2
    # Eigenvectors would lose the far nodes' tiny weights, on which the high moments rest.
    values = [np.zeros(count), np.ones(count)]
    for before, step in itertools.pairwise([0.0, *steps]):
        values.append((nodes * values[-1] - before * values[-2]) / step)
    return dict(zip(nodes.tolist(), (1 / np.square(values).sum(axis=0)).tolist(), strict=True))


def _recurrence(distribution: Distribution, count: int) -> list[float]:
    """The b of the orthogonal polynomials p[k + 1] = x p[k] - b[k] p[k - 1], from k = 1.

    This is Chebyshev's algorithm, in fractions because it is ill-conditioned.
    """
    # Entry j of a row is the mean of x**j times that polynomial.
    row = [Fraction(0 if j % 2 else distribution.even_moment(j)) for j in range(2 * count - 1)]
    before, b, result = [Fraction(0)] * len(row), Fraction(0), []
    for k in range(1, count):
        before, row = row, [up - b * old for up, old in zip(row[1:], before, strict=False)]
        b = row[k] / before[k - 1]
        result.append(float(b))
    return result
