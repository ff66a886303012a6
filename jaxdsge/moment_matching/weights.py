"""How uncertain the data's statistics are, and how their gaps from the model's are weighted."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg

from jaxdsge.errors import Error
from jaxdsge.moment_matching.statistics import Statistic

_SINGULAR = 1e-11  # A correlation matrix with a smaller eigenvalue is singular.
_MOST_NAMED = 8


@functools.partial(jax.jit, static_argnums=0)
def measure(statistic: Statistic, values: Array) -> tuple[Array, Array]:
    """The statistics of a sample, and their influence terms, periods x statistics.

    To first order, the terms sum to the statistics' sampling error. They are the slopes in each
    period's weight: the delta method, for any smooth statistic.
    """
    present = ~jnp.isnan(values)
    numbers, slopes = jax.vjp(
        lambda period_weights: statistic(values, present, period_weights), jnp.ones(len(values))
    )
    return numbers, jax.vmap(slopes)(jnp.eye(len(numbers)))[0].T


def redundancy(statistic: Statistic, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Which statistics follow from each other in any stationary series, and how many are free.

    An example is var(Y - Y(-1)) beside var(Y) and cov(Y, Y(-1)). In a sample such an identity fails
    slightly, because of the first and last periods. So here the ends are joined in a circle.
    """
    whole = np.column_stack(
        [np.resize(column[~np.isnan(column)], len(column)) for column in values.T]
    )
    slopes = np.asarray(_slopes_in_a_circle(statistic, whole))
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    if not (np.isfinite(sizes).all() and sizes.all()):
        return np.zeros(len(slopes), bool), len(slopes)
    products = (slopes / sizes) @ (slopes / sizes).T
    return dependent(products), int(np.sum(np.linalg.eigvalsh(products) >= _SINGULAR))


@functools.partial(jax.jit, static_argnums=0)
def _slopes_in_a_circle(statistic: Statistic, values: Array) -> Array:
    """The statistics' Jacobian by all the values, where lags wrap around to the sample's end."""
    rows = np.arange(-statistic.longest_lag, len(values))

    def measured(flat: Array) -> Array:
        circle = (spread * flat.reshape(values.shape))[rows % len(values)]
        return statistic(circle, jnp.ones(circle.shape, bool), jnp.asarray(1.0 * (rows >= 0)))

    spread = jnp.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)  # Units must not matter.
    return jax.jacrev(measured)((values / spread).ravel())


def hac(influence: np.ndarray, lags: int) -> np.ndarray:
    """The covariance of the rows' sum, by Newey and West (1987)."""
    bartlett = np.maximum(1 - np.arange(len(influence)) / (lags + 1), 0)
    covariance = influence.T @ linalg.matmul_toeplitz(bartlett, influence)
    return (covariance + covariance.T) / 2


def automatic_lags(influence: np.ndarray) -> int:
    """Andrews's (1991) rule for AR(1) columns of equal variance, or Newey and West's if longer.

    The squares of a series with stochastic volatility have a longer memory than an AR(1) shows.
    """
    periods = len(influence)
    rho = np.sum(influence[1:] * influence[:-1], axis=0) / np.sum(influence**2, axis=0)
    long_run = ((1 + rho) / (1 - rho)) ** 2
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=long_run)
    lags = max(1.1447 * (alpha * periods) ** (1 / 3), 4 * (periods / 100) ** (2 / 9))
    return min(math.floor(lags), periods - 1)


def dependent(covariance: np.ndarray) -> np.ndarray:
    """Which statistics take part in a combination that has no variance."""
    sizes = np.sqrt(np.diag(covariance))
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return np.linalg.norm(directions[:, variances < _SINGULAR], axis=1) > 1e-3


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """A lower triangular R, such that R'R is the inverse of the covariance."""
    return linalg.solve_triangular(
        np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True
    )


def root_of_weights(
    weighting: Any, covariance: np.ndarray, names: Sequence[str], redundant: np.ndarray
) -> np.ndarray:
    """A triangular R, such that R'R is the weighting matrix."""
    if not isinstance(weighting, str):
        # The scale of a given matrix moves no estimate. It is set so that the weighted squared gaps
        # have the mean that other weights give them, and the optimisers' tolerances still apply.
        return np.linalg.cholesky(weighting).T * np.sqrt(
            len(names) / np.sum(weighting * covariance)
        )
    if weighting == "diagonal":
        return np.diag(np.diag(covariance) ** -0.5)
    involved = dependent(covariance) | redundant
    if involved.any():
        raise Error(
            f"The statistics' covariance is singular: among {listed(names, involved)}, some "
            "follow from the others. Drop those, or pass weighting='diagonal'."
        )
    return inverse_root(covariance)


def checked_weighting(weighting: Any, names: Sequence[str]) -> Any:
    """The user's weighting: "two-step", "diagonal", or a positive definite matrix."""
    if isinstance(weighting, str):
        if weighting not in ("two-step", "diagonal"):
            raise Error(f"weighting must be 'two-step', 'diagonal' or a matrix, not {weighting!r}.")
        return weighting
    matrix = checked_matrix("weighting", weighting, names)
    if dependent(matrix).any():
        raise Error("weighting must be positive definite. To give a statistic no weight, drop it.")
    return matrix


def checked_matrix(what: str, given: Any, names: Sequence[str]) -> np.ndarray:
    """The user's matrix, checked to be symmetric and positive semidefinite, in `names`' order."""
    count = len(names)
    if isinstance(given, pd.DataFrame) and not pd.api.types.is_numeric_dtype(given.index):
        if not sorted(map(str, given.index)) == sorted(map(str, given.columns)) == sorted(names):
            raise Error(f"The rows and columns of {what} must be named {listed(names)}.")
        given = given.loc[list(names), list(names)]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise Error(f"{what} must be a matrix of numbers, not {given!r}.") from None
    if matrix.shape != (count, count):
        raise Error(
            f"{what} must be {count} x {count}, for {listed(names)}. Its shape is {matrix.shape}."
        )
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        raise Error(f"{what} must be finite, with a positive diagonal.")
    scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if np.abs(scaled - scaled.T).max() > 1e-8 or np.linalg.eigvalsh(scaled).min() < -1e-8:
        raise Error(f"{what} must be symmetric and positive semidefinite.")
    return (matrix + matrix.T) / 2


def listed(names: Sequence[str], chosen: np.ndarray | None = None) -> str:
    """The names, or only the `chosen` ones, quoted for a message. A long list is cut short."""
    quoted = [f"'{name}'" for i, name in enumerate(names) if chosen is None or chosen[i]]
    rest = f" and {len(quoted) - _MOST_NAMED} more" * (len(quoted) > _MOST_NAMED)
    return ", ".join(quoted[:_MOST_NAMED]) + rest
