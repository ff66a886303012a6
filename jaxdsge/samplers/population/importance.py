"""Fit a mixture to a posterior by adaptive importance sampling, before any chain runs.

Round t draws from the mixture q_t. Every draw so far is weighted against the mean of all the
mixtures so far (Cornuet, Marin, Mira and Robert, 2012), so no evaluation is wasted. The next
mixture is fitted to q_t^(1 - power) p^power, at the highest power that leaves enough draws.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from jaxdsge.backend.keys import split
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.samplers.population import moves
from jaxdsge.samplers.population.burn_in import Population
from jaxdsge.samplers.proposals.mixture import Mixture

_DRAWS = 20  # A round has this many draws for each parameter.
_FEWEST_EFFECTIVE = 10  # A mixture is fitted to at least this many effective draws for each.
_ENOUGH_EFFECTIVE = 30  # The rounds end with this many effective posterior draws for each.
_FEWEST_PARAMETERS = 6  # In those three counts, a model has at least this many parameters.
_MOST_ROUNDS = 12  # After this many rounds, the caller turns to tempering.
_RESAMPLED = 2  # Resampling gives this many draws for each effective one.


class Rounds(NamedTuple):
    """The mixtures that have been drawn from, and those of their draws that have a density."""

    mixtures: tuple[Mixture, ...]
    points: np.ndarray
    log_density: np.ndarray

    @classmethod
    def none(cls, dimension: int) -> "Rounds":
        return cls((), np.empty((0, dimension)), np.empty(0))

    @property
    def have_stalled(self) -> bool:
        return len(self.mixtures) >= _MOST_ROUNDS

    def with_draws(self, key: Any, mixture: Mixture, density: LogDensity) -> "Rounds":
        """These rounds and one more, which draws from `mixture`. The density may be noisy."""
        for_draws, for_values = split(key, 2)
        count = _DRAWS * max(density.dimension, _FEWEST_PARAMETERS)
        drawn = moves.points_from(for_draws, mixture, count)
        values = density.batch(drawn, for_values).value
        return Rounds(
            (*self.mixtures, mixture),
            np.vstack([self.points, drawn[values > -np.inf]]),
            np.append(self.log_density, values[values > -np.inf]),
        )

    def resampled(self) -> tuple[Population | None, bool]:
        """Equally weighted draws for the next fit, and whether they are enough of the posterior.

        The sample is None while too few draws have a finite density.
        """
        count, dimension = self.points.shape
        size, degrees = max(dimension, _FEWEST_PARAMETERS), moves.independence_degrees(dimension)
        if count <= _FEWEST_EFFECTIVE * size:
            return None, False
        proposals = np.array([each.log_density(self.points, degrees) for each in self.mixtures])
        weights, power = _tempered(self.log_density, proposals, _FEWEST_EFFECTIVE * size)
        chosen = _systematic(weights, round(_RESAMPLED * _effective(weights)))
        is_enough = power == 1 and _effective(weights) >= _ENOUGH_EFFECTIVE * size
        return Population(self.points, self.log_density).taken(chosen), is_enough


def _tempered(
    log_density: np.ndarray, proposals: np.ndarray, wanted: int
) -> tuple[np.ndarray, float]:
    """The weights and their power, the highest up to 1 that leaves `wanted` effective draws.

    `proposals` holds each round's log density at all the draws.
    """
    latest = proposals[-1] - special.logsumexp(proposals, axis=0)

    def weights(power: float) -> np.ndarray:
        # The cap keeps one lucky value of a noisy density from counting for all (Ionides, 2008).
        raw = special.softmax(latest + power * (log_density - proposals[-1]))
        capped = np.minimum(raw, len(raw) ** -0.5)
        return capped / capped.sum()

    def surplus(power: float) -> float:
        return _effective(weights(power)) - wanted

    if surplus(1.0) >= 0:
        return weights(1.0), 1.0
    power = optimize.brentq(surplus, 0.0, 1.0) if surplus(0.0) > 0 else 0.0
    return weights(power), power


def _effective(weights: np.ndarray) -> float:
    """The effective sample size of weights that sum to 1."""
    return float(1 / np.sum(weights**2))


def _systematic(weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling. Copies lie side by side, so cross-validation keeps them together."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
