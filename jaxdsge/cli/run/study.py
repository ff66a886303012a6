"""What a file's commands share: the user's options, and what earlier commands found."""

import argparse
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdsge as jd
from jaxdsge.cli import common, methods
from jaxdsge.cli.output import Output
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.solution.logarithms import in_logs, with_declared_logs

Parts = list[Any]  # of the report
Values = Mapping[str, float]
# The commands that filter data.
_FILTERING = ("estimation", "calib_smoother", "shock_decomposition")


@dataclass
class Study:
    """The state that a file's commands pass on, as Dynare's do in `oo_`."""

    options: argparse.Namespace
    out: Output
    folder: Path
    sections: dict[str, Parts] = field(default_factory=dict)  # of the page
    status: int = 0
    # What the present command leaves for the rest of the file: see `runner.Results`.
    results: dict[str, float] = field(default_factory=dict)
    # The last estimation's parameter sets, by Dynare's names for them.
    estimates: dict[str, Callable[[], Values]] = field(default_factory=dict)
    solved_at: Values | None = None  # the parameters of the last decision rules
    smoothed: Callable[[], pd.DataFrame] | None = None  # the last smoother's paths, in levels
    # The last occbin_solver's paths, those of the linear solution, and the steady state.
    occbin_paths: tuple[pd.DataFrame, pd.DataFrame, pd.Series] | None = None
    # For each of the last four, the command that should have set it and was not carried out.
    not_carried_out: dict[str, str] = field(default_factory=dict)

    def add_section(self, heading: str, parts: Parts) -> None:
        """Add a section to the page. A command in a loop gets one for each pass."""
        repeats = sum(title.startswith(heading) for title in self.sections)
        self.sections[heading + f", pass {repeats + 1}" * bool(repeats)] = parts

    def earlier(self, name: str) -> Any:
        """The attribute of this name, unless it depends on a command that was not carried out."""
        if name in self.not_carried_out:
            raise jd.Error(
                f"It depends on {self.not_carried_out[name]}, which was not carried out."
            )
        return getattr(self, name)

    def keep(self, **found: Any) -> None:
        """Set these attributes for later commands."""
        for name, value in found.items():
            setattr(self, name, value)
            self.not_carried_out.pop(name, None)

    def params(self, command: FileCommand, *defaults: str) -> dict[str, float]:
        """The values that replace those in force: the command's parameter_set, and then --set.

        Without a parameter_set it takes the first of the `defaults` that an estimation has left, if
        any. The set's values also go into `results`, since they stay in force.
        """
        model, which = command.model, command.options.get("parameter_set")
        if which is None and defaults:
            which = next((name for name in defaults if name in self.earlier("estimates")), None)
        if which in (None, "calibration"):
            values: Values = {}
        elif which == "prior_mode":
            raise jd.Error("parameter_set=prior_mode is not supported: use prior_mean.")
        elif which == "prior_mean":
            if methods.lacks_priors(model) and command.keyword != "identification":
                raise jd.Error("parameter_set=prior_mean needs priors, and the file gives none.")
            means = {name: p.mean for name, p in model.priors.items() if math.isfinite(p.mean)}
            values = model.starting_values | means
        elif which in self.earlier("estimates"):
            values = {n: x for n, x in self.estimates[which]().items() if n in model.estimated}
        else:
            raise jd.Error(f"parameter_set={which} needs an estimation before it that gives one.")
        self.results |= values
        return {**values, **dict(self.options.set)}

    def solver(self, command: FileCommand, order: int) -> Any:
        """The command line's solver, or else that of this order.

        As in Dynare, occbin_constraints hold only for the commands that filter data.
        """
        solver = common.solver(self.options, command.model, order)
        is_default = solver.is_piecewise and self.options.piecewise is None
        return jd.Perturbation(1) if is_default and command.keyword not in _FILTERING else solver

    def solution(
        self, command: FileCommand, order: int, params: Values, for_paths: bool = False
    ) -> jd.Solution:
        """Solve the command's model, and keep the parameters as `solved_at`.

        Under loglinear the model is put in logarithms. `for_paths` does that for each var(log).
        """
        model, solver = command.model, self.solver(command, order)
        if model.file_options.loglinear:
            model = in_logs(model, without_sizes(model, params))
        elif for_paths:
            model = with_declared_logs(model)
        solution = jd.solve(model, solver, params)
        self.keep(solved_at=solution.params)
        return solution


def without_sizes(model: jd.Model, params: Values) -> Any:
    """The parameter vector for a steady state, with 0 for shock sizes that are not yet set."""
    sizes = {name: 0.0 for name in model.structure.parameters if is_size(name)}
    return model.calibration.vector(sizes | model.calibration.updated(params))


def is_size(name: str) -> bool:
    """Whether the parameter is a standard deviation or a correlation."""
    return name.startswith(("stderr ", "corr "))


def listed(value: Any) -> list:
    """An option as a list. It may be one value, a list of them, or names in brackets."""
    if isinstance(value, str):
        return value.translate(str.maketrans("()[]{},;'\"", " " * 10)).split()
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def shown_variables(
    command: FileCommand, default: tuple[str, ...] = (), others: tuple[str, ...] = ()
) -> list[str]:
    """The variables listed after the command; or else `default`, or else all.

    `others` are further names that the list may have.
    """
    variables = command.model.structure.variables
    for name in command.variables:
        if name not in variables + others:
            raise jd.ModelError(f"'{name}' is listed, but is no variable.")
    return list(dict.fromkeys(command.variables or default or variables))


def in_units(model: jd.Model, names: list[str]) -> Parts:
    """A sentence that says that these results are logarithms, under loglinear.

    It raises if a variable has no logarithm.
    """
    if not model.file_options.loglinear:
        return []
    for name in names:
        if name not in model.structure.logged:
            raise jd.ModelError(f"loglinear: the steady state of {name} is not positive.")
    return ["Under loglinear, these results are for the variables' logarithms."]
