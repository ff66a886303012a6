"""A cheap stand-in, with a gradient, for a posterior whose values are costly and noisy.

Its log density s(x) is that of a cheaper approximation, such as the first-order posterior, plus a
regression estimate of the gap between the target's log density, log p(x), and that one.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.numerics.kernel_regression import KernelRegression, fit_kernel_regression
from jaxdsge.optimize.log_density import Gradients, LogDensity

_MOST_POINTS = 3_000  # The cost of a fit grows with the cube of their number.
_GROWTH = 1.2  # The regression is fitted again once its points have grown by this factor.
# A chain sticks where the surrogate is too low. So even with `_MOST_POINTS`, a new point is
# recorded if the surrogate misses it by this many times its usual error.
_MISSED = 1.5
_FEWEST_NEW = 100  # The regression is then fitted again whenever there are this many such points.
# Under a larger root mean squared error, too few of a surrogate's proposals would be accepted.
_LARGEST_ERROR = 2.5
# A point has full weight in the fit if its log p is below the highest by at most this plus half the
# dimension. Further down, the fit may be rough.
_LIKELY = 15.0
_DEPTH = 2.0  # A point that lies d below that limit has the weight 1 / (1 + (d / _DEPTH)^2).


class SurrogateDensity(NamedTuple):
    """s(x), with the methods of a `LogDensity` that the moves call."""

    approximation: LogDensity
    regression: KernelRegression

    @np.errstate(all="ignore")
    def batch(self, points: Any, keys: Any = None) -> Evaluation:
        found = self.approximation.batch(points := np.asarray(points))
        return found._replace(value=self._corrected(found.value, points))

    @np.errstate(all="ignore")
    def gradients(self, points: Any) -> Gradients:
        found = self.approximation.gradients(points := np.asarray(points))
        gradient = found.gradient + self.regression.gradients(points)
        return found._replace(value=self._corrected(found.value, points), gradient=gradient)

    def _corrected(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values + self.regression.values(points), -np.inf)


@dataclass(frozen=True)
class Surrogate:
    """The regression of the gap, and the points at which the gap has been measured.

    The regression was fitted to the leading points. Any after those wait for the next refit.
    """

    approximation: int  # the position of the cheaper density in the target's `approximations`
    regression: KernelRegression
    points: np.ndarray
    log_density: np.ndarray  # the target's
    gaps: np.ndarray

    @classmethod
    def cheapest(
        cls, density: LogDensity, points: np.ndarray, log_density: np.ndarray, first: int = 0
    ) -> "Surrogate | None":
        """The surrogate of the first approximation that is accurate at these points, if any.

        The points must reach wherever the target has mass: an approximation can be good around
        every mode of its own, and all but miss another. The search begins at index `first`.
        """
        points, log_density = points[log_density > -np.inf], log_density[log_density > -np.inf]
        weights = _weights(points, log_density)
        for number, approximation in list(enumerate(density.approximations))[first:]:
            gaps = log_density - approximation.batch(points).value
            known = np.isfinite(gaps)
            if np.average(known, weights=weights) < 0.99:
                continue
            regression = fit_kernel_regression(points[known], gaps[known], weights[known])
            found = cls(number, regression, points[known], log_density[known], gaps[known])
            if found.is_accurate:
                return found
        return None

    @property
    def is_accurate(self) -> bool:
        return self.regression.error <= _LARGEST_ERROR

    def density(self, target: LogDensity) -> SurrogateDensity:
        return SurrogateDensity(target.approximations[self.approximation], self.regression)

    def with_measured(
        self, points: np.ndarray, log_density: np.ndarray, errors: np.ndarray
    ) -> "Surrogate":
        """The surrogate with these points recorded, at which log p - s was `errors`."""
        if len(self.gaps) >= _MOST_POINTS + _MOST_POINTS // 2:  # No refit would take more.
            return self
        known = np.isfinite(errors)
        if len(self.gaps) >= _MOST_POINTS:
            known &= np.abs(errors) > _MISSED * self.regression.error
        return replace(
            self,
            points=np.vstack([self.points, points[known]]),
            log_density=np.append(self.log_density, log_density[known]),
            gaps=np.append(self.gaps, errors[known] + self.regression.values(points[known])),
        )

    def refitted(self) -> "Surrogate":
        """The surrogate with its regression fitted again, if enough of the points are new.

        The latest points take the places of evenly spaced earlier ones, once there are too many.
        """
        count = len(self.gaps)
        if count < min(_GROWTH * len(self.regression.nodes), _MOST_POINTS + _FEWEST_NEW):
            return self
        latest = max(count - _MOST_POINTS, 0)
        earlier = np.linspace(0, count - latest - 1, min(count, _MOST_POINTS) - latest)
        kept = np.append(earlier.round().astype(int), np.arange(count - latest, count))
        points, log_density, gaps = self.points[kept], self.log_density[kept], self.gaps[kept]
        fitted = fit_kernel_regression(points, gaps, _weights(points, log_density), self.regression)
        return Surrogate(self.approximation, fitted, points, log_density, gaps)


def _weights(points: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    depth = log_density.max() - _LIKELY - points.shape[1] / 2 - log_density
    return 1 / (1 + np.clip(depth / _DEPTH, 0, 1e6) ** 2)
