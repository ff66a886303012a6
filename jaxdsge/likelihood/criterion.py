"""What optimisers and samplers need of a log density of the data: a likelihood, or moments'."""

import abc
import math
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.batching import BatchRunner
from jaxdsge.backend.keys import Key
from jaxdsge.backend.settings import is_traced
from jaxdsge.errors import Error, ModelError
from jaxdsge.likelihood.evaluation import Evaluation
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.solvers.dynamics import Solver


class Criterion(abc.ABC):
    """A log density of the data, or of some statistics of them, as a function of the parameters."""

    model: Model
    solver: Solver | None
    data: pd.DataFrame | None
    kernel: Any  # hashable: (row, inputs) -> Evaluation

    @abc.abstractmethod
    def __call__(self, params: Params | None = None, *, key: Key = 0) -> Array: ...

    @abc.abstractmethod
    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray: ...

    @abc.abstractmethod
    def status(self, params: Params | None = None, *, key: Key = 0) -> Any: ...

    @property
    def is_random(self) -> bool:
        """Whether the value is a particle filter's, whose rows end in a random stream."""
        return False

    @property
    def has_fixed_random_numbers(self) -> bool:
        return False

    @property
    def presample(self) -> int:
        """How many first contributions do not count."""
        return 0

    @property
    def health_width(self) -> int:
        """The columns of `Evaluation.health`."""
        return len(self.data) if self.is_random and self.data is not None else 0

    def require_enough_for(self, names: tuple[str, ...]) -> None:  # noqa: B027 (most serve all)
        """Refuse to estimate these parameters, if they are too many."""

    def require_density(self) -> None:  # noqa: B027 (most are one)
        """Refuse to be sampled, if something must be estimated first."""

    @property
    def approximation(self) -> str | None:
        """Why chains that follow this do not have the exact posterior as their target."""
        return None

    @property
    @abc.abstractmethod
    def data_identity(self) -> list[bytes]:
        """What this is a density of. Marginal likelihoods are comparable only if it is equal."""

    @abc.abstractmethod
    def parameter_values(self, params: Params | None) -> dict[str, Any]: ...

    def parameter_vector(self, params: Params | None) -> Array:
        return self.model.calibration.vector(self.parameter_values(params))

    def _rows(self, params: Params | None) -> tuple[np.ndarray, tuple[int, ...]]:
        """A row for each of the values, broadcast together; and their shape."""
        values = self.parameter_values(params)
        columns = [values[name] for name in self.model.structure.parameters]
        if is_traced(columns):
            raise Error("batch cannot run under jit, vmap or grad. Use jax.vmap(likelihood) there.")
        try:
            shape = np.broadcast_shapes(*{getattr(column, "shape", ()) for column in columns})
        except ValueError:
            shapes = ", ".join(f"{n} {np.shape(v)}" for n, v in values.items() if np.ndim(v))
            raise ModelError(f"The parameters' shapes do not match: {shapes}.") from None
        table = np.empty((*shape, len(columns) + self.is_random))
        for i, column in enumerate(columns):
            table[..., i] = column
        return table.reshape(math.prod(shape), table.shape[-1]), shape

    @abc.abstractmethod
    def inputs(self, key: Key = 0) -> Any:
        """The arrays that the kernel takes beside a row."""

    @abc.abstractmethod
    def batch_runner(
        self, kernel: Any, shared: Any, rows: int, wide: bool = False
    ) -> BatchRunner: ...

    @abc.abstractmethod
    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None: ...
