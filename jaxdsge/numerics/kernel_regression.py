"""Kernel ridge regression, in a metric that is learnt from the fitted function's own slopes."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

# The kernel is exp(-|a - b|^2 / _WIDTH). Saved runs hold the metric, but not this width.
_WIDTH = 8.0
_SPREAD = 4.0  # The metric makes this the points' mean squared distance from their centre.
_PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1)  # These ridge penalties are tried.
_HELD_OUT = 8  # One point in this many is held out to choose the penalty.
_LEAST_SLOPE = 1e-6  # A direction's mean squared slope counts as at least this share of the most.


class KernelRegression(NamedTuple):
    """f(x) = level + sum_i coefficients_i k((x - centre) metric, nodes_i)."""

    centre: np.ndarray
    metric: np.ndarray  # variables x variables
    nodes: np.ndarray  # points x variables, in that metric
    coefficients: np.ndarray
    level: float
    error: float  # the weighted root mean squared error at points that were held out

    def values(self, points: np.ndarray) -> np.ndarray:
        """f at each row."""
        placed = (points - self.centre) @ self.metric
        return self.level + _kernel(placed, self.nodes) @ self.coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The gradient of f at each row."""
        placed = (points - self.centre) @ self.metric
        terms = _kernel(placed, self.nodes) * self.coefficients
        pull = terms @ self.nodes - terms.sum(axis=1, keepdims=True) * placed
        return 2 / _WIDTH * pull @ self.metric.T


@threadpool_limits.wrap(limits=1, user_api="blas")
def fit_kernel_regression(
    points: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    earlier: KernelRegression | None = None,
) -> KernelRegression:
    """Regress the values on the points, which have a row each, by weighted least squares.

    The metric stretches the directions in which an `earlier` fit is steep: it is the fourth root
    of the mean outer product of that fit's gradients, on standardised variables. Where few
    combinations of many variables matter, that needs far fewer points. Without an earlier fit, a
    first one is made in the standardised variables themselves.
    """
    gaps = points - np.average(points, axis=0, weights=weights)
    sizes = np.sqrt(np.average(gaps**2, axis=0, weights=weights)) + 1e-100
    earlier = earlier or _fitted(points, values, weights, np.diag(1 / sizes))
    slopes = earlier.gradients(points) * sizes
    squares, axes = np.linalg.eigh(slopes.T * weights @ slopes)
    squares = np.maximum(squares, _LEAST_SLOPE * squares.max() + 1e-100)
    return _fitted(points, values, weights, axes * squares**0.25 / sizes[:, None])


def _fitted(
    points: np.ndarray, values: np.ndarray, weights: np.ndarray, metric: np.ndarray
) -> KernelRegression:
    """The regression in a multiple of this metric, with the penalty that predicts best."""
    centre, level = (np.average(a, axis=0, weights=weights) for a in (points, values))
    squares = np.sum(((points - centre) @ metric) ** 2, axis=1)
    metric = metric * np.sqrt(_SPREAD / np.average(squares, weights=weights))
    order = np.argsort(np.arange(len(points)) % _HELD_OUT == 0, kind="stable")
    nodes, values, weights = (
        (points[order] - centre) @ metric,
        values[order] - level,
        weights[order],
    )
    kernel, used = _kernel(nodes, nodes), len(points) * (_HELD_OUT - 1) // _HELD_OUT

    def coefficients(count: int, penalty: float) -> np.ndarray:
        matrix = kernel[:count, :count].copy()
        matrix.flat[:: count + 1] += penalty / weights[:count]
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, values[:count])

    def held_out_error(penalty: float) -> float:
        errors = values[used:] - kernel[used:, :used] @ coefficients(used, penalty)
        return float(np.sqrt(np.average(errors**2, weights=weights[used:])))

    error, penalty = min((held_out_error(penalty), penalty) for penalty in _PENALTIES)
    fitted = coefficients(len(points), penalty)
    return KernelRegression(centre, metric, nodes, fitted, float(level), error)


def _kernel(rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    exponents = (2 / _WIDTH * rows) @ nodes.T
    exponents -= np.sum(rows**2, axis=1, keepdims=True) / _WIDTH
    exponents -= np.einsum("ij,ij->i", nodes, nodes) / _WIDTH
    return np.exp(exponents, out=exponents)
