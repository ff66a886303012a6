"""What a file's commands share: the user's options, and what earlier commands found."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common, methods
from jaxdsge.cli.output import Output
from jaxdsge.readers.dynare.commands import FileCommand


@dataclass
class Study:
    options: argparse.Namespace
    out: Output
    folder: Path
    sections: dict[str, list[Any]] = field(default_factory=dict)  # of the page
    status: int = 0
    result: Any = None  # the last estimation's posterior or fit
    has_steady_state: bool = False

    def params(self, command: FileCommand) -> dict[str, float]:
        """The last estimates, but for those that the file has set since; and then --set."""
        model, which = command.model, command.options.get("parameter_set")
        given = dict(self.options.set)
        if which in ("prior_mean", "prior_mode"):
            if which == "prior_mode":
                raise jd.Error("parameter_set=prior_mode is not supported: use prior_mean.")
            if methods.lacks_priors(model):
                raise jd.Error("parameter_set=prior_mean needs priors, and the file gives none.")
            return {name: prior.mean for name, prior in model.priors.items()} | given
        estimates = self._estimates(which)
        if which in (None, "calibration"):
            estimates = {n: x for n, x in estimates.items() if n not in model.calibration.values}
        return estimates | given

    def solver(self, command: FileCommand, order: int | None = None) -> Any:
        order = order or command.model.file_options.solve_order or 1
        return common.solver(self.options, command.model, order)

    def solution(self, command: FileCommand, solver: Any = None) -> jd.Solution:
        return jd.solve(command.model, solver or self.solver(command), self.params(command))

    def _estimates(self, which: object) -> dict[str, float]:
        """As in Dynare, the posterior mean by default."""
        if self.result is None:
            if which not in (None, "calibration"):
                raise jd.Error(f"parameter_set={which} needs an estimation before it.")
            return {}
        if not isinstance(self.result, jd.Posterior):
            return dict(self.result.params)
        if which in ("posterior_mode", "mle_mode"):
            return jd.find_mode(self.result.likelihood, start=self.result.best, starts=1).params
        draws = self.result.draws.to_frame()
        return dict(draws.median() if which == "posterior_median" else draws.mean())


def listed(value: Any) -> list:
    """An option that may be one value, a list of them, or names in brackets."""
    if isinstance(value, str):
        return value.translate(str.maketrans("()[]{},;'\"", " " * 10)).split()
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def shown_variables(command: FileCommand, default: tuple[str, ...] = ()) -> list[str]:
    variables = command.model.structure.variables
    for name in command.variables:
        if name not in variables:
            raise jd.ModelError(f"'{name}' is listed, but is no variable.")
    return list(dict.fromkeys(command.variables or default or variables))
