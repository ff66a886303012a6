"""What every optimiser is, and what it returns."""

import abc
from typing import NamedTuple

import numpy as np

from jaxdsge.inference.estimated import Box
from jaxdsge.inference.objective import Objective


class Summit(NamedTuple):
    """Where one search ended."""

    values: np.ndarray
    height: float
    evaluations: int
    finished: bool  # by its own rule, and not by its limit


class Optimizer(abc.ABC):
    """A frozen dataclass of options."""

    _uses_gradients = False

    @abc.abstractmethod
    def _run(
        self, objective: Objective, box: Box, starts: np.ndarray, generator: np.random.Generator
    ) -> list[Summit]:
        """Climb from each start. The objective is finite at all of them."""
