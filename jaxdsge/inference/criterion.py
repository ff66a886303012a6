"""What optimisers and samplers need of a log density of the data: a likelihood, or moments'."""

import abc
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.inference.evaluation import Evaluation
from jaxdsge.model.model import Model, Params
from jaxdsge.numerics.batching import BatchRunner
from jaxdsge.numerics.keys import Key
from jaxdsge.solvers.dynamics import Solver


class Criterion(abc.ABC):
    """A log density of the data, or of some statistics of them, as a function of the parameters."""

    model: Model
    solver: Solver | None
    data: pd.DataFrame | None
    _kernel: Any  # hashable: (row, inputs) -> Evaluation

    @abc.abstractmethod
    def __call__(self, params: Params | None = None, *, key: Key = 0) -> Array: ...

    @abc.abstractmethod
    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray: ...

    @abc.abstractmethod
    def status(self, params: Params | None = None, *, key: Key = 0) -> Any: ...

    @property
    def _is_random(self) -> bool:
        """Whether the value is a particle filter's, whose rows end in a random stream."""
        return False

    @property
    def _has_fixed_numbers(self) -> bool:
        return False

    @property
    def _presample(self) -> int:
        """How many first contributions do not count."""
        return 0

    @property
    @abc.abstractmethod
    def _series(self) -> list[bytes]:
        """What this is a density of. Marginal likelihoods are comparable only if it is equal."""

    @abc.abstractmethod
    def _values(self, params: Params | None) -> dict[str, Any]: ...

    def _vector(self, params: Params | None) -> Array:
        return self.model._vector_of(self._values(params))

    @abc.abstractmethod
    def _inputs(self, key: Key = 0) -> Any:
        """The arrays that the kernel takes beside a row."""

    @abc.abstractmethod
    def _runner(self, kernel: Any, shared: Any, rows: int, wide: bool = False) -> BatchRunner: ...

    @abc.abstractmethod
    def _warn(self, evaluation: Evaluation, where: str = "") -> None: ...
