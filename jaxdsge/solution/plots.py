"""The numbers behind a solution's plots: a slice through the state space, beside the linear one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdsge.errors import Error, ModelError, suggestion
from jaxdsge.report import slices
from jaxdsge.solution.decision_rules import DecisionRules
from jaxdsge.solvers.projection.reduction.reduced_model import reduced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None
_POINTS_ON_AN_AXIS = {1: 201, 2: 41}
# An equation that both solutions meet this well has nothing to show.
_ROUNDING = 1e-12


def policies(solution: DecisionRules, names: Names, over: Names, at: Any) -> "Figure":
    """The figure of `Solution.plot`."""
    axes, states = _slice(solution, over, at)
    structure = solution.model.structure
    chosen = _listed("names", names, [n for n in solution.model.policies if n not in states])
    for name in chosen:
        if name not in structure.variables:
            raise ModelError(f"'{name}' is not a variable.{suggestion(name, structure.variables)}")
    if not chosen:
        raise Error("There is nothing to plot: give the names of some variables.")
    nonlinear, *linear = (each.policy(states) for each in _compared(solution))
    shown = {name: nonlinear[name] for name in chosen}
    return slices.policies(axes, shown, next(iter(linear), None), _label(solution))


def errors(solution: DecisionRules, over: Names, at: Any) -> "Figure":
    """The figure of `Solution.plot_errors`."""
    axes, states = _slice(solution, over, at)
    shape = next(iter(axes.values())).shape
    found = [each.euler_errors(over=states).errors for each in _compared(solution)]
    names = [name for name in found[0] if any(each[name].max() > _ROUNDING for each in found)]
    nonlinear, *linear = ({n: each[n].reshape(shape) for n in names or each} for each in found)
    return slices.errors(axes, nonlinear, next(iter(linear), None), _label(solution))


def _compared(solution: DecisionRules) -> list[DecisionRules]:
    return [solution] if solution.solver.is_linear else [solution, solution.first_order]


def _label(solution: DecisionRules) -> str:
    return "global" if solution.bounds is not None else f"order {solution.solver.degree}"


def _listed(option: str, names: Names, default: Sequence[str]) -> list[str]:
    if not isinstance(names, str | Sequence | None):
        raise Error(f"{option} must be a name or a list of names, not {names!r}.")
    return [names] if isinstance(names, str) else list(default if names is None else names)


def _slice(solution: DecisionRules, over: Names, at: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The states that vary, as arrays, and these with the ones that are fixed."""
    known = dict.fromkeys(reduced(solution.model.structure).core.states + solution.model.states)
    names, at = _listed("over", over, list(known)[:1]), {} if at is None else at
    if len(names) not in _POINTS_ON_AN_AXIS or len(set(names)) < len(names):
        raise Error(f"over must name one state, or two different ones, not {names!r}.")
    if not isinstance(at, Mapping) or any(np.ndim(at[name]) or name in names for name in at):
        raise Error(f"at must give one number each for states other than {' and '.join(names)}.")
    for name in names:
        if name not in known:
            raise ModelError(f"over: '{name}' is not a state.{suggestion(name, known)}")
    box = solution.grid_box
    ticks = (np.linspace(*box[name], _POINTS_ON_AN_AXIS[len(names)]) for name in names)
    axes = dict(zip(names, np.meshgrid(*ticks), strict=True))
    return axes, {**at, **axes}
