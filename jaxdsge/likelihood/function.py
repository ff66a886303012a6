"""The likelihood as a function of the parameters: its value, failures and warnings."""

import copy
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend import processes
from jaxdsge.backend.batching import BatchRunner, Runner, chunk_for, row_by_row
from jaxdsge.backend.housekeeping import make_room_for
from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.memory import require_memory
from jaxdsge.backend.settings import is_traced, is_tracing
from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import SolveError, muted, warn
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.likelihood.evaluation import Evaluation
from jaxdsge.likelihood.kernel import Inputs, LikelihoodKernel
from jaxdsge.likelihood.problem import Problem
from jaxdsge.model.calibration import Params
from jaxdsge.numerics.linalg import WRITTEN_OUT_ORDER
from jaxdsge.solvers.dynamics import Solver
from jaxdsge.status import Status


class LikelihoodFunction(Criterion):
    """`Likelihood` adds the ways to build one, and what its filter says about the data."""

    data: pd.DataFrame
    kernel: LikelihoodKernel

    def __init__(self, problem: Problem, filter: Filter | None):
        self.model, self.solver, self.data = problem.model, problem.solver, problem.sample.data
        self.problem, self.filter = problem, problem.suited(filter)
        require_memory(str(self.filter), 2 * self.filter.working_bytes(len(self.model.states) or 1))
        self.kernel = LikelihoodKernel(problem.source, self.filter, problem.sample.presample)
        make_room_for(self.kernel)
        inputs = Inputs(self.data.to_numpy(), problem.shared, problem.sample.trend_origin)
        self._shared = jax.device_put(inputs._replace(error_scales=problem.sample.error_scales))

    def with_methods(self, *, solver: Solver | None = None, filter: Filter | None = None) -> Self:
        """The same likelihood, by another solver or filter."""
        other = copy.copy(self)
        problem = self.problem if solver is None else self.problem.with_solver(solver)
        LikelihoodFunction.__init__(other, problem, filter or self.filter)
        return other

    def cheaper(self) -> Criterion | None:
        solver = self.solver and self.solver.cheaper()
        if solver is None:
            return None
        with muted():  # The user did not ask for these methods.
            return LikelihoodFunction(self.problem.with_solver(solver), None)

    def parameter_values(self, params: Params | None) -> dict[str, Any]:
        return self.problem.base | self.model.calibration.checked(params)

    def solved_at(self, theta: Any) -> Any:
        if self.solver is None:
            return self.kernel.source.solve(theta, self.problem.shared)
        return super().solved_at(theta)

    def inputs(self, key: Key = 0) -> Inputs:
        """With the key only if the filter draws."""
        if not self.filter.is_random:
            return self._shared
        return self._shared._replace(key=jax.random.key_data(as_key(key)))

    def evaluation(self, theta: Any, key: Key = 0, stream: int = 0) -> Evaluation:
        sharding, inputs = self._sharding(1), self.inputs(key)
        if sharding.devices == 1 or is_tracing() or is_traced((theta, inputs)):
            return super().evaluation(theta, key, stream)
        return sharding.run(self.kernel, (), theta, sharding.placed_in(inputs), np.uint32(stream))

    def _sharding(self, rows: int) -> Sharding:
        """Of each evaluation, if the rows would leave most of one process's devices idle."""
        useful, devices = self.filter.useful_devices(self.state_size), jax.local_device_count()
        if processes.count() > 1 or 2 * rows > min(useful, devices):
            return Sharding()
        return Sharding.over(useful, devices)

    def batch_runner(self, kernel: Any, shared: Any, rows: int, wide: bool = False) -> Runner:
        if (sharding := self._sharding(rows)).devices > 1:
            return row_by_row(kernel, shared, sharding)
        working = self.filter.working_bytes(self.state_size)
        working += self.solver.working_bytes(self.model) if self.solver else 0
        structure = self.model.structure
        policies = len(structure.policies) + max(len(structure.states), len(structure.expectations))
        # A larger Kalman filter or higher-order solution is all matrix products, which gain nothing
        # from vmap.
        in_matrices = self.state_size > 2 * WRITTEN_OUT_ORDER and (
            self.filter.needs_linear_model or (self.solver is not None and self.solver.degree > 1)
        )
        alone = wide or self.filter.is_vectorised or in_matrices
        chunk = 1 if alone else chunk_for(max(policies, self.state_size))
        return BatchRunner(kernel, shared, working, rows, chunk)

    @property
    def is_random(self) -> bool:
        return self.filter.is_random

    @property
    def has_fixed_random_numbers(self) -> bool:
        return self.filter.has_fixed_random_numbers

    @property
    def presample(self) -> int:
        return self.kernel.presample

    @property
    def data_identity(self) -> list[bytes]:
        """The numbers that count, whatever the names and order of their columns."""
        columns = np.nan_to_num(self.data.to_numpy()[self.presample :].T, nan=np.inf)
        return sorted(column.tobytes() for column in columns)

    @property
    def state_size(self) -> int:
        """At most: pruning keeps a copy of the states for each order."""
        states = len(self.model.states) or len(self.kernel.source.variable_names)
        return states * (self.solver.degree if self.solver else 1)

    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None:
        status = Status(int(evaluation.status))
        if status == Status.COVARIANCE_CLIPPED:
            warn(status.advice)
        if status.failed:
            return
        self._warn_if_off_grid(f"The filtered states{where}", evaluation)
        if evaluation.particles is not None:
            filter_checks.warn_about_particles(
                evaluation.particles, self.filter, self.data.index, where
            )

    def _inspect(self, evaluation: Evaluation, params: Params | None) -> None:
        self.warn_if_doubtful(evaluation)
        if int(evaluation.status) == Status.NOT_STATIONARY:
            self._refuse_a_lasting_unit_root(params)

    def _inspect_batch(self, evaluation: Evaluation, params: Params) -> None:
        statuses = evaluation.status
        clipped = np.count_nonzero(statuses == Status.COVARIANCE_CLIPPED.value)
        if clipped:
            warn(f"For {clipped} of {statuses.size} vectors: {Status.COVARIANCE_CLIPPED.advice}")
        if statuses.size and (statuses == Status.NOT_STATIONARY.value).all():
            self._refuse_a_lasting_unit_root({n: np.ravel(v)[0] for n, v in params.items()})
        filter_checks.warn_about_best_vector(evaluation, self.filter, self.data.index)

    def _refuse_a_lasting_unit_root(self, params: Params | None) -> None:
        """A root of 1 that the given values cause is one failed vector. Any other never goes."""
        given = self.model.calibration.checked(params).items()
        for nudge in (0.999, 1.001):
            nearby = {name: value * nudge if value else nudge - 1 for name, value in given}
            theta = self.model.calibration.vector(self.problem.base | nearby)
            if int(self.evaluation(theta).status) != Status.NOT_STATIONARY:
                return
        raise SolveError(f"The model has a unit root. {Status.NOT_STATIONARY.advice}")
