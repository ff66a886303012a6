"""The scale on which a sampler or an optimiser moves each parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special


class Support(NamedTuple):
    """The map to an unbounded scale: a logit between two bounds, a log beside one, or none.

    It holds only arrays, so one compiled program serves all bounds. Points are on the unbounded
    scale, and values on the parameters' own. `values` and `log_jacobian` also take JAX's arrays.
    """

    has_two_bounds: Any  # by parameter: whether it has two bounds
    has_one_bound: Any  # whether it has just one
    origin: Any  # the lower bound, or else the upper, or else 0
    width: Any  # between the bounds; otherwise 1, or -1 below an upper bound

    @classmethod
    def of(cls, bounds: Any) -> "Support":
        """The support with a lower and an upper bound for each parameter, which may be infinite."""
        lower, upper = np.array(bounds, dtype=float).T
        has_two_bounds = np.isfinite(lower) & np.isfinite(upper)
        has_one_bound = np.isfinite(lower) ^ np.isfinite(upper)
        origin = np.where(np.isfinite(lower), lower, np.where(has_one_bound, upper, 0.0))
        width = np.where(
            has_two_bounds, upper - origin, np.where(has_one_bound & np.isfinite(upper), -1.0, 1.0)
        )
        return cls(has_two_bounds, has_one_bound, origin, width)

    @classmethod
    def identity(cls, count: int) -> "Support":
        return cls.of([(-np.inf, np.inf)] * count)

    def values(self, points: Any) -> Any:
        xp, expit = (jnp, jax.nn.sigmoid) if isinstance(points, jax.Array) else (np, special.expit)
        with np.errstate(over="ignore"):
            shares = xp.where(
                self.has_one_bound, xp.exp(xp.where(self.has_one_bound, points, 0.0)), points
            )
        return self.origin + self.width * xp.where(self.has_two_bounds, expit(points), shares)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`. It is not finite on or beyond a bound."""
        shares = (values - self.origin) / self.width
        with np.errstate(divide="ignore", invalid="ignore"):
            points = np.where(self.has_one_bound, np.log(shares), shares)
        return np.where(self.has_two_bounds, special.logit(shares), points)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The derivative of each value by its own point."""
        return np.sign(self.width) * np.exp(self._log_slopes(points))

    def log_jacobian(self, points: Any) -> Any:
        """log |det| of the Jacobian of `values`, for the parameters along the last axis."""
        return self._log_slopes(points).sum(axis=-1)

    def _log_slopes(self, points: Any) -> Any:
        xp: Any = jnp if isinstance(points, jax.Array) else np
        logistic = xp.log(xp.abs(self.width)) + points - 2 * xp.logaddexp(0.0, points)
        return xp.where(self.has_two_bounds, logistic, self.has_one_bound * points)
