"""All that a sampler knows about a problem: a log density over a vector."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.log_density import Densities, Gradients


class Differentiable(NamedTuple):
    """A log density for compiled code."""

    function: Callable[[Any, Any], Any]  # (point, shared). Equal functions share compiled code.
    shared: Any


class Target(abc.ABC):
    guide: Gaussian | None = None  # a guess at the distribution, from a fit
    guide_is_measured = False  # Its covariance is the fit's own throughout.
    is_noisy = False  # The density is an unbiased estimate, from the stream of numbers given.

    @property
    @abc.abstractmethod
    def dimension(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, points: np.ndarray, streams: np.ndarray) -> Densities:
        """The log density at each row."""

    @abc.abstractmethod
    def draw_starts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Points from which to look for the mode."""

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """By coordinate, the ends beyond which the density is known to be zero."""
        return ((-np.inf, np.inf),) * self.dimension

    def starting_points(self) -> np.ndarray:
        """Rows from which a search for modes should start in any case."""
        return np.empty((0, self.dimension))

    def streams(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.integers(2**32, size=count) if self.is_noisy else np.zeros(count, int)

    def afresh(self, generator: np.random.Generator, points: np.ndarray) -> Densities:
        """With new numbers for each row. A chain that keeps its current value is then exact."""
        return self(points, self.streams(generator, len(points)))

    def gradients(self, points: np.ndarray) -> Gradients:
        """The log density and its gradient at each row."""
        raise NotImplementedError

    def differentiable(self) -> Differentiable:
        raise NotImplementedError

    def draw_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """From the normalised density `log_prior`, wherever the target is finite."""
        raise NotImplementedError

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError
