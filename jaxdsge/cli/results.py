"""An estimation's folder, and what is printed and written there."""

from __future__ import annotations

import argparse
import contextlib
import functools
import importlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxdsge as jd
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import INTERRUPTED, NOT_CONVERGED, NOT_EXACT, Output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options on checks, the page and checkpoints, which `resume` has too."""
    add = parser.add_argument
    add("--no-check", action="store_true", help="do not check identification and accuracy")
    add("--no-report", action="store_true", help="do not write report.html")
    add(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help="how often a sampler saves its run (default: 60)",
    )


class Outcome(NamedTuple):
    """What an estimation leaves for `jaxdsge run`: a posterior or a fit, and its page."""

    result: Any
    status: int  # for the exit
    sections: dict[str, list[Any]]  # of the page


def compile_ahead(
    likelihood: Any,
    params: dict[str, float] | None,
    options: argparse.Namespace,
    variables: list[str] | None,
    smoother: bool,
) -> list[Callable[[], object]]:
    """Begin to compile what `deliver` will need for a posterior, in the background.

    The report is rehearsed with `likelihood`, at two copies of `params`. With `smoother`, that
    is the sections that depend on the filter, and otherwise the rest. Each result cancels a step.
    """
    import numpy as np

    from jaxdsge.backend.compiler.housekeeping import uses_much_memory
    from jaxdsge.backend.machine import cpu
    from jaxdsge.backend.system.threads import rehearse
    from jaxdsge.errors import muted
    from jaxdsge.posterior import sections
    from jaxdsge.posterior.predictive.across_draws import AcrossDraws

    theta = likelihood.parameter_vector(params)
    steps: list[Callable[[], object]] = []
    if not smoother:
        steps.append(lambda: importlib.import_module("matplotlib.pyplot"))
        steps += [lambda: _largest_euler_error(likelihood, theta)] * _has_grid(likelihood)
    if not options.no_report:
        across = AcrossDraws(likelihood, np.array([theta] * 2), options.key, sections.DRAWS)
        with contextlib.suppress(jd.Error):  # `deliver` will raise it, once the estimates are safe.
            makers = sections.implications(across, variables)
            steps += [makers[h] for h in makers if (h in sections.OF_SMOOTHER) == smoother]

    def quietly(step: Callable[[], object]) -> None:
        if not uses_much_memory():  # Otherwise `deliver` would drop the code again.
            with muted():
                step()

    with cpu().in_use():
        return [rehearse(functools.partial(quietly, step)) for step in steps]


def deliver(
    result: Any,
    folder: Folder,
    out: Output,
    options: argparse.Namespace,
    key: Any,
    started: float,
    variables: list[str] | None = None,
) -> Outcome:
    """Print and write a posterior or a fit. `variables` are as in `Posterior.to_html`."""
    from jaxdsge.backend.machine import cpu

    with cpu().in_use():  # Its evaluations come one at a time, which an accelerator is slow at.
        try:
            return _deliver(result, folder, out, options, key, started, variables)
        except (OSError, jd.Error) as problem:
            cause = problem if isinstance(problem, OSError) else problem.__context__
            if isinstance(cause, OSError):
                folder.abandon(remove=False)
                raise jd.Error(f"{str(problem).rstrip('.')}. {folder.how_to_finish()}") from None
            raise


def _deliver(
    result: Any,
    folder: Folder,
    out: Output,
    options: argparse.Namespace,
    key: Any,
    started: float,
    variables: list[str] | None,
) -> Outcome:
    from jaxdsge.backend.compiler import housekeeping
    from jaxdsge.backend.system import processes
    from jaxdsge.backend.system.threads import in_background
    from jaxdsge.posterior import sections
    from jaxdsge.posterior.storage import archive
    from jaxdsge.report import document
    from jaxdsge.report.files import write, write_csv

    sampled, writes = isinstance(result, jd.Posterior), processes.is_writer()
    finished, picture = not sampled or result.finished, "posterior.png" if sampled else "fit.png"
    out.after_interruption = folder.how_to_resume()
    table = result.summary().join(result.hdi().add_prefix("hdi ")) if sampled else result.summary()
    # The numbers first, on the screen and then on the disk: nothing that follows may cost them.
    out.say(f"\n{result!r}", summary=table, converged=result.converged)
    if sampled:  # Every process must call an export, though only one writes.
        result.to_csv(folder.path / "draws.csv", draws=True, overwrite=True)
    write_csv(result.with_caveats(table), folder.path / "summary.csv", True, "parameter")
    if sampled:
        result.warn_about_likelihood()
    checks, with_page = finished and not options.no_check, finished and not options.no_report
    checking = checks and in_background(
        lambda: result.accuracy(key) if sampled else result.likelihood.check(result.params, key=key)
    )
    details = _details(result, out) if sampled else []
    evidence = _posterior_evidence(result, folder, out) if sampled else _fit_evidence(result, out)
    if lines := [*details, *filter(None, [evidence])]:
        out.say("\n".join(lines))
    lines, accuracy, parts = [folder.settings, f"\n{result!r}", *lines], None, dict[str, Any]()
    try:
        across = _across(result, key) if with_page else None
        is_large = with_page and housekeeping.uses_much_memory()
        # The smoother takes longest, so it begins before the picture.
        finish = across and not is_large and sections.begin_implications(across, variables)
        figure = result.plot()  # On every process, since a fit's evaluates the likelihood.
        if writes:
            figure.savefig(folder.path / picture, dpi=110)
        if across and is_large:  # The page compiles much code of its own.
            if checking:
                checking()
            housekeeping.drop_compiled_code()
            finish = sections.begin_implications(across, variables)
        implied = finish() if finish else {}
        if with_page:
            parts = (sections.of_posterior if sampled else sections.of_fit)(result, evidence)
        if checking:
            accuracy = checking()
            lines.append(f"\nAccuracy at the {'best draw' if sampled else 'estimate'}:\n{accuracy}")
            out.say(lines[-1], accuracy={"ok": accuracy.ok, "advice": accuracy.advice})
            parts["Accuracy"] = sections.of_accuracy(accuracy)
            if with_page and not accuracy.ok:
                parts["Summary"].append("The check of accuracy, below, calls for a look.")
        parts |= implied
    finally:
        verdict = _verdict(result, accuracy)
        lines += [*(f"warning: {warning}" for warning in out.warnings), f"\n{verdict}\n"]
        write("\n".join(lines).encode(), folder.report, True)
    if with_page:
        title = ": ".join([result.likelihood.model.name, *result.caveats])
        notes = {"Notes": [*notes_for_page(out), document.Listing("Settings", [folder.settings])]}
        document.write(title, parts | notes, folder.path / "report.html", True)
    files = ["draws.csv", archive.IN_FOLDER] * sampled + ["summary.csv", "report.txt"]
    files += ["report.html"] * with_page + [picture]
    seconds = time.perf_counter() - started
    out.say(
        f"\nWrote {', '.join(files[:-1])} and {picture} to {folder.path}\nTook {seconds:.0f} s.",
        folder=folder.path,
        files=files,
        seconds=seconds,
    )
    out.say(verdict, verdict=verdict)
    if not finished:
        out.say(f"The run was {folder.how_to_resume()}")
        return Outcome(result, INTERRUPTED, parts)
    is_inexact = (
        sampled and result.approximation and (result.correction or result.run.subject.unsettled)
    )
    return Outcome(
        result, NOT_EXACT * bool(is_inexact) if result.converged else NOT_CONVERGED, parts
    )


def notes_for_page(out: Output) -> list[str]:
    return [f"Warning: {warning}" for warning in out.warnings] or ["There were no warnings."]


def _verdict(result: Any, accuracy: Any) -> str:
    """The line with which a run ends. `accuracy` is None if that was not checked."""
    sampled = isinstance(result, jd.Posterior)
    what = "posterior" if sampled else "likelihood"
    approximation = (result if sampled else result.likelihood).approximation
    clauses = [
        "converged" if result.converged else "NOT CONVERGED, so do not report these estimates",
        f"the {what} is {'APPROXIMATE' if approximation else 'exact'}",
    ]
    if sampled and not result.finished:
        clauses = ["UNFINISHED"]
    if sampled and len(result.modes) > 1:
        clauses.append(f"it has {len(result.modes)} modes")
    if accuracy is not None:
        clauses.append(_of_accuracy(accuracy))
    return f"Verdict: {'; '.join(clauses)}."


def _of_accuracy(accuracy: Any) -> str:
    if not accuracy.ok:
        return "the check of accuracy calls for a look"
    if math.isnan(accuracy.solution_change) and math.isnan(accuracy.filter_change):
        return "its accuracy could not be checked"
    return "the check of accuracy passed"


def _across(result: Any, key: Any) -> Any:
    """The parameter vectors that the page rests on: a posterior's draws, or a fit's estimate."""
    from jaxdsge.posterior import sections
    from jaxdsge.posterior.predictive.across_draws import AcrossDraws

    if isinstance(result, jd.Posterior):
        return result.across(sections.DRAWS, key)
    return AcrossDraws(
        result.likelihood, result.likelihood.parameter_vector(result.params)[None], key
    )


def _fit_evidence(fit: jd.Fit, out: Output) -> str:
    """The line with Laplace's marginal likelihood, or nothing if the fit has none."""
    out.add(value=fit.value, approximation=fit.likelihood.approximation)
    if fit.is_mode and all(map(math.isfinite, fit.stderr.values())):
        out.add(marginal_likelihood={"value": fit.laplace, "method": "laplace"})
        return f"Log marginal likelihood (Laplace): {fit.laplace:.2f}."
    return ""


def _details(posterior: jd.Posterior, out: Output) -> list[str]:
    """Lines on the modes, the proposals that failed, and a global solution's Euler errors."""
    likelihood, proposals = posterior.likelihood, sum(posterior.status_counts.values())
    chains, draws = posterior.log_posterior.shape
    out.add(chains=chains, draws=draws, burn_in=posterior.burn_in, finished=posterior.finished)
    out.add(acceptance=posterior.acceptance.mean(), approximation=posterior.approximation)
    out.add(proposals={status.name: n for status, n in posterior.status_counts.items()})
    out.add(correction=posterior.correction and vars(posterior.correction))
    out.add(modes=posterior.modes, tail_ess=dict(posterior.tail_ess))
    lines = []
    if len(posterior.modes) > 1:
        table = posterior.modes.T.to_string(float_format="{:.5g}".format)
        lines.append(f"\nThe modes, with each parameter's mean in each:\n{table}\n")
    for status, count in posterior.status_counts.items():
        if status.failed:
            reason = status.name.lower().replace("_", " ")
            lines.append(f"Proposals rejected as {reason}: {count:,} of {proposals:,}.")
    if not posterior.finished:
        return lines
    out.add(failures=posterior.failures._asdict())
    if _has_grid(likelihood):
        lines += [str(posterior.failures)] * any(posterior.failures)
        try:
            largest = _largest_euler_error(likelihood, likelihood.parameter_vector(posterior.best))
            out.add(largest_euler_error=largest)
            lines.append(f"Largest Euler error at the best draw: {largest:.2g}.")
        except jd.Error as problem:
            lines.append(f"No Euler errors: {problem}")
    return lines


def _has_grid(likelihood: Any) -> bool:
    return bool(likelihood.model.policies) and isinstance(likelihood.solver, jd.Smolyak | jd.Tensor)


def _largest_euler_error(likelihood: Any, theta: Any) -> float:
    """That of the likelihood's own solution at `theta`, by the code that the report solves with."""
    from jaxdsge.backend.compiler.effort import expecting
    from jaxdsge.posterior.sections import DRAWS

    with expecting(DRAWS):
        solved = likelihood.solved_at(theta)
    return jd.Solution(likelihood.model, likelihood.solver, solved, ()).euler_errors().max


def _posterior_evidence(posterior: jd.Posterior, folder: Folder, out: Output) -> str:
    """The line with a finished run's marginal likelihood, which is added to the saved run."""
    from jaxdsge.posterior.verdicts import evidence_in_words

    evidence, line = evidence_in_words(posterior) if posterior.finished else (None, "")
    if evidence is not None:
        error, method = evidence.standard_error, evidence.method
        out.add(marginal_likelihood={"value": evidence, "standard_error": error, "method": method})
        posterior.save(folder.run, overwrite=True)  # With it, compare compiles no likelihood.
    return line
