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

# For each parameter: the draws in a round, the effective draws that a fit needs, and those that end
# the rounds. Fewer parameters count as this many.
_DRAWS, _FOR_A_FIT, _ENOUGH, _FEWEST_PARAMETERS = 20, 10, 30, 6
_MOST_ROUNDS = 12
_RESAMPLED = 2  # draws for each effective one


class Fitted(NamedTuple):
    """The last mixture, and equally weighted draws of the posterior if the rounds reached it."""

    mixture: Mixture
    sample: Population | None


def fitted_by_importance(key: Any, origin: Mixture, density: LogDensity) -> Fitted:
    """Move the mixture `origin` towards the density, which may be noisy."""
    size = max(density.dimension, _FEWEST_PARAMETERS)
    mixtures = [origin]
    points, log_density = np.empty((0, density.dimension)), np.empty(0)
    for for_draws, for_values in split(key, 2 * _MOST_ROUNDS).reshape(-1, 2, 2):
        drawn = moves.points_from(for_draws, mixtures[-1], _DRAWS * size)
        values = density.batch(drawn, for_values).value
        points = np.vstack([points, drawn[values > -np.inf]])
        log_density = np.append(log_density, values[values > -np.inf])
        if len(points) <= _FOR_A_FIT * size:
            mixtures.append(mixtures[-1])
            continue
        degrees = moves.independence_degrees(density.dimension)
        proposals = np.array([mixture.log_density(points, degrees) for mixture in mixtures])
        weights, power = _tempered(log_density, proposals, _FOR_A_FIT * size)
        chosen = _resampled(weights, round(_RESAMPLED * _effective(weights)))
        mixtures.append(mixtures[-1].refitted(points[chosen][None], None, True, True))
        if power == 1 and _effective(weights) >= _ENOUGH * size:
            return Fitted(mixtures[-1], Population(points, log_density).taken(chosen))
    return Fitted(mixtures[-1], None)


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
    return float(1 / np.sum(weights**2))


def _resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling. Copies lie side by side, so cross-validation keeps them together."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
