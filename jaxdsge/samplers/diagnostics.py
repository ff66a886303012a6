"""Convergence diagnostics. Draws have shape chains x draws x parameters."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg


class BrooksGelman(NamedTuple):
    """The multivariate diagnostic of Brooks and Gelman (1998). R near 1 means V is near W."""

    R: float
    V: np.ndarray  # the pooled estimate of the posterior covariance
    W: np.ndarray  # the mean covariance within a chain


def in_segments(draws: np.ndarray, count: int = 4) -> np.ndarray:
    """Each chain cut into consecutive pieces, for what needs several to compare."""
    length = draws.shape[1] // count
    return draws[:, : count * length].reshape(len(draws) * count, length, *draws.shape[2:])


def brooks_gelman(draws: np.ndarray) -> BrooksGelman:
    draws = in_segments(draws, 2) if len(draws) == 1 else draws
    chains, length, _ = draws.shape
    means = draws.mean(axis=1)
    gaps = (draws - means[:, None]).reshape(chains * length, -1)
    within = gaps.T @ gaps / (chains * (length - 1))
    between = np.atleast_2d(np.cov(means, rowvar=False))
    pooled = (length - 1) / length * within + (1 + 1 / chains) * between
    try:
        largest = scipy.linalg.eigvalsh(between, within)[-1]
    except np.linalg.LinAlgError:
        largest = np.inf  # In some direction, no chain moved.
    return BrooksGelman((length - 1) / length + (chains + 1) / chains * largest, pooled, within)


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021)."""
    r_hat, ess = (np.asarray(part) for part in _r_hat_and_ess(draws))
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(ess)


@jax.jit
def _r_hat_and_ess(draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    from blackjax import diagnostics  # Here, because it is slow to import.

    # One parameter at a time, which bounds the memory.
    by_parameter = draws.transpose(2, 0, 1)
    return jax.lax.map(lambda x: (diagnostics.rhat(x), diagnostics.ess_bulk(x)), by_parameter)
