"""The commands that follow given shocks: perfect foresight and OccBin."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge.backend.machine import require_memory
from jaxdsge.cli.run.study import Parts, Study, shown_variables
from jaxdsge.errors import muted, require_count
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report import charts, page
from jaxdsge.report.document import ExportedTable
from jaxdsge.report.plots import MAIN
from jaxdsge.solution import simulation
from jaxdsge.solution.scenarios import shock_position
from jaxdsge.solvers.solver import Solver

_SURPRISE_PERIODS = 100  # Dynare's default for simul_periods


def setup(study: Study, command: FileCommand) -> Parts:
    """A setup command reports nothing: the reader keeps what is in force there for the solver."""
    return []


def perfect_foresight(study: Study, command: FileCommand) -> Parts:
    path = jd.perfect_foresight(command.model, params=study.params(command)).to_frame()
    return ["Solved under perfect foresight.", *_path_tables(path)]


def occbin_solver(study: Study, command: FileCommand) -> Parts:
    """Simulate the surprise shocks with the constraints, and by the linear solution without."""
    model, params, flags = command.model, study.params(command), study.options
    solver, shocks = _piecewise(command), _surprises(command)
    if flags.level is not None or flags.order is not None or flags.piecewise not in (None, True):
        solver = study.solver(command, 1)
    solution = jd.solve(model, solver, params)
    binding = _binding(solution, shocks) if solver.is_piecewise else []
    path = solution.simulate(shocks=shocks).to_frame()
    with muted():  # It would warn that it cannot see the constraints.
        linear = jd.solve(model, jd.Perturbation(1), params).simulate(shocks=shocks).to_frame()
    study.keep(occbin_paths=(path, linear, pd.Series(dict(solution.steady_state))))
    return [
        f"Solution: {solver.description}. Each shock comes as a surprise.",
        *binding,
        *_path_tables(path),
        ExportedTable("Linear paths, without the constraints", linear, ".6g", folded=True),
    ]


def occbin_graph(study: Study, command: FileCommand) -> Parts:
    """Draw the last occbin_solver's two paths. Under noconstant, less the steady state."""
    if study.earlier("occbin_paths") is None:
        raise jd.Error("It needs an occbin_solver before it.")
    path, linear, steady = study.earlier("occbin_paths")
    names = shown_variables(command, others=command.model.shocks)
    origin = steady.reindex(names, fill_value=0.0) * bool(command.options.get("noconstant"))
    drawn = charts.fans(path[names] - origin, {}, linear[names] - origin)
    return [drawn._replace(legend={"with the constraints": MAIN, "linear": drawn.legend["data"]})]


def _piecewise(command: FileCommand) -> Solver:
    """The solver for occbin_solver's options.

    It checks the path for four horizons, and so for at least simul_check_ahead_periods.
    """
    usual, options = jd.PiecewiseLinear(), command.options
    for name in options:
        require_count(name, options[name], 1)
    return jd.PiecewiseLinear(
        max(usual.horizon, -(-options.get("simul_check_ahead_periods", 0) // 2)),
        max_iterations=max(usual.max_iterations, options.get("simul_maxit", 0)),
    )


def _surprises(command: FileCommand) -> np.ndarray:
    """The shocks that the last occbin_setup took, as periods x shocks."""
    if command.surprises is None:
        raise jd.Error("It needs an occbin_setup before it.")
    given = {(t, p.shock): x for p in command.surprises for t, x in p.by_period.items()}
    periods = command.options.get("simul_periods", _SURPRISE_PERIODS)
    require_memory(f"A simulation of {periods:,} periods", 16 * periods * len(command.model.states))
    shocks = np.zeros((max([periods, *(t for t, _ in given)]), len(command.model.shocks)))
    for (period, name), value in given.items():
        shocks[period - 1, shock_position(command.model, name)] = value
    return shocks


def _binding(solution: jd.Solution, shocks: np.ndarray) -> Parts:
    """Report when each constraint binds, and for how long it is expected to as of each period.

    A period that has no solution raises an error.
    """
    dynamics: Any = solution.dynamics
    regimes = _regimes(dynamics, shocks)
    for period in np.flatnonzero(regimes.status)[:1]:
        advice = jd.Status(int(regimes.status[period])).advice
        raise jd.SolveError(f"In period {period + 1} there is no solution. {advice}")
    binds, index = np.asarray(regimes.binds, bool), pd.RangeIndex(1, len(shocks) + 1, name="period")
    columns, sentences = {}, []
    for name, each in zip(dynamics.constraint_names, binds.transpose(2, 0, 1), strict=True):
        columns[f"{name} binds"] = each[:, 0].astype(int)
        columns[f"{name}, expected periods"] = each.sum(axis=1)
        sentences.append(f"The constraint {name} binds in {each[:, 0].sum()} of the periods.")
    return [
        " ".join(sentences),
        ExportedTable("Regimes", pd.DataFrame(columns, index), folded=True),
    ]


@jax.jit
def _regimes(dynamics: Any, shocks: jax.Array) -> Any:
    return jax.lax.map(dynamics.regime, simulation.state_path(dynamics, dynamics.rest, shocks))


def _path_tables(path: pd.DataFrame) -> Parts:
    """A table of each path's ends and extremes, its chart, and all its values."""
    path = page.without_noise(path.T).T
    first, last = (f"period {period}" for period in path.index[[0, -1]])
    columns = {first: path.iloc[0], "lowest": path.min(), "highest": path.max()}
    outline = pd.DataFrame(columns | {last: path.iloc[-1]})
    return [
        ExportedTable("The paths in outline", outline, ".6g"),
        charts.fans(path, {}),
        ExportedTable("Paths", path, ".6g", folded=True),
    ]
