"""`perfect_foresight`: from a file's scenario and the user's changes to a path, or to an error."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.backend.machine import require_memory
from jaxdsge.backend.tracing import concretely, is_traced
from jaxdsge.errors import Error, ModelError, SolveError, listed, require_count, suggestion, warn
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model, require_model
from jaxdsge.readers.scenario import Point, Scenario
from jaxdsge.solution.results import Paths, by_name
from jaxdsge.solution.scenarios import shock_matrix, shock_position
from jaxdsge.solvers.foresight import ends, messages
from jaxdsge.solvers.foresight.search import solve_path
from jaxdsge.solvers.foresight.stacked import MOST_END_GAP
from jaxdsge.status import Status, unless

_PERIODS = 200


class ForeseenPaths(Paths):
    """The variables and the shocks' levels, from period 1.

    Attributes:
        status: A `jd.Status` code. Unless it is 0, the variables are NaN.
        reached_end: Whether the path has come to its end point, within 1% of its largest move.
        is_unique: Whether the equations determine every variable near this path.
    """

    def __init__(self, values: Mapping[str, Any], status: Any, reached_end: Any, is_unique: Any):
        shape: Any = getattr(next(iter(values.values())), "shape", ())
        index = pd.RangeIndex(1, shape[0] + 1, name="period") if len(shape) == 1 else None
        super().__init__(values, index)
        self.status, self.reached_end, self.is_unique = status, reached_end, is_unique


def _flattened(path: ForeseenPaths) -> tuple[tuple, Any]:
    return (list(path.values()), path.status, path.reached_end, path.is_unique), tuple(path)


def _rebuilt(names: Any, parts: tuple) -> ForeseenPaths:
    return ForeseenPaths(dict(zip(names, parts[0], strict=True)), *parts[1:])


jax.tree_util.register_pytree_node(ForeseenPaths, _flattened, _rebuilt)


def perfect_foresight(
    model: Model,
    periods: int | None = None,
    *,
    shocks: Any = None,
    start: Mapping[str, Any] | None = None,
    end: Mapping[str, Any] | None = None,
    params: Params | None = None,
) -> ForeseenPaths:
    """The path of the nonlinear model if all shocks become known in period 1.

    It solves f(s_t, x_t, h(s_t, x_t, e_t+1, s_t+1, x_t+1)) = 0 and s_t+1 = g(s_t, x_t, e_t+1) for
    t = 1, ..., T at once, given s_1 and x_T+1. Newton's method works on the block-tridiagonal
    Jacobian (Laffargue 1990, Juillard 1996), in time and memory proportional to T. If it fails, the
    shocks and the start move out from the end point in stages. Derivatives are implicit.

    The arguments change the file's first deterministic simulation. Without one, the path starts and
    ends at the steady state. A failure raises `SolveError`. Under jit, vmap or grad it gives NaN
    and a `status`.

    Args:
        model: From `jd.load`, `jd.parse` or `jd.example`.
        periods: T. By default the file's, or else 200 or the length of a longer shock.
        shocks: By name, a shock's levels from period 1, in place of the file's. After them it is at
            its end value. A table of periods x `model.shocks` serves too.
        start: By name, a variable's value before period 1, or one lag's, as "k(-2)". For a JBendge
            file, a state's value in period 1, before that period's shock.
        end: By name, the level at which a shock stays for good. The path then ends at the steady
            state that goes with it.
        params: Values by name, over the calibration. Steady states at both ends follow them.
    """
    require_model(model)
    scenario = _scenario(model)
    model, structure = scenario.model, scenario.model.structure
    structure.require_kinks("Perfect foresight")
    params = model.calibration.checked(params)
    means = np.array([scenario.means.get(name, 0.0) for name in model.shocks])
    lasting = _numbers("end", end)
    for name in lasting:
        shock_position(model, name)
    final = ends.vector([lasting.get(*pair) for pair in zip(model.shocks, means, strict=True)])
    levels = _shock_levels(scenario, periods, shocks, final)

    theta = ends.parameters(model, params)
    if not structure.analytic.isdisjoint(structure.parameters):
        theta = ends.at_rest(model, params)[0]
    first, last = (
        ends.completed(structure, theta, ends.levels_at(point, model, params))
        for point in (scenario.start, scenario.end)
    )
    moved = _first_states(scenario, _numbers("start", start))
    _require_known_impact(model, moved, levels[0] - means)
    first |= {**scenario.lags, **moved}
    if structure.states_are_lags:  # The law of a lag or a shock needs no policy before period 1.
        first |= dict.fromkeys(structure.policies, 0.0)
    first, last = (ends.vector(list(point.values())) for point in (first, last))
    if lasting:
        last = _new_end(model, theta, last, final - means)

    outcome = solve_path(structure, theta, first, last, levels - means)
    if scenario.notice:
        warn(scenario.notice)
    if not is_traced(outcome):
        outcome = jax.device_get(outcome)
    reached_end = outcome.converged & (outcome.end_gap <= MOST_END_GAP).all()
    is_unique = ~outcome.undetermined.any()
    named = {
        **by_name(structure.variables, outcome.values.T),
        **by_name(model.shocks, levels[:-1].T),
    }
    if is_traced(outcome):
        return ForeseenPaths(
            named, unless(outcome.converged, Status.NO_PATH), reached_end, is_unique
        )
    if not outcome.converged:
        raise SolveError(messages.no_path(structure, outcome))
    if not reached_end:
        warn(messages.short_of_the_end(structure, outcome))
    if not is_unique:
        warn(messages.not_unique(structure, outcome))
    return ForeseenPaths(named, Status.OK, bool(reached_end), bool(is_unique))


@functools.lru_cache(maxsize=32)
def _scenario(model: Model) -> Scenario:
    """The file's first deterministic simulation, or else one that rests at the steady state."""
    if (read := model.file_options.scenario) is None:
        return Scenario(model, Point(model), Point(model))
    with concretely():
        return read(model, ends.steady_levels)


def _array(what: str, value: Any, axes: int) -> Any:
    wanted = ("one finite number", "finite numbers, one for each period from 1")[axes]
    try:
        array = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise Error(f"{what} must be {wanted}, not {value!r}.") from None
    if array.ndim != axes or not (is_traced(array) or np.isfinite(array).all()):
        raise Error(f"{what} must be {wanted}.")
    return array


def _numbers(argument: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise Error(f"{argument} must map names to values, and not be {given!r}.")
    pairs = () if given is None else given.items()
    return {name: _array(f"{argument}['{name}']", value, 0) for name, value in pairs}


def _shock_levels(scenario: Scenario, periods: int | None, shocks: Any, final: Any) -> Any:
    """The shocks' levels from period 1 to the one after the last, with a column for each shock."""
    model = scenario.model
    if shocks is not None and not hasattr(shocks, "items"):
        shocks = dict(zip(model.shocks, shock_matrix(model, shocks).T, strict=True))
    pairs = () if shocks is None else shocks.items()
    given = {name: _array(f"shocks['{name}']", path, 1) for name, path in pairs}
    lengths, of_file = {name: len(path) for name, path in given.items()}, {}
    for name, path in scenario.shocks.items():
        if name not in given:
            if isinstance(path, str):
                raise ModelError(path)
            lengths[name], of_file[name] = max(path, default=0), path
    if periods is None:
        periods = scenario.periods or max([_PERIODS, *lengths.values()])
    require_count("periods", periods, 1)
    size = len(model.states) + len(model.structure.policies)
    require_memory(f"A path of {periods:,} periods", 32 * periods * size**2)
    xp: Any = jnp if is_traced((given, final)) else np
    written, is_written = np.zeros((2, periods + 1, len(final)))
    padded = [np.zeros(periods + 1)] * len(final)
    for name, length in lengths.items():
        column = shock_position(model, name)
        if length > periods:
            raise Error(
                f"{name} has values up to period {length}, but there are {periods} periods."
            )
        if name in given:
            padded[column] = xp.pad(given[name], (0, periods + 1 - length))
            is_written[:length, column] = 1
        for period, level in of_file.get(name, {}).items():
            written[period - 1, column], is_written[period - 1, column] = level, 1
    return xp.where(is_written == 1, written + xp.array(padded).reshape(-1, periods + 1).T, final)


def _first_states(scenario: Scenario, start: dict[str, Any]) -> dict[str, Any]:
    """The states that `start` sets, by their own names.

    A variable stands for all its lags, but a lag that is named itself comes first. Variables
    without lags are ignored, so that a whole row of another path can be passed.
    """
    model, means, found = scenario.model, scenario.means, {}
    variables = model.structure.variables
    # The states by the names that users write. Those of a var(log) k are lags of LOG_k.
    states = {
        state if state.partition("(")[0] in variables else state.removeprefix("LOG_"): state
        for state in model.states
        if state not in model.shocks
    }
    for name in sorted(start, key=lambda name: "(" in str(name)):
        if name not in (*states, *model.states, *variables, *model.shocks):
            raise ModelError(f"start: '{name}' is no state or variable.{suggestion(name, states)}")
        for written, state in states.items():
            stem = written.partition("(")[0]
            if name == state or (name == stem and written == state):
                found[state] = start[name] - means.get(stem, 0.0)
            elif name in (written, stem):
                found[state] = jnp.log(start[name])
    if start and not found:
        raise ModelError(f"start: {listed(start)} has no effect. The states are: {listed(states)}.")
    return found


def _require_known_impact(model: Model, moved: Mapping[str, Any], first_shocks: Any) -> None:
    """Refuse a first shock whose effect depends on the period before a JBendge file's `start`.

    That start gives the states of period 1, and so says nothing of the period before.
    """
    structure = model.structure
    if structure.states_are_lags or not moved:
        return
    variables = set(structure.states + structure.policies)
    for law, (i, shock) in itertools.product(structure.transitions, enumerate(model.shocks)):
        slope = law.expression.diff(structure.shock_symbol(shock))
        read = variables.intersection(symbol.name for symbol in slope.free_symbols)
        named = [name for name in moved if name in read or name == law.name]
        if read and named and (is_traced(first_shocks) or first_shocks[i] != 0):
            raise ModelError(
                f"start gives {listed(named)} in period 1, but the effect of {shock} in that "
                f"period depends on the one before: see {law}. Put that effect into start, and "
                f"let {shock} be 0 in period 1. Under jit, vmap or grad, the shocks must be fixed."
            )


def _new_end(model: Model, theta: Any, rest: Any, shocks: Any) -> Any:
    """The steady state of (s, x) if the shocks stay at these gaps from their means."""
    if model.structure.static_conditions:
        raise ModelError("end is not supported with [static] equations. Write an endval block.")
    found = ends.with_lasting_shocks(model.structure, theta, rest, shocks)
    if not is_traced(found) and not np.isfinite(found).all():
        raise SolveError("No steady state was found for the shocks' levels in end.")
    return found
