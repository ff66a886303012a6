"""Convergence diagnostics. Draws have shape chains x draws x parameters."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from scipy import special


class BrooksGelman(NamedTuple):
    """The multivariate diagnostic of Brooks and Gelman (1998). R near 1 means V is near W."""

    R: float
    V: np.ndarray  # the pooled estimate of the posterior covariance
    W: np.ndarray  # the mean covariance within a chain


def in_segments(draws: np.ndarray, count: int = 4) -> np.ndarray:
    """Cut each chain into `count` consecutive pieces, and return those as chains."""
    length = draws.shape[1] // count
    return draws[:, : count * length].reshape(len(draws) * count, length, *draws.shape[2:])


def brooks_gelman(draws: np.ndarray) -> BrooksGelman:
    """The multivariate potential scale reduction factor. A lone chain is split in two.

    For m chains of n draws, R = (n - 1) / n + (m + 1) / m times the largest eigenvalue of W^-1 B,
    where B is the covariance of the chains' means.
    """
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


class Mixing(NamedTuple):
    """By parameter, the diagnostics of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021)."""

    r_hat: np.ndarray  # rank-normalised and split; the larger of the bulk's and the folded one
    ess: np.ndarray  # the effective sample size in the bulk
    tail_ess: np.ndarray  # the smaller of those of the 5% and 95% quantiles


def mixing(draws: np.ndarray) -> Mixing:
    """R-hat and the effective sample sizes of each parameter.

    This is NumPy, since a run is judged at many lengths and JAX would compile for each.
    """
    rows = []
    for column in np.moveaxis(draws, 2, 0):
        half = column.shape[1] // 2
        split = np.vstack([column[:, :half], column[:, -half:]])
        low, median, high = np.quantile(split, [0.05, 0.5, 0.95])
        bulk, folded = _rank_normalised(split), _rank_normalised(np.abs(split - median))
        tails = (_effective_size(1.0 * tail) for tail in (split <= low, split >= high))
        rows.append((max(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk), min(tails)))
    return Mixing._make(np.array(rows).T)


def split_r_hat(draws: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's diagnostic of the chains' halves, without ranks."""
    return _r_hat(in_segments(draws, 2))


def effective_size(series: np.ndarray) -> float:
    """The effective sample size of the mean of one series, chains x draws."""
    return _effective_size(in_segments(series, 2))


def _rank_normalised(values: np.ndarray) -> np.ndarray:
    _, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # Ties share their mean rank.
    return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[where].reshape(values.shape)


@np.errstate(divide="ignore", invalid="ignore")
def _r_hat(chains: np.ndarray) -> np.ndarray:
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean(axis=0)
    ratio = (length - 1) / length + chains.mean(axis=1).var(axis=0, ddof=1) / within
    return np.nan_to_num(np.sqrt(ratio), nan=np.inf, posinf=np.inf)


def _effective_size(chains: np.ndarray) -> float:
    """The effective sample size, by Geyer's (1992) initial monotone sequence estimator."""
    length, means = chains.shape[1], chains.mean(axis=1)
    size = scipy.fft.next_fast_len(2 * length, real=True)
    power = np.mean(np.abs(scipy.fft.rfft(chains - means[:, None], size)) ** 2, axis=0)
    autocovariance = scipy.fft.irfft(power, size)[:length] / length
    pooled = autocovariance[0] + means.var(ddof=1)
    if not pooled > 0:
        return 0.0
    correlations = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / pooled
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum() - 1
    return chains.size / max(time, 1 / np.log10(chains.size))
