"""All that a sampler knows about a problem: a log density over a vector."""

import abc
from typing import NamedTuple

import numpy as np


class Densities(NamedTuple):
    log_density: np.ndarray  # -inf on failure, never NaN
    status: np.ndarray


class Target(abc.ABC):
    @property
    @abc.abstractmethod
    def dimension(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, points: np.ndarray) -> Densities:
        """The log density at each row."""

    @abc.abstractmethod
    def draw_starts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Points from which to look for the mode."""
