"""Estimate a model: draw from its posterior, or find a maximum. Write tables and a report."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common, likelihood_options, methods, results
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import Output

EXAMPLES = [
    "growth_us",
    "my_model.mod my_data.csv --order 1 --method smc --output run1",
    "nk_small --method mode --order 2 --filter central-difference",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `estimate`."""
    common.add_arguments(parser)
    likelihood_options.add_arguments(parser)
    add = parser.add_argument
    methods.add_arguments(parser)
    results.add_arguments(parser)
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FOLDER", help="new or empty (default: MODEL-results)")


def run(options: argparse.Namespace, out: Output) -> int:
    started = time.perf_counter()
    return carry_out(likelihood_options.likelihood(options), options, out, started).status


def carry_out(
    likelihood: jd.Likelihood,
    options: argparse.Namespace,
    out: Output,
    started: float,
    variables: list[str] | None = None,
) -> results.Outcome:
    """Estimate in a new folder, and deliver the results. `jaxdsge run` calls this too.

    `started` is the command's start by `time.perf_counter`, and `variables` are those for the page.
    """
    from jaxdsge.backend.compiler.housekeeping import return_memory_after_compiling
    from jaxdsge.estimation.checkpoints import EVERY, Checkpoints
    from jaxdsge.estimation.estimation import Estimation
    from jaxdsge.estimation.posterior import completed
    from jaxdsge.posterior.posterior import for_smoothing

    return_memory_after_compiling()
    is_default = options.method is None and options.chains is None and options.burn_in is None
    options.method = methods.method(options, likelihood.model)
    sampler, estimation = methods.sampler(options), None
    if sampler is not None:
        asked = None if is_default else sampler, options.draws, options.key
        estimation = Estimation(likelihood, *asked, not options.no_check, options.device)
    method = estimation.plans[0].sampler if estimation else methods.optimizer(options, likelihood)
    name, settings = likelihood.model.name, _settings(likelihood, method, options)
    folder = Folder.new(options.output, f"{name}-results", settings)
    out.say(f"Estimating {_heading(likelihood)} ...", model=name, method=options.method)

    rehearsal: list[Any] = []

    def start() -> Any:
        assert estimation is not None
        run: Any = estimation.begin(lambda tried: methods.fit(options, tried), out.say)  # type: ignore[arg-type]
        folder.record(_settings(run.likelihood, run.loop.progress.sampler, options))

        def rehearse(smoother: bool = True) -> None:
            mode = run.loop.progress.state.mode
            params = None if mode is None else run.density.params(mode)
            rehearsal.extend(
                results.compile_ahead(for_smoothing(run), params, options, variables, smoother)
            )

        rehearse(smoother=False)
        if run.awaits_correction:  # Until then, it is not known which filter will smooth.
            run.after_correction = rehearse
        else:
            rehearse()
        return run

    try:
        if estimation:
            estimation.compile_ahead()
        if not options.no_check:
            _check_identification(likelihood, estimation, method, options, out)
        if estimation is None:
            result: Any = methods.fit(options, likelihood)
        else:
            every = methods.checkpointing(options).get("checkpoint_every", EVERY)
            checkpoints = Checkpoints(folder.run, every, False)
            result = completed(start, checkpoints, None, out.say, checked=False)
    except BaseException:
        folder.abandon(remove=options.output is None)
        out.after_interruption = folder.how_to_resume()
        raise
    finally:
        for cancel in rehearsal:
            cancel()
    return results.deliver(result, folder, out, options, options.key, started, variables)


def _check_identification(
    likelihood: jd.Likelihood,
    estimation: Any,
    method: Any,
    options: argparse.Namespace,
    out: Output,
) -> None:
    """Warn of unidentified parameters, by the density that the estimation compiles anyway."""
    from jaxdsge.backend.machine import cpu
    from jaxdsge.estimation.maximize import fit_density
    from jaxdsge.identification.identify import warn_if_unidentified
    from jaxdsge.identification.information import Shortcut
    from jaxdsge.optimize.estimated import chosen_names

    will_be_corrected = estimation is not None and likelihood.specification.filter_is_default
    likelihood = likelihood.with_gaussian_filter()  # That is what is searched or sampled first.
    if estimation is None:
        names = chosen_names(likelihood, None)
        density = fit_density(likelihood, names, options.method != "ml", options.key)
    else:
        density = estimation.density(likelihood, estimation.plans[0])
    shortcut = Shortcut(density, method.uses_gradients)
    with cpu().in_use():
        found = warn_if_unidentified(
            likelihood, options.key, shortcut, will_be_corrected and bool(likelihood.approximation)
        )
    out.add(unidentified=[sorted(names) for names in found])


def _settings(likelihood: jd.Likelihood, method: object, options: argparse.Namespace) -> str:
    """The lines with which report.txt begins. They name only options that are not defaults."""
    from jaxdsge.likelihood.filter_checks import label

    specification, presample = likelihood.specification, likelihood.criterion.presample
    lines = [
        _heading(likelihood),
        f"{label(likelihood.filter)}, init {specification.init}",
        f"presample {presample}, prefilter {specification.observation.prefilter}",
        f"{label(method)}, key {options.key}",
        *(f"set {name} = {value}" for name, value in options.set),
        *(f"define {define}" for define in options.define),
    ]
    return "\n".join(lines)


def _heading(likelihood: jd.Likelihood) -> str:
    from jaxdsge.posterior.overview import periods_in_words

    assert likelihood.solver is not None
    periods = periods_in_words(likelihood.specification.sample)
    return f"{likelihood.model.name} on {periods}: {likelihood.solver.description}"
