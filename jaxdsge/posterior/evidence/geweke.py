"""Geweke's (1999) modified harmonic mean estimate of the marginal likelihood."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.backend.keys import as_generator, split
from jaxdsge.errors import Error
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.evidence.marginal_likelihood import MarginalLikelihood
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of
from jaxdsge.samplers.sampler import Draws

_MASSES = np.arange(1, 10) / 10
_THIN_SHARE = 0.002  # The weighting density is cut off at this quantile of the log density.
_FEWEST_PROBES, _MOST_PROBES = 900, 4500  # the limits of the most that a part may take
_PROBES_AT_ONCE = 128
_PRECISE = 0.01  # No more are made for a part whose share adds only this to the standard error.
_FEWEST_CHAINS, _DRAWS_PER_PARAMETER = 4, 20
_TOO_FEW = "The draws are too few, or vary too little, for a marginal likelihood."


@np.errstate(divide="ignore", invalid="ignore")
def geweke(
    key: Any, chains: Draws, density: LogDensity, labels: np.ndarray | None = None
) -> MarginalLikelihood:
    """1 / p(data) is the posterior mean of f / (likelihood x prior), for any density f.

    Here f has a part for each mode: a normal cut to mass p, in the coordinates of a transport map.
    It is fitted on one half of the run and averaged over the other, in turn: fitting and averaging
    on the same draws would bias the estimate downwards. The result is the precision-weighted mean.

    Args:
        labels: Each draw's mode, as chains x draws. By default there is one.
    """
    points, log_density = chains.points, chains.log_density
    labels = np.zeros(log_density.shape, int) if labels is None else labels
    if len(points) < _FEWEST_CHAINS:  # The standard error comes from their spread.
        points, log_density, labels = map(in_segments, (points, log_density, labels))
    count, length, dimension = points.shape
    if length < 2:
        raise Error(_TOO_FEW)
    cutoffs = special.chdtri(dimension, 1 - _MASSES)
    probes = int(np.clip(count * length // 10, _FEWEST_PROBES, _MOST_PROBES))
    halves = slice(None, length // 2), slice(length // 2, None)
    by_chain, share_variance = [], np.zeros(len(_MASSES))
    for half_key, (fitting, averaging) in zip(split(key, 2), (halves, halves[::-1]), strict=True):
        heights, parts = log_density[:, averaging], list[np.ndarray]()
        for weight, transport, floor in _parts(
            points[:, fitting], log_density[:, fitting], labels[:, fitting]
        ):
            standardised = transport.standardised(points[:, averaging].reshape(-1, dimension))
            radius = np.sum(standardised**2, axis=1).reshape(count, -1)
            log_normal = -(radius + dimension * math.log(math.tau)) / 2 - transport.log_jacobian
            log_ratio = np.where(heights >= floor, log_normal - heights, -np.inf)

            inside = np.where(radius <= cutoffs[:, None, None], log_ratio, -np.inf)
            sums = special.logsumexp(inside, axis=2)
            noise = count**0.5 * special.softmax(sums[-1]).std()  # relative, of the widest's mean
            share, variance = _share_above(
                split(half_key, 2, 2 * len(parts)),
                density,
                transport,
                floor,
                probes,
                np.fmax(_PRECISE / weight, noise / 2),
            )
            share_variance += weight**2 * variance / 4
            total = radius.shape[1] * _MASSES * share / weight
            parts.append(sums - np.log(total)[:, None])
        by_chain.append(np.logaddexp.reduce(parts))

    log_inverse = np.logaddexp(*by_chain) - math.log(2)  # p x chains
    estimates = math.log(count) - special.logsumexp(log_inverse, axis=1)
    estimates[~np.isfinite(estimates)] = np.nan  # A small ellipse can lie wholly between modes.
    if np.isnan(estimates).all():
        raise Error("The two halves of the run do not overlap. Raise draws.")
    variance = np.exp(log_inverse + estimates[:, None]).var(axis=1, ddof=1) / count + share_variance
    columns = {"log marginal likelihood": estimates, "standard error": np.sqrt(variance)}
    table = pd.DataFrame(columns, index=pd.Index(_MASSES, name="p"))
    # The estimates share their draws, so averaging them does little to reduce the error.
    value, error = np.average(table.dropna(), axis=0, weights=table.dropna().iloc[:, 1] ** -2)
    return MarginalLikelihood(value, "geweke", error, table)


def _share_above(
    keys: np.ndarray,
    density: LogDensity,
    transport: TransportMap,
    floor: float,
    most: int,
    precision: float,
) -> tuple[np.ndarray, np.ndarray]:
    """By p, the share of f's ellipse where the density reaches `floor`, and its log's variance.

    No draws come from where the prior is zero, the model has no solution, or a valley lies between
    modes, so f must be normalised without that part. Draws from f are evaluated until the log share
    has this `precision`, or `most` have been.
    """
    normals = as_generator(keys[0]).standard_normal((most, density.dimension))
    points, possible = np.asarray(points_of(transport, normals)), np.zeros(0, bool)
    within = np.sum(normals**2, axis=1) <= special.chdtri(density.dimension, 1 - _MASSES)[:, None]
    for first in range(0, most, _PROBES_AT_ONCE):
        block = points[first : first + _PROBES_AT_ONCE]
        found = density.batch(block, split(keys[1], len(block), first))
        possible = np.append(possible, found.value >= floor)
        counts = within[:, : len(possible)].sum(axis=1)
        share = (within[:, : len(possible)] & possible).sum(axis=1) / counts
        variance = (1 - share) / (share * counts)
        if variance[-1] <= precision**2:
            break
    return share, variance


def _parts(
    points: np.ndarray, log_density: np.ndarray, labels: np.ndarray
) -> list[tuple[float, TransportMap, float]]:
    """The parts of the weighting density: each one's weight, map and lowest log density.

    There is one for the heaviest mode, and one for each other mode that has enough draws.
    """
    fits, heaviest = [], np.bincount(labels.ravel()).argmax()
    for label in np.unique(labels):
        inside = labels == label
        group = points if inside.all() else in_segments(points[inside][None], len(points))
        enough = inside.sum() > _DRAWS_PER_PARAMETER * points.shape[2] + len(points)
        if (enough or label == heaviest) and (transport := fit_transport_map(group)):
            fits.append((inside.sum(), transport, np.quantile(log_density[inside], _THIN_SHARE)))
    if not fits:
        raise Error(_TOO_FEW)
    total = sum(size for size, _, _ in fits)
    return [(size / total, transport, float(floor)) for size, transport, floor in fits]
