"""A log density of the data, or of some of their statistics, as a function of the parameters."""

import abc
import math
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.batching import Runner
from jaxdsge.backend.keys import Key
from jaxdsge.backend.settings import is_traced
from jaxdsge.errors import Error, ModelError, SolveError
from jaxdsge.likelihood.evaluation import CriterionKernel, Evaluation, evaluate
from jaxdsge.likelihood.gradient import differentiable
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.solution.results import warn_if_outside
from jaxdsge.solvers.dynamics import Solver
from jaxdsge.solvers.kernel import solve_on_devices
from jaxdsge.status import Status


class Criterion(abc.ABC):
    """What optimisers and samplers need of a likelihood, or of a method of moments."""

    model: Model
    solver: Solver | None
    data: pd.DataFrame | None
    kernel: CriterionKernel

    def __call__(self, params: Params | None = None, *, key: Key = 0) -> Array:
        """The log density, with all its constants; -inf where `status` reports a failure.

        It is a pure function of `params`, so `jax.jit`, `jax.vmap` and `jax.grad` work.

        Args:
            params: Values by name, over the calibration.
            key: An integer or a JAX key, for a particle filter.
        """
        self._check_key(key)
        values = self.parameter_values(params)
        theta, names = self.model.calibration.vector(values), self.model.structure.parameters
        # A user's functions may hold traced values of their own, which only plain derivatives see.
        if is_traced(theta) and (self.solver or self.is_random):
            active = tuple(i for i, name in enumerate(names) if is_traced(values[name]))
            return differentiable(self.kernel, active, theta, self.inputs(key)).value
        evaluation = self.evaluation(theta, key)
        if not is_traced(evaluation.value):
            self._inspect(evaluation, params)
        return evaluation.value

    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray:
        """The log density for arrays of values, broadcast together, on all devices.

        A particle filter draws afresh for each vector, unless it has `fixed_random_numbers`.
        """
        self._check_key(key)
        evaluation, shape = self._evaluate_batch(params, key)
        self._inspect_batch(evaluation, params)
        return evaluation.value.reshape(shape)

    def status(self, params: Params | None = None, *, key: Key = 0) -> Any:
        """What became of these parameters: a `Status`, or an array of its codes for a batch."""
        self._check_key(key)
        if any(np.ndim(value) for value in self.parameter_values(params).values()):
            evaluation, shape = self._evaluate_batch(params, key)
            return evaluation.status.reshape(shape)
        status = self.evaluation(self.parameter_vector(params), key).status
        return status if is_traced(status) else Status(int(status))

    @abc.abstractmethod
    def parameter_values(self, params: Params | None) -> dict[str, Any]:
        """Every parameter's value, by name."""

    @abc.abstractmethod
    def inputs(self, key: Key = 0) -> Any:
        """The arrays that the kernel takes beside a parameter vector."""

    @abc.abstractmethod
    def batch_runner(self, kernel: Any, shared: Any, rows: int, wide: bool = False) -> Runner:
        """For a kernel that costs about as much as this criterion's."""

    @abc.abstractmethod
    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None: ...

    @property
    @abc.abstractmethod
    def data_identity(self) -> list[bytes]:
        """What this is a density of. Marginal likelihoods are comparable only if it is equal."""

    def parameter_vector(self, params: Params | None) -> Array:
        return self.model.calibration.vector(self.parameter_values(params))

    def evaluation(self, theta: Any, key: Key = 0, stream: int = 0) -> Evaluation:
        """At one parameter vector. `stream` picks among a key's random numbers."""
        return evaluate(self.kernel, theta, self.inputs(key), np.uint32(stream))

    def solved_at(self, theta: Any) -> Any:
        """What the filter or the moments start from, by the code that `jd.solve` uses too."""
        assert self.solver is not None
        return solve_on_devices(self.model, self.solver, theta, self.inputs().source.setup)

    @property
    def is_random(self) -> bool:
        """Whether the value is an estimate, which depends on a stream of random numbers."""
        return False

    @property
    def has_fixed_random_numbers(self) -> bool:
        return False

    @property
    def presample(self) -> int:
        """How many first contributions do not count."""
        return 0

    @property
    def approximation(self) -> str | None:
        """Why chains that follow this do not have the exact posterior as their target."""
        return None

    def require_enough_for(self, names: tuple[str, ...]) -> None:  # noqa: B027 (most serve all)
        """Refuse to estimate these parameters, if they are too many."""

    def require_density(self) -> None:  # noqa: B027 (most are one)
        """Refuse to be sampled, if something must be estimated first."""

    def cheaper(self) -> "Criterion | None":
        """A much faster criterion with nearly the same modes, on which to search widely."""
        return None

    def first_step(self) -> "Criterion | None":
        """The criterion to maximise first, if this one's weights depend on an estimate."""
        return None

    def second_step(self, estimates: dict[str, float]) -> "Criterion":
        """The criterion to maximise after that of `first_step`, given its estimates."""
        return self

    @property
    def fit_type(self) -> type | None:
        """The subclass of `Fit` that holds its estimates, if they have more to report."""
        return None

    def require_success(self, evaluation: Evaluation) -> None:
        status = Status(int(evaluation.status))
        if status.failed:
            raise SolveError(status.advice)
        self.warn_if_doubtful(evaluation)

    def _check_key(self, key: Key) -> None:  # noqa: B027 (most take any)
        """Say so if a key was given that has no effect."""

    def _inspect(self, evaluation: Evaluation, params: Params | None) -> None:
        """After a plain call."""
        self.warn_if_doubtful(evaluation)

    def _inspect_batch(self, evaluation: Evaluation, params: Params) -> None:  # noqa: B027
        """After a batch."""

    def _warn_if_off_grid(self, what: str, evaluation: Evaluation) -> None:
        if self.solver and self.model.policies and evaluation.ranges is not None:
            lowest, highest, *bounds = np.asarray(evaluation.ranges)
            names = self.solver.grid_states(self.model)
            warn_if_outside(what, names, lowest, highest, tuple(bounds))

    def _evaluate_batch(self, params: Params | None, key: Key) -> tuple[Evaluation, tuple]:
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
        count, table = math.prod(shape), np.empty((*shape, len(columns)))
        if count == 0:
            return Evaluation(np.empty(0), np.empty(0, np.int32)), shape
        for i, column in enumerate(columns):
            table[..., i] = column
        streams = None
        if self.is_random:
            streams = np.arange(count) * (not self.has_fixed_random_numbers)
        runner = self.batch_runner(self.kernel, self.inputs(key), count)
        return runner(table.reshape(count, len(columns)), streams), shape
