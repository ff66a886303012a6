"""A mixture with a component for each mode.

Component k has the weight w_k and a transport map x = T_k(z), under which its z is a standard
Student t. A chain at x takes a label k with probability r_k(x), that component's share of the
mixture's density at x. If the posterior is p, then (k, z) has the density

    p(T_k(z)) r_k(T_k(z)) |det T_k'|,

whose x follows p, however poor the mixture. Each move works on (k, z).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.transport_map import TransportMap

# The components have such heavy tails so that chains which are far out can come back.
DEGREES_OF_FREEDOM = 6
_DRAWS_PER_PARAMETER = 8  # With fewer distinct draws, a component keeps its old map.
_LEAST_WEIGHT = 0.03  # A component's weight is raised to this, before the weights are normalised.
_CURVED = 1.0  # A map is clearly curved if its log Jacobian is this far below a linear one's.
_PIECES = 16  # A component's draws are cut into this many, for the fit's cross-validation.


class Mixture(NamedTuple):
    """The components' transport maps T_k, and their weights w_k, which sum to 1."""

    maps: TransportMap  # stacked along a first axis
    weights: Any

    @classmethod
    def of(cls, maps: Sequence[TransportMap], weights: Any = (1.0,)) -> "Mixture":
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *maps)
        return cls(stacked, np.asarray(weights) / np.sum(weights))

    def component(self, label: Any) -> TransportMap:
        # With one component, a traced label would copy its map for every chain.
        return jax.tree.map(lambda part: part[label if len(self.weights) > 1 else 0], self.maps)

    def log_joint(self, standardised: Any, degrees: float = DEGREES_OF_FREEDOM) -> Any:
        """log w_k q_k(x) for each component's density q_k, but for a constant.

        `standardised` holds the z of x under each component: ... x components x parameters.
        """
        xp = jnp if isinstance(standardised, jax.Array) else np
        return log_student_t(standardised, degrees) - self.maps.log_jacobian + xp.log(self.weights)

    def log_density(self, points: np.ndarray, degrees: float) -> np.ndarray:
        """The log density at each row, up to a constant, with these degrees of freedom."""
        return special.logsumexp(self.log_joint(self._standardised(points), degrees), axis=1)

    def groups(self, points: np.ndarray) -> np.ndarray:
        """For each row, its likeliest component."""
        if len(self.weights) == 1:
            return np.zeros(len(points), int)
        return self.log_joint(self._standardised(points)).argmax(axis=1)

    def radii(self, points: np.ndarray) -> np.ndarray:
        """For each row, its standardised distance from the nearest component's centre."""
        return np.linalg.norm(self._standardised(points), axis=2).min(axis=1)

    def is_nearly_linear(self, points: np.ndarray) -> bool:
        """Whether there is one component, whose map fits these rows little better than a line."""
        linear = np.linalg.slogdet(np.atleast_2d(np.cov(points, rowvar=False)))[1] / 2
        return len(self.weights) == 1 and linear - self.maps.log_jacobian[0] < _CURVED

    def with_components(self, maps: Sequence[TransportMap]) -> "Mixture":
        """The mixture with these components added, and all weights equal."""
        maps = [*map(self.component, range(len(self.weights))), *maps]
        return Mixture.of(maps, np.ones(len(maps)))

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        each = [self.component(k).standardised(points) for k in range(len(self.weights))]
        return np.stack(each, axis=1)

    def refitted(
        self, draws: np.ndarray, heated: np.ndarray | None, curved: bool, reweigh: bool
    ) -> "Mixture":
        """One step of the EM algorithm, in which each draw goes to its likeliest component.

        `draws` and `heated` are chains x sweeps x parameters. The heated ones shape the tails, but
        not the centre and spread. With `reweigh`, the weights follow the components' shares of the
        draws.
        """
        groups = self._grouped(draws)
        shaping = groups if heated is None else self._grouped(np.hstack([heated, draws]))
        counts = np.array([len(group) for group in groups])
        maps, order = list(map(self.component, range(len(groups)))), None
        for k in np.argsort(-counts):
            if len(np.unique(groups[k][:, 0])) < _DRAWS_PER_PARAMETER * (draws.shape[2] + 2):
                continue
            pieces = shaping[k][: len(shaping[k]) // _PIECES * _PIECES]
            fitted = fit_transport_map(pieces.reshape(_PIECES, -1, draws.shape[2]), curved, order)
            if fitted is not None:
                # With one order for all, a jump leaves alone what the modes have in common.
                maps[k], order = fitted.recentred(groups[k]), fitted.order
        shares = np.maximum(counts / counts.sum(), _LEAST_WEIGHT)
        return Mixture.of(maps, shares if reweigh else self.weights)

    def _grouped(self, draws: np.ndarray) -> list[np.ndarray]:
        points = draws.reshape(-1, draws.shape[2])
        labels = self.groups(points)
        return [points[labels == k] for k in range(len(self.weights))]


def log_student_t(standardised: Any, degrees: float = DEGREES_OF_FREEDOM) -> Any:
    """The log density, but for a constant, of a standard multivariate t along the last axis."""
    xp = jnp if isinstance(standardised, jax.Array) else np
    radius = xp.sum(standardised**2, axis=-1)
    return -(degrees + standardised.shape[-1]) / 2 * xp.log1p(radius / degrees)


def tempered_weights(log_masses: np.ndarray) -> np.ndarray:
    """Weights for the modes that are more even than their masses, which are only guesses."""
    return np.maximum(special.softmax(log_masses / 3), _LEAST_WEIGHT)
