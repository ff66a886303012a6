"""What noise in the density, as from a particle filter, does to a Metropolis chain."""

import math
from typing import Any

import numpy as np

from jaxdsge.optimize.log_density import LogDensity

_PAIRS = 24
_LEAST_CEILING = 0.15


def noise_at(key: Any, density: LogDensity, points: np.ndarray) -> float:
    """The standard deviation of a noisy log density, from pairs of evaluations at these points."""
    if not density.is_noisy:
        return 0.0
    chosen = points[np.linspace(0, len(points) - 1, _PAIRS).astype(int)]
    first, second = density.batch(np.tile(chosen, (2, 1)), key).value.reshape(2, -1)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf)
    # The median gap between two standard normal draws is 0.9539. A few failures do not move it.
    return float(np.median(gaps) / 0.9539)


def acceptance_ceiling(noise: float) -> float:
    """The acceptance rate of a step of length zero, under this noise (Pitt et al., 2012).

    Tuning aims at a share of this rate, since a fixed aim above it would shrink the steps to
    nothing. The result is kept above a floor.
    """
    return max(math.erfc(noise / 2), _LEAST_CEILING)
