"""Functions of the parameters, evaluated in batches over draws from a prior or a posterior."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.backend.batching import BatchRunner
from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.backend.machine import Workload, cpu_chunk_for
from jaxdsge.errors import Error, SolveError, require_count, warn
from jaxdsge.model.model import Model
from jaxdsge.posterior.predictive.bands import Bands, MomentBands
from jaxdsge.solution.results import ByName
from jaxdsge.solution.solve import solve
from jaxdsge.solvers.solver import Solver, require_solver

_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Setting(NamedTuple):
    """All that a draw needs to be solved, apart from the drawn values."""

    model: Model
    solver: Solver
    values: Mapping[str, Any]  # of the parameters that are not drawn

    def params(self, names: tuple[str, ...], row: Any) -> dict[str, Any]:
        """The `params` for `jd.solve`, from one draw of the parameters with these names."""
        model = self.model
        placeholders = (
            model.calibration.unused.difference(model.calibration.values)
            | model.calibration.derived
        )
        fixed = {
            name: float(value) for name, value in self.values.items() if name not in placeholders
        }
        return fixed | dict(zip(names, row, strict=True))

    def over_rows(
        self,
        function: Callable[..., Any],
        rows: np.ndarray,
        order: int,
        streams: np.ndarray | None = None,
    ) -> Any:
        """`function(row)`, or `function(row, stream)`, for all rows in compiled batches.

        `order` is the highest that the function may solve to, which sets the size of a batch.
        """
        structure = self.model.structure
        states = len(structure.states)
        chunk = cpu_chunk_for(max(len(structure.policies) + states, states**order))
        workload = Workload(self.solver.working_bytes(self.model), chunk)
        runner = BatchRunner(lambda _, *row: function(*row), None, workload, len(rows))
        return runner(rows) if streams is None else runner(rows, streams)


class ParameterDraws(abc.ABC):
    """The methods that need only a model and draws. Each picks `draws` at random, by `key`."""

    draws: ByName

    @property
    @abc.abstractmethod
    def _setting(self) -> Setting: ...

    def apply(
        self, function: Callable[[dict[str, Any]], Any], *, draws: int = 500, key: Key = 0
    ) -> Bands:
        """The distribution of `function(params)`, which gives a number, an array or a mapping.

        It runs in batches if JAX can trace it, as it can `jd.solve`, and otherwise draw by draw.
        """
        if not callable(function):
            raise Error(f"apply takes a function of params, not {function!r}.")
        return Bands(*self._evaluated(function, draws, key, order=3))

    def irf(
        self,
        shock: str,
        periods: int = 40,
        *,
        size: float | None = None,
        start: str | Mapping[str, float] = "steady_state",
        future_shocks: bool = True,
        percent: bool = False,
        solver: Solver | None = None,
        draws: int = 500,
        key: Key = 0,
    ) -> Bands:
        """As `Solution.irf`. The solver is by default the likelihood's."""

        def response(solution: Any) -> Any:
            options = {"future_shocks": future_shocks, "percent": percent}
            return solution.irf(shock, periods, size=size, start=start, key=key, **options)

        return Bands(*self._of_solutions(response, solver, draws, key))

    def moments(
        self, lags: int = 1, *, solver: Solver | None = None, draws: int = 500, key: Key = 0
    ) -> MomentBands:
        """As `Solution.moments`, with autocorrelations up to this lag."""
        require_count("lags", lags, 0)

        def columns(solution: Any) -> Any:
            moments = solution.moments(key=key)
            parts = [
                moments.mean,
                moments.variance,
                *map(moments.autocorrelation, range(1, lags + 1)),
            ]
            return {name: jnp.stack([part[name] for part in parts]) for name in moments.mean}

        return MomentBands(self._of_solutions(columns, solver, draws, key)[0])

    def _chosen(self, count: int, key: Key) -> np.ndarray:
        """`count` random positions among all the draws. They repeat only if there are too few."""
        total = next(iter(self.draws.values())).size
        return as_generator(key).choice(total, count, replace=count > total)

    def _of_solutions(
        self, function: Callable[[Any], Any], solver: Solver | None, draws: int, key: Key
    ) -> tuple[dict[str, np.ndarray], pd.Index | None]:
        setting = self._setting
        solver = setting.solver if solver is None else solver
        require_solver(solver)
        return self._evaluated(
            lambda params: function(solve(setting.model, solver, params)),
            draws,
            key,
            solver.degree,
        )

    def _evaluated(
        self, function: Callable[[dict[str, Any]], Any], draws: int, key: Key, order: int
    ) -> tuple[dict[str, np.ndarray], pd.Index | None]:
        """By name, the function's values with a row for each draw; and any index of its result."""
        require_count("draws", draws, 2)
        setting, names, layout = self._setting, tuple(self.draws), list[Any]()
        rows = self.draws.to_frame().to_numpy()[self._chosen(draws, key)]

        def flat(row: Any) -> list[Any]:
            result = function(setting.params(names, row))
            named = dict(result.items()) if hasattr(result, "items") else {"value": result}
            index = result.index if isinstance(result, ByName) else None
            layout[:] = list(map(str, named)), index
            return [_numbers(name, value) for name, value in named.items()]

        try:
            columns = setting.over_rows(flat, rows, order)
        except _NEEDS_NUMBERS:
            columns = _one_by_one(flat, rows)
        return without_failures(dict(zip(layout[0], columns, strict=True))), layout[1]


def without_failures(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns without the draws that have a value that is not finite.

    An entry that no draw has, such as the variance of a random walk, counts against none.
    """
    if not columns:
        raise Error("The function returned no values.")
    lacking = np.hstack(
        [~np.isfinite(column).reshape(len(column), -1) for column in columns.values()]
    )
    failed = lacking[:, ~lacking.all(axis=0)].any(axis=1)
    if lacking.all() or failed.all():
        raise SolveError("No draw has a finite value. Call the function at one draw to see why.")
    if failed.any():
        warn(f"{failed.sum():,} of {len(lacking):,} draws have no finite value, and are left out.")
    return {name: column[~failed] for name, column in columns.items()}


def _numbers(name: object, value: Any) -> Any:
    if not (isinstance(value, Mapping | str | None)):
        return jnp.asarray(value, dtype=float)
    raise Error(f"The function must give numbers or arrays, but '{name}' is {value!r}.")


def _one_by_one(function: Callable[[Any], list[Any]], rows: np.ndarray) -> list[np.ndarray]:
    """The function at each row, without compiling. A row that has no solution gets NaN."""
    results, problem = {}, None
    for i, row in enumerate(rows):
        try:
            results[i] = function(row.tolist())
        except SolveError as failure:
            problem = failure
    if not results:
        raise SolveError(f"The function fails at every draw. {problem}")
    blank = [np.full(np.shape(value), np.nan) for value in next(iter(results.values()))]
    by_row = [results.get(i, blank) for i in range(len(rows))]
    return [np.array(column) for column in zip(*by_row, strict=True)]
