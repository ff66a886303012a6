"""Carry out each of a file's commands, or say why not."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.backend.system import processes
from jaxdsge.cli import common
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import BAD_INPUT, INTERRUPTED, Output
from jaxdsge.cli.run import estimating, forecasting, matching, paths, smoothing, solving
from jaxdsge.cli.run.study import Parts, Study
from jaxdsge.posterior import sections
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.readers.dynare.script.notice import QUIET
from jaxdsge.readers.dynare.script.runner import StopScript
from jaxdsge.readers.model_file import load_commands
from jaxdsge.report import document, page
from jaxdsge.report.charts import Charts

# Each command's action, and the attributes of the `Study` that it may set for later ones.
ACTIONS: dict[str, tuple[Callable[[Study, FileCommand], Parts], str]] = {
    "steady": (solving.steady, ""),
    "check": (solving.check, ""),
    "resid": (solving.resid, ""),
    "stoch_simul": (solving.stoch_simul, "solved_at"),
    "estimation": (estimating.estimation, "estimates smoothed solved_at"),
    "identification": (estimating.identification, "solved_at"),
    "method_of_moments": (matching.method_of_moments, "estimates solved_at"),
    "calib_smoother": (smoothing.calib_smoother, "smoothed solved_at"),
    "shock_decomposition": (smoothing.shock_decomposition, "smoothed solved_at"),
    "smoother2histval": (smoothing.smoother2histval, ""),
    "forecast": (forecasting.forecast, ""),
    "conditional_forecast": (forecasting.conditional_forecast, "solved_at"),
    "perfect_foresight_setup": (paths.setup, ""),
    "perfect_foresight_solver": (paths.perfect_foresight, ""),
    "simul": (paths.perfect_foresight, ""),
    "occbin_setup": (paths.setup, ""),
    "occbin_solver": (paths.occbin_solver, "occbin_paths"),
    "occbin_graph": (paths.occbin_graph, ""),
}


class _FileRun:
    """One run of a file: what its commands have printed, left out and refused."""

    def __init__(self, path: Path, options: argparse.Namespace, out: Output):
        self.name, self.out = path.stem, out
        settings = f"jaxdsge run {path.name}"
        self.folder = Folder.new(options.output, f"{path.stem}-results", settings)
        self.study = Study(options, out, self.folder.path)
        self.printed, self.tables = [settings], list[dict[str, Any]]()
        self.left_out, self.refused = list[str](), list[str]()

    def carry_out(self, command: FileCommand) -> dict[str, float] | None:
        """Carry out one command, and show its results.

        Returns the values that it leaves for the rest of the file, or None if it was not carried
        out. Raising `StopScript` stops the reader.
        """
        study, place = self.study, f"{command.keyword} (line {command.line})"
        entry, study.results = manual.TABLE[command.keyword], {}
        self.out.warned_of_bounds = False  # This command may have a grid of its own.
        action, sets = ACTIONS.get(command.keyword, (None, ""))
        try:
            if command.refusal:
                raise jd.ModelError(command.refusal)
            if action is None:
                self.left_out.append(place)
                return None
            if not study.sections:
                values = {**command.model.calibration.values, **dict(study.options.set)}
                study.sections["Model"] = sections.of_equations(command.model, values)
            parts = action(study, command)
        except jd.Error as problem:
            self.refused.append(f"{place}: {problem}")
            study.not_carried_out |= dict.fromkeys(sets.split(), place)
            if isinstance(problem, jd.SolveError):  # Dynare would stop here too.
                raise StopScript from None
            return None
        if skipped := [name for name in command.written if name in entry.harmless - QUIET]:
            self.left_out.append(f"the options {', '.join(skipped)} of {place}")
        self._show(place, parts)
        frames = {p.title: p.frame for p in parts if isinstance(p, document.ExportedTable)}
        self.tables.append(
            {"command": command.keyword, "line": int(command.line), "tables": frames}
        )
        if study.status == INTERRUPTED:
            raise StopScript
        return study.results

    def _show(self, place: str, parts: Parts) -> None:
        """Add a command's parts to the page, and print them."""
        if parts:
            self.study.add_section(place, parts)
            unprinted = any(isinstance(part, Charts) for part in parts)
            pointer = ["Its charts, with their tables, are in report.html."] * unprinted
            if repr(page.Page("", *parts, *pointer)).strip():
                self.printed.append(repr(page.Page("", page.Heading(place), *parts, *pointer)))
                self.out.say(f"\n{self.printed[-1]}")

    def write(self) -> None:
        """Write the page and report.txt, and print what was left out or refused."""
        folder, left_out, refused = self.folder, self.left_out, list(dict.fromkeys(self.refused))
        notes = [f"Left out: {'; '.join(left_out)}."] if left_out else []
        notes = notes or ["Nothing was left out."] * (not refused)
        self.out.say("\n" + "".join(notes), left_out=left_out, refused=refused)
        notes += [f"Not carried out: {reason}" for reason in refused]
        notes += [f"Warning: {warning}" for warning in self.out.warnings]
        parts = self.study.sections | {"Notes": notes}
        document.write(self.name, parts, folder.path / "report.html", True)
        if processes.is_writer():
            folder.report.write_text("\n\n".join([*self.printed, *notes]) + "\n", encoding="utf-8")
        message = f"Wrote report.html and report.txt to {folder.path}"
        self.out.say(message, commands=self.tables, folder=folder.path)
        if refused:
            self.out.add(error=" ".join(refused))
        for reason in refused * processes.is_writer():
            print(f"error: {reason}", file=sys.stderr)


def carry_out(options: argparse.Namespace, out: Output) -> int:
    """Run the whole file, and return the exit status."""
    path = common.model_path(options.model)
    run = _FileRun(path, options, out)
    try:
        reading = load_commands(path, run.carry_out, defines=common.defines(options))
        run.left_out[:0], run.refused = reading.left_out, run.refused + reading.undefined
    except jd.Error as problem:  # What was done before it is still written.
        run.refused.append(str(problem))
    if not run.tables:
        run.folder.abandon(remove=options.output is None)
        none = f"{path} has none of the commands that run takes: {', '.join(ACTIONS)}."
        raise jd.ModelError(" ".join(dict.fromkeys(run.refused)) or none)
    run.write()
    status = run.study.status
    return BAD_INPUT if run.refused and status != INTERRUPTED else status
