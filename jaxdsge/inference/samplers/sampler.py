"""What every sampler is, and what it returns."""

import abc
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from jaxdsge.inference.target import Target


@dataclass(frozen=True)
class Chains:
    """The draws after burn-in, on the target's scale."""

    points: np.ndarray  # chains x draws x parameters
    log_density: np.ndarray  # chains x draws
    acceptance: np.ndarray  # by chain
    status_counts: np.ndarray  # of the proposals, by status code
    burn_in: int
    burn_in_cut_short: bool  # ended by its limit, not by the diagnostics
    divergences: np.ndarray | None = None  # by chain, for a sampler that follows trajectories
    share_cut_off: float = 0.0  # of the trajectories, by their length limit


class Sampler(abc.ABC):
    """A frozen dataclass of options."""

    chains: int

    _uses_gradients = False  # It then needs a scale without bounds, and a guide.

    @abc.abstractmethod
    def _run(self, target: Target, draws: int, generator: np.random.Generator, bar: tqdm) -> Chains:
        """Burn in and draw, moving the progress bar."""
