"""The scale on which a sampler moves each parameter."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxdsge.model.priors import Prior


class Support:
    """A logit between two bounds, a log above one, and no change without any."""

    def __init__(self, priors: Sequence[Prior]):
        lower, upper = np.array([prior.sampling_bounds for prior in priors]).T
        self._between = np.isfinite(upper)
        self._above = np.isfinite(lower) & ~self._between
        self._lower = np.where(np.isfinite(lower), lower, 0.0)
        self._width = np.where(self._between, upper - self._lower, 1.0)

    def values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            shares = np.where(self._above, np.exp(points), points)
        return self._lower + self._width * np.where(self._between, special.expit(points), shares)

    def points(self, values: np.ndarray) -> np.ndarray:
        """Not finite on or beyond a bound."""
        shares = (values - self._lower) / self._width
        with np.errstate(divide="ignore", invalid="ignore"):
            points = np.where(self._above, np.log(shares), shares)
        return np.where(self._between, special.logit(shares), points)

    def log_jacobian(self, points: np.ndarray) -> np.ndarray:
        """Of `values`, summed over the last axis."""
        logistic = np.log(self._width) - np.abs(points) - 2 * np.log1p(np.exp(-np.abs(points)))
        return np.where(self._between, logistic, self._above * points).sum(axis=-1)
