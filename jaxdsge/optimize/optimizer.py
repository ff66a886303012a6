"""The interface of optimisers, the bounds within which they search, and what they return."""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.log_density import LogDensity


class ParameterBounds(NamedTuple):
    """The open box in which a search stays, and the scale of each parameter."""

    lower: np.ndarray
    upper: np.ndarray
    sizes: np.ndarray  # how large a big change in each parameter is

    @property
    def support(self) -> Support:
        """The change of variables from a scale without bounds into the box."""
        return Support.of(np.column_stack([self.lower, self.upper]))

    @property
    def units(self) -> np.ndarray:
        """How large a big change in each parameter is, on the scale without bounds."""
        return np.where(self.unbounded, self.sizes, 1.0)

    @property
    def unbounded(self) -> np.ndarray:
        return np.isinf(self.lower) & np.isinf(self.upper)

    def holds(self, values: np.ndarray) -> Any:
        """For each row of values, whether it lies strictly inside the box."""
        return ((self.lower < values) & (values < self.upper)).all(axis=-1)


class SearchResult(NamedTuple):
    """Where one search ended."""

    values: np.ndarray
    log_density: float
    evaluations: int
    finished: bool  # The search stopped by its own rule, and not at its limit on iterations.
    flat: bool = False  # The density had one value wherever the search looked.


class Optimizer(abc.ABC):
    """A method of maximising a `LogDensity`. A subclass is a frozen dataclass of options."""

    uses_gradients = False

    @abc.abstractmethod
    def run(
        self, density: LogDensity, box: ParameterBounds, starts: np.ndarray, key: Key
    ) -> list[SearchResult]:
        """Climb from each row of `starts`. The density is finite at all of them."""
