"""The scale on which a sampler or an optimiser moves each parameter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special


@dataclass(frozen=True)
class Support:
    """A logit between two bounds, a log beside one, and no change without any.

    `values` and `log_jacobian` also take JAX's arrays.
    """

    bounds: tuple[tuple[float, float], ...]

    def __post_init__(self) -> None:
        lower, upper = np.array(self.bounds, dtype=float).T
        between = np.isfinite(lower) & np.isfinite(upper)
        beside = np.isfinite(lower) ^ np.isfinite(upper)
        origin = np.where(np.isfinite(lower), lower, np.where(beside, upper, 0.0))
        width = np.where(between, upper - origin, np.where(beside & np.isfinite(upper), -1.0, 1.0))
        object.__setattr__(self, "_parts", (between, beside, origin, width))

    @property
    def _kinds(self) -> tuple[np.ndarray, ...]:
        return self.__dict__["_parts"]

    def values(self, points: Any) -> Any:
        between, beside, origin, width = self._kinds
        xp, expit = (jnp, jax.nn.sigmoid) if isinstance(points, jax.Array) else (np, special.expit)
        with np.errstate(over="ignore"):
            shares = xp.where(beside, xp.exp(xp.where(beside, points, 0.0)), points)
        return origin + width * xp.where(between, expit(points), shares)

    def points(self, values: np.ndarray) -> np.ndarray:
        """Not finite on or beyond a bound."""
        between, beside, origin, width = self._kinds
        shares = (values - origin) / width
        with np.errstate(divide="ignore", invalid="ignore"):
            points = np.where(beside, np.log(shares), shares)
        return np.where(between, special.logit(shares), points)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Of each value in its own point."""
        return np.sign(self._kinds[3]) * np.exp(self._log_slopes(points))

    def pull_back(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From the gradient of a log density of the values, to that of the points' log density."""
        between, beside, *_ = self._kinds
        return gradients * self.slopes(points) + np.where(between, -np.tanh(points / 2), beside)

    def log_jacobian(self, points: Any) -> Any:
        """Of `values`, summed over the last axis."""
        return self._log_slopes(points).sum(axis=-1)

    def _log_slopes(self, points: Any) -> Any:
        between, beside, _, width = self._kinds
        xp: Any = jnp if isinstance(points, jax.Array) else np
        logistic = np.log(np.abs(width)) + points - 2 * xp.logaddexp(0.0, points)
        return xp.where(between, logistic, beside * points)
