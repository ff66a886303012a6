"""What `Likelihood` and the methods of moments share: a criterion, called with named parameters."""

import abc
import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.batching import BatchRunner
from jaxdsge.backend.keys import Key
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, ModelError
from jaxdsge.likelihood.criterion import (
    Criterion,
    Evaluation,
    call,
    differentiable,
    evaluate,
    run_key,
)
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.solvers.solver import Solver
from jaxdsge.status import Status


class AbstractLikelihood(abc.ABC):
    """A likelihood of the data or, for a method of moments, of some of their statistics.

    A subclass sets the attributes, and implements the three abstract members.

    Attributes:
        model, solver, data: The likelihood's parts. A state space of the user's has no solver.
        criterion: The pure function that gives its values.
        base_values: Every parameter's value by name, where a call gives none.
    """

    model: Model
    solver: Solver | None
    data: pd.DataFrame | None
    criterion: Criterion
    base_values: dict[str, Any]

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
        if is_traced(theta) and (self.solver or self.criterion.is_random):
            active = tuple(i for i, name in enumerate(names) if is_traced(values[name]))
            return differentiable(self.criterion, active, theta, run_key(self.criterion, key)).value
        evaluation = evaluate(self.criterion, theta, key)
        if not is_traced(evaluation.value):
            self._inspect(evaluation, params)
        return evaluation.value

    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray:
        """The log density for arrays of values, broadcast together, on all devices.

        A particle filter draws new numbers for each vector, unless it has `fixed_random_numbers`.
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
        status = evaluate(self.criterion, self.parameter_vector(params), key).status
        return status if is_traced(status) else Status(int(status))

    def parameter_values(self, params: Params | None) -> dict[str, Any]:
        return self.base_values | self.model.calibration.checked(params)

    def parameter_vector(self, params: Params | None) -> Array:
        return self.model.calibration.vector(self.parameter_values(params))

    @abc.abstractmethod
    def solved_at(self, theta: Any) -> Any:
        """The model's solution at a vector of all the parameters, as `jd.solve` finds it."""

    @abc.abstractmethod
    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None:
        """Warn of whatever in an evaluation needs a look. `where` ends the sentence's subject."""

    @property
    @abc.abstractmethod
    def data_identity(self) -> list[bytes]:
        """The data that this is a density of. Only equal data make marginal likelihoods compare."""

    @property
    def approximation(self) -> str | None:
        """Why chains that follow this do not have the exact posterior as their target."""
        return None

    def cheaper_criteria(self) -> list[Criterion]:
        """Approximations of the criterion that have cheap gradients, the cheapest first."""
        return []

    def _check_key(self, key: Key) -> None:  # noqa: B027 (most take any)
        """Say so if a key was given that has no effect."""

    def _inspect(self, evaluation: Evaluation, params: Params | None) -> None:
        """Warn or raise about the result of a call outside compiled code."""
        self.warn_if_doubtful(evaluation)

    def _inspect_batch(self, evaluation: Evaluation, params: Params) -> None:  # noqa: B027
        """Warn or raise about the results of a batch."""

    def _evaluate_batch(self, params: Params | None, key: Key) -> tuple[Evaluation, tuple]:
        """An evaluation with a row for each vector of the broadcast values, and their shape."""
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
        runs = np.arange(count) * (not self.criterion.has_fixed_random_numbers)
        return self._evaluate_rows(table.reshape(count, len(columns)), key, runs), shape

    def _evaluate_rows(self, vectors: np.ndarray, key: Key, runs: np.ndarray) -> Evaluation:
        """Evaluate each row. Under a random filter, rows with equal `runs` share their draws."""
        criterion = self.criterion
        runner = BatchRunner(call, criterion, criterion.workload, len(vectors))
        if not criterion.is_random:
            return runner(vectors)
        return runner(vectors, jax.vmap(lambda run: run_key(criterion, key, run))(runs))
