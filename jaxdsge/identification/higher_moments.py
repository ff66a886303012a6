"""Whether simulated data show a change in the parameters that a Gaussian filter cannot see.

A Gaussian filter learns next to nothing about a volatility or the thickness of a tail, so its
information matrix is singular where that of an exact filter is not. An exact filter has no
gradient. So each direction in doubt is tried on simulated data, with the same random numbers on
both sides, and counts if it moves some statistic by more than the simulation's noise.
"""

import copy

import numpy as np

from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.replicated_data import replicated_data

_DATA_SETS, _LAGS = 200, (1, 2, 4, 8)
_STEP = 0.02  # of a parameter's size
_SIGNIFICANT = 5.0  # standard errors
# Where both sides give nearly the same data, the noise vanishes and the step's curvature would pass
# for an effect. So a standard error is at least this share of the statistic's own spread.
_LEAST_ERROR = 1e-5


def shows_in_simulated_data(
    likelihood: Likelihood,
    theta: np.ndarray,
    directions: np.ndarray,
    generator: np.random.Generator,
) -> bool:
    """Whether every combination of the directions moves the distribution of the data.

    Each row of `directions` is a change in all the parameters, about as large as their sizes. The
    test is on the combination that moves the statistics least. If a step has no solution, nothing
    shows that the directions are flat, and the answer is True.
    """

    def simulated(values: np.ndarray) -> np.ndarray | None:
        solved = likelihood.solved_at(values)
        if int(getattr(solved, "status", 0)):
            return None
        same_numbers = copy.deepcopy(generator)
        return replicated_data(likelihood.specification, solved, _DATA_SETS, same_numbers)

    centre, changes = simulated(theta), []
    for direction in directions:
        above, below = (simulated(theta + sign * _STEP * direction) for sign in (1, -1))
        if centre is None or above is None or below is None:
            return True
        changes.append(_statistics(above, centre) - _statistics(below, centre))
    assert centre is not None
    floor = _LEAST_ERROR * _statistics(centre, centre).std(axis=0) + 1e-300

    def errors(changes: np.ndarray) -> np.ndarray:
        return changes.std(axis=-2) / np.sqrt(_DATA_SETS) + floor

    by_direction = np.array(changes)  # directions x data sets x statistics
    scaled = by_direction.mean(axis=1) / errors(by_direction).max(axis=0)
    weakest = np.tensordot(np.linalg.svd(scaled)[0][:, -1], by_direction, 1)
    return bool((np.abs(weakest.mean(axis=0)) > _SIGNIFICANT * errors(weakest)).any())


def _statistics(data: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Data sets x statistics, which measure location, spread, tails and volatility clustering.

    They are taken of the levels and of the differences, standardised by those of `reference`. They
    grow slowly in the data, so that they have a variance even if the data have thick tails.
    """
    terms = []
    for series, usual in ((data, reference), (np.diff(data, axis=1), np.diff(reference, axis=1))):
        masked = np.ma.masked_invalid(usual)
        standard = (np.ma.masked_invalid(series) - masked.mean(axis=(0, 1))) / masked.std(
            axis=(0, 1)
        )
        size = np.ma.log(1 + standard**2)
        terms += [np.ma.arctan(standard), size, size**2, np.ma.exp(-4 * standard**2)]
        terms += [size[:, lag:] * size[:, :-lag] for lag in _LAGS if lag < size.shape[1]]
    return np.hstack([term.mean(axis=1).filled(0.0) for term in terms])
