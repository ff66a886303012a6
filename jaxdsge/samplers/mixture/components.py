"""A mixture with a component for each mode, and the target as seen from its components.

Component k has the weight w_k and a transport map x = T_k(z), under which its z is a standard
Student t. A chain at x takes a label k with probability r_k(x), that component's share of the
mixture's density at x. Then (k, z) has the density

    target(T_k(z)) r_k(T_k(z)) |det T_k'|,

whose x has the target's distribution, however poor the mixture. Each move works on (k, z).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.metropolis.moves import log_student_t
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap, fit_transport_map

_DRAWS_PER_PARAMETER = 8  # distinct ones, below which a component keeps its map
_LEAST_WEIGHT = 0.03
_PIECES = 16  # of a component's draws, for the fit's cross-validation


class Labelled(NamedTuple):
    """Arrays with a row for each chain."""

    labels: np.ndarray  # k
    standardised: np.ndarray  # z
    log_density: np.ndarray  # of (k, z)


@dataclass(frozen=True)
class Mixture:
    maps: tuple[TransportMap, ...]
    weights: np.ndarray

    def log_responsibilities(self, points: np.ndarray) -> np.ndarray:
        """log r_k(x), as points x components."""
        if len(self.maps) == 1:
            return np.zeros((len(points), 1))
        parts = [log_student_t(one.forward(points)) - one.log_jacobian for one in self.maps]
        joint = np.column_stack(parts) + np.log(self.weights)
        return joint - np.logaddexp.reduce(joint, axis=1, keepdims=True)

    def labelled(
        self, generator: np.random.Generator, points: np.ndarray, log_density: np.ndarray
    ) -> Labelled:
        """Draw a label for each point."""
        odds = self.log_responsibilities(points)
        labels = np.argmax(odds + generator.gumbel(size=odds.shape), axis=1)
        standardised = np.empty_like(points)
        for k in np.unique(labels):
            standardised[labels == k] = self.maps[k].forward(points[labels == k])
        return Labelled(labels, standardised, log_density + self.log_factor(labels, points))

    def points(self, labels: np.ndarray, standardised: np.ndarray) -> np.ndarray:
        points = np.empty_like(standardised)
        for k in np.unique(labels):
            points[labels == k] = self.maps[k].inverse(standardised[labels == k])
        return points

    def log_factor(self, labels: np.ndarray, points: np.ndarray) -> np.ndarray:
        """What the log density of (k, z) adds to the target's."""
        jacobians = np.array([one.log_jacobian for one in self.maps])
        shares = self.log_responsibilities(points)[np.arange(len(points)), labels]
        return np.where(np.isfinite(shares), shares + jacobians[labels], -np.inf)

    def at(self, target: Target, labels: np.ndarray, standardised: np.ndarray) -> Densities:
        """The log density of each (k, z)."""
        points = self.points(labels, standardised)
        log_density, status = target(points, np.zeros(len(points), int))
        return Densities(log_density + self.log_factor(labels, points), status)

    def refitted(
        self, draws: np.ndarray, heated: np.ndarray | None, curved: bool, reweigh: bool
    ) -> "Mixture":
        """One step of the EM algorithm, in which each draw goes to its likeliest component.

        `draws` and `heated` are chains x sweeps x parameters. The heated ones shape the tails, but
        not the centre and spread.
        """
        groups = self._grouped(draws)
        shaping = groups if heated is None else self._grouped(np.hstack([heated, draws]))
        counts = np.array([len(group) for group in groups])
        maps, order = list(self.maps), None
        for k in np.argsort(-counts):
            if len(np.unique(groups[k][:, 0])) < _DRAWS_PER_PARAMETER * (draws.shape[2] + 2):
                continue
            pieces = shaping[k][: len(shaping[k]) // _PIECES * _PIECES]
            fitted = fit_transport_map(pieces.reshape(_PIECES, -1, draws.shape[2]), curved, order)
            if fitted is not None:
                # With one order for all, a jump leaves alone what the modes have in common.
                maps[k], order = fitted.recentred(groups[k]), fitted.order
        weights = np.maximum(counts / counts.sum(), _LEAST_WEIGHT) if reweigh else self.weights
        return Mixture(tuple(maps), weights / weights.sum())

    def _grouped(self, draws: np.ndarray) -> list[np.ndarray]:
        points = draws.reshape(-1, draws.shape[2])
        labels = self.log_responsibilities(points).argmax(axis=1)
        return [points[labels == k] for k in range(len(self.maps))]


def tempered_weights(log_masses: np.ndarray) -> np.ndarray:
    """More even than the masses, which are only guesses."""
    weights = np.maximum(special.softmax(log_masses / 3), _LEAST_WEIGHT)
    return weights / weights.sum()
