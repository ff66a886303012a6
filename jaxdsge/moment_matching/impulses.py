"""Matching the model's own impulse responses to estimated ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key, as_key
from jaxdsge.errors import (
    DataError,
    Error,
    ModelError,
    require_count,
    require_number,
    suggestion,
    warn,
)
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model, require_model
from jaxdsge.moment_matching import weights
from jaxdsge.moment_matching.criterion import Predicted, Prediction
from jaxdsge.moment_matching.matching import Matching
from jaxdsge.moment_matching.statistics import Label
from jaxdsge.moment_matching.table import MomentTable
from jaxdsge.solution import impulse_responses
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import Solver, require_solver

_STARTS = ("steady_state", "stochastic_steady_state", "mean")
_FAR_RATIO = 10.0

_Place = tuple[str, str, int]  # shock, variable, and row


class ImpulseMatching(Matching):
    """Match `Solution.irf` to responses that you estimated. It serves wherever a likelihood does.

    The estimate minimises (r - r(theta))' W (r - r(theta)) over the stacked responses r
    (Christiano, Eichenbaum and Evans, 2005).

    Args:
        model: Measurement errors play no part.
        responses: By shock, a table with a column for each variable, in its own units. The first
            row is the period of the shock. NaN leaves an entry out.
        solver: By default that of `jd.solve`.
        covariance: Of the entries, in order: by shock, then by column, then by row.
        stderr: In place of `covariance`, tables like `responses`.
        weighting: "diagonal", "two-step", or a matrix.
        size: By shock, in its own units. By default one standard deviation.
        params: Values that replace the calibration's in every evaluation, unless it gives its own.
        start, draws, key: As in `Solution.irf`.
    """

    def __init__(
        self,
        model: Model,
        responses: Mapping[str, Any],
        solver: Solver | None = None,
        *,
        covariance: Any = None,
        stderr: Mapping[str, Any] | None = None,
        weighting: Any = "diagonal",
        size: Mapping[str, float] | None = None,
        params: Params | None = None,
        start: str = "steady_state",
        draws: int = 2_000,
        key: Key = 0,
    ):
        require_model(model)
        require_count("draws", draws, 1)
        solver = default_solver(model) if solver is None else solver
        require_solver(solver)
        is_pruned = isinstance(solver, Perturbation) and solver.is_pruned
        has_mean = isinstance(solver, Perturbation) and solver.has_closed_form
        starts = _STARTS if has_mean else _STARTS[:2]
        if not isinstance(start, str):
            raise Error(
                f"start must be one of {', '.join(starts)}: given states cannot be matched."
            )
        if start not in starts:
            raise Error(f"This solver has no start {start!r} here.{suggestion(start, starts)}")
        entries = _entries("responses", responses, model)
        shocks = tuple(dict.fromkeys(shock for shock, *_ in entries))
        errors = map(symbols.stderr_name, model.structure.measurement_errors)
        unset = {name: 0.0 for name in errors if name not in model.starting_values | model.params}
        super().__init__(model, solver, unset | model.calibration.checked(params))
        self.data, self._start = None, start
        labels = tuple(Label(f"{name} to {shock}", row + 1) for shock, name, row in entries)
        shared = _sizes(size, shocks), jax.random.key_data(as_key(key))
        prediction = _Responses(tuple(entries), start, draws)
        self._set_targets(prediction, shared, labels, np.array(list(entries.values())))
        if not is_pruned:
            self._path_bytes = 16 * draws * prediction.periods * len(model.structure.variables)
        if (covariance is None) == (stderr is None):
            raise Error("Say how uncertain the responses are: give either covariance or stderr.")
        if stderr is not None:
            if isinstance(weighting, str) and weighting == "two-step":
                raise Error("Two-step weights need the responses' covariance, and not only stderr.")
            self.knows_correlations = len(entries) == 1
            given = _entries("stderr", stderr, model)
            stated = np.array([given.get(place, np.nan) for place in entries])
            if not (stated > 0).all():
                raise DataError(
                    f"{weights.listed(self.variable_names, ~(stated > 0))}: no positive stderr. "
                    "Leave out a response that is zero by assumption, with NaN."
                )
            covariance = np.diag(stated**2)
        self.weigh(weighting, weights.checked_matrix("covariance", covariance, self.variable_names))

    @property
    def description(self) -> dict[str, str]:
        covariance = "given" if self.knows_correlations else "only its diagonal"
        return super().description | {
            "covariance": covariance,
            "start": self._start.replace("_", " "),
        }

    def warn_about_match(self, table: MomentTable) -> None:
        """Warn if a significant response's peak is ten times the model's, or a tenth of it."""
        frame = table.to_frame().abs()
        peaks = frame.groupby([label.name for label in self._labels], sort=False).max()
        ratio = peaks["model"] / peaks["data"]
        small = (ratio > 0) & (ratio < 1 / _FAR_RATIO) & (peaks["t"] > 2)
        if (far := (ratio > _FAR_RATIO) & (peaks["t"] > 2) | small).any():
            warn(
                f"{weights.listed(far.index, far.to_numpy())}: the model's response is of another "
                "size altogether. Is one in percent or logs, and the other in levels?"
            )


@dataclass(frozen=True)
class _Responses(Prediction):
    """The model's impulse responses at the matched places: in closed form, or simulated."""

    places: tuple[_Place, ...]
    start: str
    draws: int

    @property
    def periods(self) -> int:
        return 1 + max(row for *_, row in self.places)

    def __call__(self, dynamics: Dynamics, shared: Any) -> Predicted:
        (sizes, key), structure = shared, dynamics.equations.structure
        start, paths, points = self._state(dynamics), {}, []
        for shock in dict.fromkeys(shock for shock, *_ in self.places):
            given = dynamics, start, structure.shocks.index(shock), sizes.get(shock), self.periods
            if dynamics.series.is_pruned:
                paths[shock] = impulse_responses.closed_form_response(*given)
            else:
                paths[shock], states, _ = impulse_responses.simulated_response(
                    *given, self.draws, jax.random.wrap_key_data(key)
                )
                points.append(jax.vmap(lambda state: dynamics.region.point(state))(states))
        shocks = list(paths)
        index = [(shocks.index(e), row, structure.variables.index(y)) for e, y, row in self.places]
        statistics = jnp.stack(list(paths.values()))[tuple(np.transpose(index))]
        visited = (
            (jnp.vstack(points).min(axis=0), jnp.vstack(points).max(axis=0)) if points else None
        )
        return Predicted(statistics, visited=visited)

    def _state(self, dynamics: Dynamics) -> jax.Array:
        """The state in which the shock hits."""
        if self.start == "steady_state" or dynamics.is_linear:
            return dynamics.rest
        if self.start == "mean":
            return dynamics.series.mean()
        return impulse_responses.stochastic_steady_state(dynamics)


def _entries(what: str, given: object, model: Model) -> dict[_Place, float]:
    """The numbers in the user's tables by shock, variable and row, without the NaNs."""
    if not isinstance(given, Mapping) or not given:
        raise Error(f"{what} must hold a table for each shock, as in {{'e': {{'Y': [0.5, 0.3]}}}}.")
    entries, variables = dict[_Place, float](), model.structure.variables
    for shock, table in given.items():
        if shock not in model.shocks:
            raise ModelError(f"{what}: '{shock}' is no shock.{suggestion(shock, model.shocks)}")
        if not isinstance(table, Mapping | pd.DataFrame):
            raise DataError(f"{what} to '{shock}' must have a column for each variable.")
        for name in table:
            if name not in variables:
                raise ModelError(f"{what}: '{name}' is no variable.{suggestion(name, variables)}")
            try:
                column = np.array(table[name], dtype=float)
            except (TypeError, ValueError):
                column = np.array(np.inf)
            if column.ndim != 1 or np.isinf(column).any() or np.isnan(column).all():
                raise DataError(f"{what}: '{name}' to '{shock}' must be one series of numbers.")
            _require_from_impact(table[name], f"{what}: '{name}' to '{shock}'")
            entries |= {(shock, name, i): x for i, x in enumerate(column) if not np.isnan(x)}
    if not entries:
        raise DataError(f"{what} has no columns.")
    return entries


def _require_from_impact(column: Any, what: str) -> None:
    """Raise if a column's integer index skips a period, or starts after the shock's."""
    if isinstance(column, pd.Series) and pd.api.types.is_integer_dtype(column.index):
        first = int(column.index[0])
        if first not in (0, 1) or list(column.index) != list(range(first, first + len(column))):
            raise DataError(
                f"{what} must have a row for each period from the shock's, numbered from 0 or 1. "
                "To leave a period out, give it NaN."
            )


def _sizes(given: object, shocks: tuple[str, ...]) -> dict[str, float]:
    """The user's checked sizes of shocks. A shock that is left out has one standard deviation."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise Error(f"size must look like {{'{shocks[0]}': 0.01}}, not {given!r}.")
    for shock, size in given.items():
        if shock not in shocks:
            raise ModelError(
                f"size: there are no responses to '{shock}'.{suggestion(shock, shocks)}"
            )
        require_number(f"The size of {shock}", size, "that is finite", math.isfinite)
    return {shock: float(size) for shock, size in given.items()}
