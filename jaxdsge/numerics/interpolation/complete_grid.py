"""Points in the unit ball at which to fit a complete polynomial."""

import functools
import itertools
import math

import numpy as np

from jaxdsge.numerics.interpolation.chebyshev import Grid

# The points suit a normal distribution that has this much of its mass in the ball.
MASS_IN_BALL = 0.995
_CANDIDATES_FOR_A_POINT, _FEWEST_CANDIDATES = 8, 1000
_LEAST_GAIN = 1.01


def complete_size(dimension: int, degree: int, linear: int = 0) -> int:
    """The number of polynomials in `complete_grid`."""
    return math.comb(dimension - linear + degree, degree) + linear


def normal_radius(dimension: int) -> float:
    """The radius, in standard deviations, of the ball that holds `MASS_IN_BALL` of a normal law."""
    from scipy.special import chdtri

    return math.sqrt(chdtri(max(dimension, 1), 1 - MASS_IN_BALL))


@functools.lru_cache(maxsize=32)
def complete_grid(dimension: int, degree: int, linear: int = 0, mirrored: bool = False) -> Grid:
    """A grid for all products up to a total degree. The last `linear` axes enter linearly.

    The points are approximate Fekete points (Sommariva and Vianello, 2009): out of a sample of the
    ball, those that make |det(basis matrix)| largest, with each row weighted by the root of the
    normal density. On a line, that gives the Gauss-Hermite nodes.

    If `mirrored`, each point comes with its opposite, for a fit by least squares. The first terms
    that the polynomial lacks then leak far less into those that it has.
    """
    axes = dimension - linear
    choices = itertools.combinations_with_replacement(range(axes + 1), degree)
    degrees = np.array([np.bincount(choice, minlength=axes + 1)[1:] for choice in choices])
    points = _fekete_points(degrees) if axes else np.zeros((1, 0))
    if mirrored:
        points = np.unique(np.vstack([points, -points]) + 0.0, axis=0)
    extra = np.eye(dimension, dtype=int)[axes:]
    points, degrees = (
        np.vstack([np.pad(rows, ((0, 0), (0, linear))), extra]) for rows in (points, degrees)
    )
    return Grid(points[np.lexsort(points.T[::-1])], degrees)


def _fekete_points(degrees: np.ndarray) -> np.ndarray:
    """One point for each polynomial: chosen by a pivoted QR, and then improved by exchanges."""
    from scipy.linalg import blas, qr

    terms, axes = degrees.shape
    count = max(_CANDIDATES_FOR_A_POINT * terms, _FEWEST_CANDIDATES)
    # NumPy never changes this generator's numbers, so a saved run finds the same points.
    generator = np.random.RandomState(0)
    directions = generator.standard_normal((count, axes))
    radii = generator.uniform(size=count) ** min(1.0, 2 / axes)
    radii[0] = 0.0
    sample = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    weights = np.exp(-((normal_radius(axes) * radii) ** 2) / 4)
    basis = np.linalg.qr(weights[:, None] * Grid(degrees, degrees).basis_at(sample))[0]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][:terms]
    # Entry (i, j) is the factor by which the determinant grows if candidate i replaces point j.
    gains = np.asfortranarray(basis @ np.linalg.inv(basis[chosen]))
    for _ in range(terms):
        j, i = divmod(blas.idamax(gains.ravel(order="F")), count)
        if abs(gains[i, j]) < _LEAST_GAIN:
            break
        column, row = gains[:, j] / gains[i, j], gains[i] - np.eye(1, terms, j)[0]
        gains = blas.dger(-1.0, column, row, a=gains, overwrite_a=True)
        chosen[j] = i
    return sample[chosen]
