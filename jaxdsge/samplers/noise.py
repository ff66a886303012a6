"""What noise in the density, as from a particle filter, does to a Metropolis chain."""

import math

import numpy as np

from jaxdsge.samplers.target import Target

_PAIRS = 24
_LEAST_CEILING = 0.15


def noise_at(target: Target, generator: np.random.Generator, points: np.ndarray) -> float:
    """The standard deviation of the log density, typical of these points."""
    if not target.is_noisy:
        return 0.0
    chosen = points[np.linspace(0, len(points) - 1, _PAIRS).astype(int)]
    first, second = target.afresh(generator, np.tile(chosen, (2, 1))).log_density.reshape(2, -1)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf)
    # The median gap between two normal draws, which a few failures do not move.
    return float(np.median(gaps) / 0.9539)


def acceptance_ceiling(noise: float) -> float:
    """The acceptance of a step of no length (Pitt et al., 2012).

    Tuning aims at a share of this. A fixed aim above it would shrink the steps to nothing.
    """
    return max(math.erfc(noise / 2), _LEAST_CEILING)
