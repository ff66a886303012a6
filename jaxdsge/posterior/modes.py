"""The modes among which a run's draws are shared."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.samplers.diagnostics import effective_size
from jaxdsge.samplers.sampler import State

_LEAST_SHARE = 0.01  # of the draws, for a mode to be reported and to count in the diagnostics
_DIP = 0.75  # The density between two modes falls at least to this share of the lower one's.
_BINS = 8  # points between two groups at which the density is estimated
_FEWEST_DRAWS, _MOST_DRAWS = 10, 20_000  # for that estimate: of a group, and of all together
_MOST_NAMED = 3  # parameters in the description of a mode


class Modes(NamedTuple):
    """To which of the posterior's modes each draw belongs."""

    labels: np.ndarray  # chains x draws: each one's mode, from 0 for the heaviest
    number: int

    @classmethod
    def of(cls, state: State, points: np.ndarray) -> "Modes":
        """The sampler's groups of these draws, joined where the density has no valley between.

        `points` is chains x draws x parameters. A mode with very few draws joins the heaviest.
        """
        flat = points.reshape(-1, points.shape[2])
        groups = state.groups(flat)
        stride = -(-len(flat) // _MOST_DRAWS)
        members = {k: flat[::stride][groups[::stride] == k] for k in np.unique(groups)}
        joined = np.arange(groups.max() + 1)
        # Light groups count here, since along a ridge they may be what links two heavy ones.
        for one, other in itertools.combinations(members, 2):
            if joined[one] != joined[other] and not _has_valley(members[one], members[other]):
                joined[joined == joined[other]] = joined[one]
        shares = np.bincount(joined[groups], minlength=len(joined)) / len(groups)
        joined[shares[joined] < _LEAST_SHARE] = shares.argmax()
        _, labels, counts = np.unique(joined[groups], return_inverse=True, return_counts=True)
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        return cls(ranks[labels].reshape(points.shape[:2]), len(counts))

    @property
    def indicators(self) -> np.ndarray:
        """1 where a draw is in a mode, as chains x draws x modes. A single mode has no column."""
        return 1.0 * (self.labels[..., None] == np.arange(self.number if self.number > 1 else 0))

    def table(
        self, names: Sequence[str], values: np.ndarray, log_posterior: np.ndarray
    ) -> pd.DataFrame:
        """A row for each mode: its share of the draws, and each parameter's mean over them."""
        rows = []
        for k in range(self.number):
            inside = self.labels == k
            share, size = inside.mean(), max(effective_size(1.0 * inside), 1.0)
            error = np.sqrt(share * (1 - share) / size)
            rows.append([share, error, log_posterior[inside].max(), *values[inside].mean(axis=0)])
        columns = ["probability", "standard error", "best log posterior", *names]
        return pd.DataFrame(rows, pd.RangeIndex(1, self.number + 1, name="mode"), columns)

    def described(self, names: Sequence[str], values: np.ndarray) -> str:
        """A sentence with each mode's probability, and the parameters in which they differ most."""
        groups = [values[self.labels == k] for k in range(self.number)]
        means = np.array([group.mean(axis=0) for group in groups])
        gaps = np.ptp(means, axis=0) / np.mean([group.std(axis=0) for group in groups], axis=0)
        differing = [i for i in np.argsort(-gaps)[:_MOST_NAMED] if gaps[i] >= min(1, gaps.max())]
        places = (", ".join(f"{names[i]} = {mean[i]:.3g}" for i in differing) for mean in means)
        parts = (
            f"{len(group) / self.labels.size:.0%} around {place}"
            for group, place in zip(groups, places, strict=True)
        )
        return f"The posterior has {self.number} modes: {'; '.join(parts)}."


def _has_valley(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the draws thin out between two groups, along Fisher's linear discriminant."""
    if min(len(one), len(other)) < _FEWEST_DRAWS:
        return True
    gap = other.mean(axis=0) - one.mean(axis=0)
    within = np.atleast_2d(np.cov(one, rowvar=False) + np.cov(other, rowvar=False))
    sizes = np.sqrt(np.diag(within)) + 1e-300
    direction = np.linalg.lstsq(within / np.outer(sizes, sizes), gap / sizes)[0] / sizes
    along = [group @ direction for group in (one, other)]
    centres = np.linspace(np.median(along[0]), np.median(along[1]), _BINS)
    width = (centres[1] - centres[0]) / 2 + 1e-300
    density = special.softmax(
        special.logsumexp(-(((np.concatenate(along)[:, None] - centres) / width) ** 2) / 2, axis=0)
    )
    lower_peak = np.minimum(
        np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    )
    return bool((density < _DIP * lower_peak).any())
