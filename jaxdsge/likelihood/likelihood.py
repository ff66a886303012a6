"""The likelihood as users see it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.batching import BatchRunner, chunk_for
from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.settings import is_traced
from jaxdsge.errors import (
    DataError,
    Error,
    ModelError,
    SolveError,
    require_count,
    require_flag,
    warn,
)
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood import accuracy, filter_checks, overview
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.likelihood.data_scale import warn_about_scale
from jaxdsge.likelihood.evaluation import Evaluation, Inputs, LikelihoodKernel, evaluate
from jaxdsge.likelihood.gradient import differentiable
from jaxdsge.likelihood.initial_state import Init
from jaxdsge.likelihood.problem import Problem, model_problem, space_problem
from jaxdsge.likelihood.smoothing import smoother
from jaxdsge.likelihood.smoothing.decomposition import Decomposition, decompose
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.likelihood.smoothing.forecast import ForecastKernel, forecast_of
from jaxdsge.likelihood.user_space import Builder, StateSpace
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.readers.observations import Data
from jaxdsge.report import page
from jaxdsge.solution.results import Paths, warn_if_outside
from jaxdsge.solvers.dynamics import Solver
from jaxdsge.status import Status

_compiled_forecast = jax.jit(ForecastKernel.__call__, static_argnums=0)


class Likelihood(Criterion):
    """The log-likelihood of the data as a function of the parameters.

    Each method takes `params` over the calibration. `key` matters only where something is drawn.

    Args:
        model: A model; or a `StateSpace`, or a function from `params` to one.
        data: A DataFrame with a column for each observable. NaN marks a missing value.
        solver: By default `Smolyak()`; but first order for a Dynare file or the Kalman filter.
        filter: By default `Kalman()` for a linear solution, and `SmolyakKalman()` otherwise.
        init: The state before the first row: "stationary", "steady_state" (known exactly),
            or `(mean, covariance)` in the order of `model.states`.
        params: Values that replace the calibration's in every evaluation, unless it gives its own.
        presample: This many first rows inform the state, but do not count in the likelihood.
        prefilter: Take each series' mean out of the data, and its steady state out of the model.
    """

    data: pd.DataFrame
    kernel: LikelihoodKernel

    def __init__(
        self,
        model: Model | StateSpace | Builder,
        data: Data,
        solver: Solver | None = None,
        filter: Filter | None = None,
        init: Init = "stationary",
        *,
        params: Params | None = None,
        presample: int = 0,
        prefilter: bool = False,
    ):
        if isinstance(model, Model):
            problem = model_problem(model, data, solver, filter, init, params, prefilter)
        elif not (isinstance(model, StateSpace) or callable(model)):
            raise ModelError(
                f"model must come from jd.load, jd.parse, jd.example or jd.StateSpace, "
                f"not be {model!r}."
            )
        elif (
            solver is not None or prefilter or not (isinstance(init, str) and init == "stationary")
        ):
            raise Error(
                "A StateSpace is solved and has its start: leave out solver, init and prefilter."
            )
        else:
            problem = space_problem(model, data, params)
        require_count("presample", presample, 0)
        if presample >= len(problem.data):
            raise DataError(
                f"A presample of {presample} leaves none of the {len(problem.data)} rows."
            )
        self.init, self.prefilter = init, prefilter
        self.adopt(problem, filter, presample)
        warn_about_scale(problem)

    def __call__(self, params: Params | None = None, *, key: Key = 0) -> Array:
        """The log-likelihood; -inf where `status` reports a failure. jit, vmap and grad work."""
        values = self.parameter_values(params)
        names, row = self.model.structure.parameters, self._row_of(values)
        traced = is_traced(row) and tuple(i for i, n in enumerate(names) if is_traced(values[n]))
        # A user's functions may hold traced values of their own, which only plain derivatives see.
        if traced and (self.solver or self.filter.is_random):
            return differentiable(self.kernel, traced, row, self.inputs(key)).value
        evaluation = evaluate(self.kernel, row, self.inputs(key))
        if not is_traced(evaluation.value):
            self.warn_if_doubtful(evaluation)
            if int(evaluation.status) == Status.NOT_STATIONARY:
                self._refuse_a_lasting_unit_root(params)
        return evaluation.value

    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray:
        """The log-likelihood for arrays of values, broadcast together, on all devices.

        A particle filter draws afresh for each vector, unless it has `fixed_random_numbers`.
        """
        evaluation = self._evaluate_many(params, key)
        values, statuses = evaluation.value, evaluation.status
        clipped = np.count_nonzero(statuses == Status.COVARIANCE_CLIPPED.value)
        if clipped:
            warn(f"For {clipped} of {values.size} vectors: {Status.COVARIANCE_CLIPPED.advice}")
        if statuses.size and (statuses == Status.NOT_STATIONARY.value).all():
            self._refuse_a_lasting_unit_root({n: np.ravel(v)[0] for n, v in params.items()})
        filter_checks.warn_about_swarms(evaluation, self.filter, self.data.index)
        return values

    def status(self, params: Params | None = None, *, key: Key = 0) -> Any:
        """What became of these parameters: a `Status`, or an array of its codes for a batch."""
        if any(np.ndim(value) for value in self.model.calibration.updated(params).values()):
            return self._evaluate_many(params, key).status
        status = evaluate(self.kernel, self.row(params), self.inputs(key)).status
        return status if is_traced(status) else Status(int(status))

    def filtered(self, params: Params | None = None, *, key: Key = 0) -> Estimates:
        """Each variable in each period, given the data up to that period."""
        return smoother.filtered(self, params, key)

    def smoothed(
        self, params: Params | None = None, *, key: Key = 0, lag: int | None = None
    ) -> Estimates:
        """Each variable and shock in each period, given all the data.

        A particle filter uses `lag` later periods; by default as many as its particles can bear.
        """
        return smoother.smooth(self, params, key, lag)[0]

    def shock_decomposition(self, params: Params | None = None, *, key: Key = 0) -> Decomposition:
        """What each smoothed shock contributed to each variable."""
        estimates, solved, smoothed = smoother.smooth(self, params, key, None)
        source, shared = self.kernel.source, self.problem.shared
        return decompose(
            source, solved, shared, estimates, smoothed.initial, self.model.observables
        )

    def forecast(
        self,
        periods: int = 8,
        params: Params | None = None,
        *,
        draws: int = 4_000,
        key: Key = 0,
        measurement_errors: bool | None = None,
    ) -> Estimates:
        """Each variable after the last row, from `draws` simulated paths.

        `measurement_errors` says whether the observables include them, as in `Solution.simulate`.
        """
        kernel = self.forecast_kernel(periods, draws, measurement_errors)
        row = np.append(self.parameter_vector(params), 0.0)
        (paths,) = self.require_success(
            _compiled_forecast(kernel, row, self.inputs(key, always=True))
        )
        return self.forecast_of(np.asarray(paths))

    def diagnostics(self, params: Params | None = None, *, key: Key = 0) -> Paths:
        """By period: the "log likelihood" contribution and, for particles, the "ess"."""
        evaluation, terms, _ = filter_checks.by_period(
            self.kernel, self.row(params), self.inputs(key)
        )
        self.require_success((evaluation,))
        counted = np.arange(len(self.data)) >= self.kernel.presample
        columns = {"log likelihood": np.where(counted, terms, np.nan)}
        if self.filter.is_random:
            columns["ess"] = np.asarray(evaluation.health[0])
        return Paths(columns, self.data.index)

    def monte_carlo_error(
        self, params: Params | None = None, *, runs: int = 20, key: Key = 0
    ) -> float:
        """The standard deviation of the log-likelihood over independent runs of the filter."""
        require_count("runs", runs, 2)
        rows = np.tile(self.row(params), (runs, 1))
        if not self.filter.is_random:
            self.require_success((evaluate(self.kernel, rows[0], self.inputs(key)),))
            return 0.0
        rows[:, -1] = np.arange(runs)
        evaluation = self.batch_runner(self.kernel, self.inputs(key), runs)(rows)
        worst = Status(evaluation.status.max())
        if worst.failed:
            raise SolveError(
                f"{np.sum(evaluation.status == worst)} of {runs} runs failed. {worst.advice}"
            )
        filter_checks.warn_about_swarms(evaluation, self.filter, self.data.index)
        return float(evaluation.value.std(ddof=1))

    def check(self, params: Params | None = None, *, key: Key = 0) -> accuracy.Accuracy:
        """How far a more accurate solution and filter move the log-likelihood, with advice."""
        return accuracy.check(self, params, key)

    def slice(
        self,
        parameter: str,
        values: Sequence[float],
        filters: Sequence[Filter] | Mapping[str, Filter] | None = None,
        params: Params | None = None,
        *,
        key: Key = 0,
    ) -> filter_checks.Slices:
        """The log-likelihood along one parameter, for this filter or for each of `filters`."""
        if np.ndim(values) != 1:
            raise Error(f"values must be a list of numbers, not {values!r}.")
        if not isinstance(filters, Mapping):
            several = [filters or self.filter] if isinstance(filters, Filter | None) else filters
            filters = {filter_checks.label(filter): filter for filter in several}
        varied = {**(params or {}), parameter: values}
        lines = {
            name: self.with_methods(filter=own).batch(varied, key=key)
            for name, own in filters.items()
        }
        return filter_checks.Slices(lines, pd.Index(np.asarray(values), name=parameter))

    def __repr__(self) -> str:
        methods = ", ".join(str(method) for method in (self.solver, self.filter) if method)
        return f"<Likelihood of {self.model.name} on {len(self.data)} periods: {methods}>"

    def _repr_html_(self) -> str:
        return page.to_html(f"Likelihood of {self.model.name}", overview.rows(self))

    def adopt(self, problem: Problem, filter: Filter | None, presample: int) -> None:
        self.model, self.solver, self.data = problem.model, problem.solver, problem.data
        self.problem, self.filter = problem, problem.suited(filter)
        self.kernel = LikelihoodKernel(problem.source, self.filter, presample)
        self._shared = jax.device_put(Inputs(self.data.to_numpy(), problem.shared))

    def with_methods(
        self, *, solver: Solver | None = None, filter: Filter | None = None
    ) -> "Likelihood":
        other, problem = copy.copy(self), self.problem
        if solver is not None:
            base = {
                n: v
                for n, v in problem.base.items()
                if n not in self.model.calibration.derived | self.model.calibration.unused
            }
            problem = model_problem(
                self.model, self.data, solver, None, self.init, base, self.prefilter
            )
        other.adopt(problem, filter or self.filter, self.kernel.presample)
        return other

    def parameter_values(self, params: Params | None) -> dict[str, Any]:
        return self.problem.base | self.model.calibration.checked(params)

    def row(self, params: Params | None) -> Any:
        return self._row_of(self.parameter_values(params))

    def _row_of(self, values: Params) -> Any:
        theta = self.model.calibration.vector(values)
        if not self.filter.is_random:
            return theta
        return (jax.numpy if is_traced(theta) else np).append(theta, 0.0)

    def inputs(self, key: Key = 0, always: bool = False) -> Inputs:
        if not (always or self.filter.is_random):
            return self._shared
        return self._shared._replace(key=jax.random.key_data(as_key(key)))

    def batch_runner(self, kernel: Any, shared: Any, rows: int, wide: bool = False) -> BatchRunner:
        working = self.filter.working_bytes(self.state_size)
        working += self.solver.working_bytes(self.model) if self.solver else 0
        structure = self.model.structure
        policies = len(structure.policies) + max(len(structure.states), len(structure.expectations))
        chunk = (
            1 if wide or self.filter.is_vectorised else chunk_for(max(policies, self.state_size))
        )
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
        columns = np.nan_to_num(self.data.to_numpy()[self.kernel.presample :].T, nan=np.inf)
        return sorted(column.tobytes() for column in columns)

    @property
    def state_size(self) -> int:
        """At most: pruning keeps a copy of the states for each order."""
        states = len(self.model.states) or len(self.kernel.source.variable_names)
        return states * getattr(self.solver, "order", 1)

    def _evaluate_many(self, params: Params | None, key: Key) -> Evaluation:
        rows, shape = self._rows(params)
        count = len(rows)
        if count == 0:
            return Evaluation(
                np.empty(shape), np.empty(shape, np.int32), np.empty(0), np.empty((0, 2, 0))
            )
        if self.filter.is_random:
            rows[:, -1] = 0 if self.filter.has_fixed_random_numbers else np.arange(count)
        result = self.batch_runner(self.kernel, self.inputs(key), count)(rows)
        return result._replace(
            value=result.value.reshape(shape), status=result.status.reshape(shape)
        )

    def forecast_kernel(self, periods: int, draws: int, errors: bool | None) -> ForecastKernel:
        require_count("periods", periods, 1)
        require_count("draws", draws, 2)
        errors = not self.model.structure.states_are_lags if errors is None else errors
        require_flag("measurement_errors", errors)
        places = tuple(map(self.kernel.source.variable_names.index, self.model.observables))
        return ForecastKernel(self.kernel, periods, -(-draws // 2), places if errors else ())

    def forecast_of(self, paths: np.ndarray) -> Estimates:
        return forecast_of(paths, self.kernel.source.variable_names, self.data, not self.prefilter)

    def require_success(self, results: tuple) -> tuple:
        """The rest of the results, if the evaluation at their head did not fail."""
        status = Status(int(results[0].status))
        if status.failed:
            raise SolveError(status.advice)
        self.warn_if_doubtful(results[0])
        return results[1:]

    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None:
        status = Status(int(evaluation.status))
        if status == Status.COVARIANCE_CLIPPED:
            warn(status.advice)
        if status.failed:
            return
        if self.solver and self.model.policies and evaluation.ranges.size:
            lowest, highest, *bounds = np.asarray(evaluation.ranges)
            names = self.solver.grid_states(self.model)
            warn_if_outside(f"The filtered states{where}", names, lowest, highest, tuple(bounds))
        if evaluation.health.size:
            filter_checks.warn_about_swarm(
                np.asarray(evaluation.health), self.filter, self.data.index, where
            )

    def _refuse_a_lasting_unit_root(self, params: Params | None) -> None:
        """A root of 1 that the given values cause is one failed vector. Any other never goes."""
        given = self.model.calibration.checked(params).items()
        for nudge in (0.999, 1.001):
            nearby = {name: value * nudge if value else nudge - 1 for name, value in given}
            row = self._row_of(self.problem.base | nearby)
            if int(evaluate(self.kernel, row, self.inputs()).status) != Status.NOT_STATIONARY:
                return
        raise SolveError(f"The model has a unit root. {Status.NOT_STATIONARY.advice}")
