"""A cheap stand-in for a costly posterior, and the move that corrects for the difference.

The surrogate's log density s(x) is the first-order posterior's, plus a regression of the gap
between that and the target's, log p(x). A chain makes several moves that are reversible for s, from
x to y, and accepts y with probability min(1, exp(log p(y) - s(y) - log p(x) + s(x))). This is the
surrogate transition method (Liu, 2001, section 9.4.3). It leaves p invariant however poor s is, and
also if p is only an unbiased estimate. It costs one value of p, and no gradient.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import split
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.numerics.kernel_regression import KernelRegression, fit_kernel_regression
from jaxdsge.optimize.log_density import Gradients, LogDensity
from jaxdsge.samplers.population import moves
from jaxdsge.samplers.population.burn_in import Population
from jaxdsge.samplers.population.chains import chains_at, draw_numbers, labelled
from jaxdsge.samplers.proposals.mixture import Mixture

_FIRST_POINTS_PER_PARAMETER, _FEWEST_FIRST_POINTS = 6, 48  # for each component of the mixture
_MOST_POINTS = 3_000  # The cost of a fit grows with the cube of their number.
_GROWTH = 1.15  # The regression is fitted again once its points have grown by this factor.
# A gap counts as at most this many interquartile ranges below the median. Where the target all but
# vanishes, it is enough that the surrogate is low.
_DEEPEST = 5.0


class SurrogateDensity(NamedTuple):
    """s(x), with the methods of a `LogDensity` that the moves call."""

    first_order: LogDensity
    regression: KernelRegression

    @np.errstate(all="ignore")
    def batch(self, points: Any, keys: Any = None) -> Evaluation:
        found = self.first_order.batch(points := np.asarray(points))
        return found._replace(value=self._corrected(found.value, points))

    @np.errstate(all="ignore")
    def gradients(self, points: Any) -> Gradients:
        found = self.first_order.gradients(points := np.asarray(points))
        gradient = found.gradient + self.regression.gradients(points)
        return found._replace(value=self._corrected(found.value, points), gradient=gradient)

    def _corrected(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values + self.regression.values(points), -np.inf)


@dataclass(frozen=True)
class Surrogate:
    """The regression, and the gaps that have been measured. It rests on the first of them."""

    regression: KernelRegression
    points: np.ndarray
    gaps: np.ndarray  # the target's log density less the first-order one

    @classmethod
    def first(cls, key: Any, mixture: Mixture, density: LogDensity) -> "Surrogate | None":
        """A fit to draws from each component, so that it knows modes that the first order lacks.

        It is None if there is no first-order density, or if that fails where the target does not.
        """
        if density.first_order is None:
            return None
        each = max(_FEWEST_FIRST_POINTS, _FIRST_POINTS_PER_PARAMETER * density.dimension)
        labels = np.tile(np.arange(len(mixture.weights)), each)[: _MOST_POINTS // 2]
        numbers = draw_numbers(key, len(labels), density.dimension)
        points = np.asarray(chains_at(mixture, labels, numbers.normals).points)
        cheap, costly = (d.batch(points, numbers.key).value for d in (density.first_order, density))
        known = np.isfinite(cheap) & np.isfinite(costly)
        if known.sum() < max(0.9 * np.isfinite(costly).sum(), each / 4):
            return None
        points, gaps = points[known], costly[known] - cheap[known]
        return cls(fit_kernel_regression(points, _floored(gaps)), points, gaps)

    def density(self, target: LogDensity) -> SurrogateDensity:
        assert target.first_order is not None
        return SurrogateDensity(target.first_order, self.regression)

    @property
    def is_full(self) -> bool:
        return len(self.gaps) >= _MOST_POINTS

    @property
    def error(self) -> float:
        """A robust standard deviation of log p - s, at the points that the regression has not seen.

        It is infinite if there are none.
        """
        new = slice(len(self.regression.nodes), None)
        errors = self.gaps[new] - self.regression.values(self.points[new])
        return _interquartile_range(errors) / 1.35 if len(errors) else np.inf

    def with_measured(self, points: np.ndarray, errors: np.ndarray) -> "Surrogate":
        """The surrogate with these points recorded, at which log p - s was `errors`."""
        if self.is_full:
            return self
        points, errors = points[np.isfinite(errors)], errors[np.isfinite(errors)]
        gaps = np.append(self.gaps, errors + self.regression.values(points))
        return replace(self, points=np.vstack([self.points, points]), gaps=gaps)

    def refitted(self) -> "Surrogate":
        """The surrogate with its regression fitted to all the points, if enough of them are new."""
        if len(self.gaps) < _GROWTH * len(self.regression.nodes):
            return self
        fitted = fit_kernel_regression(self.points, _floored(self.gaps), self.regression)
        return replace(self, regression=fitted)


def _interquartile_range(values: np.ndarray) -> float:
    return float(np.ptp(np.quantile(values, [0.25, 0.75])))


def _floored(gaps: np.ndarray) -> np.ndarray:
    return np.maximum(gaps, np.median(gaps) - _DEEPEST * _interquartile_range(gaps))


class Transition(NamedTuple):
    """What became of one proposal for each chain."""

    population: Population
    accepted: np.ndarray
    statuses: np.ndarray
    surrogate: Surrogate  # with the proposals recorded


@np.errstate(invalid="ignore")
def transition(
    key: Any,
    population: Population,
    surrogate: Surrogate,
    mixture: Mixture,
    density: LogDensity,
    step_size: float,
) -> Transition:
    """Move each chain under the surrogate, and accept or reject the result under `density`.

    The moves are a jump, a Hamiltonian move and so on, in an order that reads the same backwards.
    Each is reversible, and so then is the whole.
    """
    for_labels, for_decision, *for_moves = split(key, 7)
    cheap = surrogate.density(density)
    before = cheap.batch(population.points).value
    chains = labelled(for_labels, mixture, population.points, before)
    for number, move_key in enumerate(for_moves):
        if number % 2:
            chains = moves.hamiltonian(move_key, chains, mixture, cheap, step_size)[0]
        elif len(mixture.weights) > 1:
            chains = moves.jump(move_key, chains, mixture, cheap)
    points, numbers = np.asarray(chains.points), draw_numbers(for_decision, *chains.points.shape)
    found = density.batch(points, numbers.key)
    errors = found.value - np.asarray(chains.log_density)
    accepted = np.asarray(numbers.threshold) < errors - (population.log_density - before)
    accepted &= np.isfinite(errors)
    moved = Population(points, found.value).where(accepted, population)
    return Transition(moved, accepted, found.status, surrogate.with_measured(points, errors))
