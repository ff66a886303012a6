"""What every optimiser is, and what it returns."""

import abc
from typing import NamedTuple

import numpy as np

from jaxdsge.optimize.estimated import ParameterBounds
from jaxdsge.optimize.objective import Objective


class SearchResult(NamedTuple):
    """Where one search ended."""

    values: np.ndarray
    log_density: float
    evaluations: int
    finished: bool  # by its own rule, and not by its limit
    flat: bool = False  # The objective had one value wherever the search looked.


class Optimizer(abc.ABC):
    """A frozen dataclass of options."""

    uses_gradients = False

    @abc.abstractmethod
    def run(
        self,
        objective: Objective,
        box: ParameterBounds,
        starts: np.ndarray,
        generator: np.random.Generator,
    ) -> list[SearchResult]:
        """Climb from each start. The objective is finite at all of them."""
