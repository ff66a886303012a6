"""Estimate a model: draw from its posterior, or find a maximum. Write tables and a report."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common, likelihood_options, methods, results
from jaxdsge.cli.output import Output

EXAMPLES = [
    "growth_us",
    "my_model.mod my_data.csv --order 1 --method smc --output run1",
    "nk_small --method mode --order 2 --filter central-difference",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    from jaxdsge.backend.housekeeping import return_memory_after_compiling
    from jaxdsge.cli.accurate_start import accurate_start
    from jaxdsge.identification.identify import warn_if_unidentified
    from jaxdsge.identification.information import Shortcut
    from jaxdsge.posterior.checkpoints import EVERY, Checkpoints
    from jaxdsge.posterior.sampling import completed

    return_memory_after_compiling()
    options.method = methods.method(options, likelihood.model)
    sampler = methods.sampler(options)
    name, heading = likelihood.model.name, _heading(likelihood)
    method = _suited(sampler, options, likelihood)
    settings = [
        heading,
        f"{likelihood.filter}, init {likelihood.problem.init}",
        f"presample {likelihood.presample}, prefilter {likelihood.problem.observation.prefilter}",
        f"{method}, key {options.key}",
        *(f"set {name} = {value}" for name, value in options.set),
        *(f"define {define}" for define in options.define),
    ]
    folder = results.Folder.new(options.output, f"{name}-results", "\n".join(settings))
    out.say(f"Estimating {heading} ...", model=name, method=options.method)

    def start() -> Any:
        assert sampler is not None
        run = accurate_start(likelihood, sampler, options, out)
        folder.record(folder.settings.replace(heading, _heading(run.likelihood), 1))  # type: ignore[arg-type]
        return run

    try:
        if not options.no_check:
            gradients = isinstance(method, jd.LBFGS) or getattr(method, "uses_gradients", False)
            shortcut = Shortcut(options.method != "ml", gradients)
            if isinstance(method, jd.MixtureMH):
                shortcut = shortcut._replace(batch=method.batch_size)
            found = warn_if_unidentified(likelihood, options.key, shortcut)
            out.add(unidentified=[sorted(names) for names in found])
        if sampler is None:
            result: Any = methods.fit(options, likelihood)
        else:
            every = methods.checkpointing(options).get("checkpoint_every", EVERY)
            result = completed(start, Checkpoints(folder.run, every, False), None)
    except BaseException:
        folder.abandon(remove=options.output is None)
        out.after_interruption = folder.how_to_resume()
        raise
    return results.deliver(result, folder, out, options, options.key, started, variables)


def _suited(sampler: Any, options: argparse.Namespace, likelihood: jd.Likelihood) -> object:
    """The method that will run, with the defaults that depend on the likelihood filled in."""
    from jaxdsge.posterior.request import checked_request

    if sampler is None:
        return methods.optimizer(options, likelihood)
    return checked_request(likelihood, sampler, options.draws).sampler


def _heading(likelihood: jd.Likelihood) -> str:
    import pandas as pd

    first, last = likelihood.data.index[[0, -1]]
    if isinstance(likelihood.data.index, pd.RangeIndex):
        first, last = first + 1, last + 1
    assert likelihood.solver is not None
    start = ", conditional on the initial state" if likelihood.filter.is_conditional else ""
    return (
        f"{likelihood.model.name} on {len(likelihood.data)} periods ({first} to {last}): "
        f"{likelihood.solver.description}{start}"
    )
