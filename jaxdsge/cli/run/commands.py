"""Carry out each of a file's commands, and say what was left out."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxdsge as jd
from jaxdsge.backend.system import processes
from jaxdsge.cli import common
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import INTERRUPTED, Output
from jaxdsge.cli.run import estimating, solving
from jaxdsge.cli.run.study import Study
from jaxdsge.posterior import sections
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.readers.dynare.script.options import FOLLOWED, QUIET
from jaxdsge.readers.model_file import load_commands
from jaxdsge.report import document, page
from jaxdsge.report.charts import Charts


class _Command(NamedTuple):
    action: Callable[[Study, FileCommand], list[Any]]
    options: str = ""  # those that it follows


_SAMPLE = " ".join(FOLLOWED["estimation"] - {"mh_replic", "mode_file", "order"})
_COMMANDS = {
    "steady": _Command(solving.steady, " ".join(FOLLOWED["steady"])),
    "check": _Command(solving.check),
    "resid": _Command(solving.resid),
    "stoch_simul": _Command(
        solving.stoch_simul,
        "order pruning periods irf irf_shocks ar hp_filter bandpass_filter loglinear "
        "conditional_variance_decomposition",
    ),
    "estimation": _Command(estimating.estimation, f"{_SAMPLE} mode_file order"),
    "calib_smoother": _Command(estimating.calib_smoother, f"{_SAMPLE} parameter_set"),
    "shock_decomposition": _Command(
        estimating.shock_decomposition, "parameter_set use_shock_groups"
    ),
    "forecast": _Command(estimating.forecast, "periods"),
    "conditional_forecast": _Command(
        estimating.conditional_forecast, "periods replic controlled_varexo parameter_set"
    ),
    "identification": _Command(estimating.identification, "prior_mc parameter_set"),
    "method_of_moments": _Command(
        estimating.method_of_moments,
        "mom_method datafile xls_sheet xls_range first_obs nobs order pruning prefilter burnin "
        "weighting_matrix bartlett_kernel_lag simulation_multiple penalized_estimator",
    ),
}


def carry_out(options: argparse.Namespace, out: Output) -> int:
    path = common.model_path(options.model)
    commands, left_out = load_commands(path, defines=common.defines(options))
    if not any(command.keyword in _COMMANDS for command in commands):
        raise jd.ModelError(
            f"{path} has none of the commands that run takes: {', '.join(_COMMANDS)}."
        )
    folder = Folder.new(options.output, f"{path.stem}-results", f"jaxdsge run {path.name}")
    study, printed, tables = Study(options, out, folder.path), [folder.settings], []
    try:
        for command in commands:
            place = f"{command.keyword} (line {command.line})"
            if command.keyword not in _COMMANDS:
                left_out.append(place)
                continue
            action, followed = _COMMANDS[command.keyword]
            if unfollowed := [n for n in command.written if n not in QUIET.union(followed.split())]:
                left_out.append(f"the options {', '.join(unfollowed)} of {place}")
            try:
                if not study.sections:
                    values = {**command.model.calibration.values, **dict(options.set)}
                    study.sections["Model"] = sections.of_equations(command.model, values)
                parts = action(study, command)
            except jd.Error as problem:
                raise type(problem)(f"{place}: {problem}") from None
            if parts:
                repeats = sum(title.startswith(place) for title in study.sections)
                study.sections[place + f", pass {repeats + 1}" * bool(repeats)] = parts
                unprinted = any(isinstance(part, Charts) for part in parts)
                pointer = ["Its charts, with their tables, are in report.html."] * unprinted
                printed.append(repr(page.Page("", page.Heading(place), *parts, *pointer)))
                out.say(f"\n{printed[-1]}")
            frames = {p.title: p.frame for p in parts if isinstance(p, document.ExportedTable)}
            tables.append({"command": command.keyword, "line": int(command.line), "tables": frames})
            if study.status == INTERRUPTED:
                break
    except jd.Error as problem:  # What was done before it is still written.
        study.sections["Stopped"] = [str(problem)]
        if not tables:
            folder.abandon(remove=options.output is None)
            raise
        _write(path.stem, study, folder, printed, left_out)
        raise type(problem)(f"{problem} The results before it are in {folder.path}.") from None
    _write(path.stem, study, folder, printed, left_out)
    out.say(
        f"Wrote report.html and report.txt to {folder.path}", commands=tables, folder=folder.path
    )
    return study.status


def _write(name: str, study: Study, folder: Any, printed: list[str], left_out: list[str]) -> None:
    notes = [f"Left out: {'; '.join(left_out)}." if left_out else "Nothing was left out."]
    study.out.say(f"\n{notes[0]}", left_out=left_out)
    notes += [f"Warning: {warning}" for warning in study.out.warnings]
    document.write(name, study.sections | {"Notes": notes}, folder.path / "report.html", True)
    if processes.is_writer():
        folder.report.write_text("\n\n".join([*printed, *notes]) + "\n", encoding="utf-8")
