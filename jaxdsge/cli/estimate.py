"""Estimate a model: draw from its posterior, or find a maximum. Write tables and a picture."""

import argparse
import time
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.cli import common, methods, results
from jaxdsge.cli.output import Output

EXAMPLES = [
    "growth_us",
    "my_model.mod my_data.csv --order 1 --method smc --output run1",
    "nk_small --method mode --order 2 --filter central-difference",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_arguments(parser)
    add, own = parser.add_argument, "(default: the model file's own)"
    add(
        "data",
        metavar="DATA",
        nargs="?",
        help=f"a file, or one of: {', '.join(examples.DATA)} {own}",
    )
    add("--first-obs", type=int, metavar="ROW", help=f"the first row to use, from 1 {own}")
    add("--nobs", type=int, metavar="ROWS", help=f"how many rows to use {own}")
    add(
        "--presample", type=int, metavar="ROWS", help=f"first rows left out of the likelihood {own}"
    )
    add(
        "--init",
        choices=["stationary", "steady_state"],
        help="the state before the first row (default: stationary, but steady_state for the "
        "bundled simulated data, which start there)",
    )
    methods.add_arguments(parser)
    results.add_arguments(parser)
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FOLDER", help="new or empty (default: MODEL-results)")


def run(options: argparse.Namespace, out: Output) -> int:
    started = time.perf_counter()
    likelihood, sampler = _likelihood(options), methods.sampler(options)
    name, heading = likelihood.model.name, _heading(likelihood)
    settings = [
        heading,
        f"{likelihood.filter}, init {likelihood.init}",
        f"presample {likelihood.kernel.presample}, prefilter {likelihood.prefilter}",
        f"{sampler or methods.optimizer(options, likelihood)}, key {options.key}",
        *(f"set {name} = {value}" for name, value in options.set),
        *(f"define {define}" for define in options.define),
    ]
    folder = results.Folder.new(options.output, f"{name}-results", "\n".join(settings))
    out.say(f"Estimating {heading} ...", model=name, method=options.method)
    try:
        result: Any = methods.fit(options, likelihood)
        if sampler is not None:
            result = jd.sample(
                likelihood,
                sampler,
                2_000 if options.draws is None else options.draws,
                options.key,
                start=result,
                checkpoint=folder.run,
                checkpoint_every=options.checkpoint_every,
            )
    except BaseException:
        folder.abandon(remove=options.output is None)
        out.after_interruption = folder.how_to_resume()
        raise
    return results.deliver(result, folder, out, not options.no_check, options.key, started)


def _heading(likelihood: jd.Likelihood) -> str:
    first, last = likelihood.data.index[[0, -1]]
    if isinstance(likelihood.data.index, pd.RangeIndex):
        first, last = first + 1, last + 1
    assert likelihood.solver is not None
    return (
        f"{likelihood.model.name} on {len(likelihood.data)} periods ({first} to {last}): "
        f"{common.described(likelihood.solver)}"
    )


def _likelihood(options: argparse.Namespace) -> jd.Likelihood:
    model = common.load(options)
    defaults = model.file_options
    for name, _ in options.set:
        if model.calibration.canonical_name(name) in model.estimated:
            raise jd.ModelError(f"--set {name} would have no effect: it is estimated.")
    if defaults.lik_init != 1 and not options.init:
        raise jd.ModelError(
            f"The file's estimation starts its filter with lik_init={defaults.lik_init}, which is "
            "not supported. Choose another start with --init."
        )
    data, from_steady_state = _data(options, model)
    return jd.Likelihood(
        model,
        _rows(data, options, model),
        common.solver(options, model, defaults.estimate_order),
        methods.filter(options),
        options.init or ("steady_state" if from_steady_state else "stationary"),
        params=dict(options.set),
        presample=defaults.presample if options.presample is None else options.presample,
        prefilter=defaults.prefilter,
    )


def _data(options: argparse.Namespace, model: jd.Model) -> tuple[pd.DataFrame, bool]:
    """The data, and whether they are known to start at the steady state."""
    name, defaults = options.data, model.file_options
    if name is None and defaults.data_file:
        return jd.read_data(defaults.data_file, sheet=defaults.sheet), False
    if name is None and common.is_bundled(options.model, examples.MODELS):
        name = examples.OWN_DATA.get(options.model)
    if name is None:
        raise jd.DataError("This model needs data: jaxdsge estimate MODEL DATA.")
    if common.is_bundled(name, examples.DATA):
        return jd.example_data(name), name in examples.STARTS_AT_STEADY_STATE
    return jd.read_data(name), False


def _rows(data: pd.DataFrame, options: argparse.Namespace, model: jd.Model) -> pd.DataFrame:
    first = (
        int(model.file_options.first_obs or 1) if options.first_obs is None else options.first_obs
    )
    count = model.file_options.nobs if options.nobs is None else options.nobs
    last = len(data) if count is None else first + count - 1
    if not 1 <= first <= last <= len(data):
        raise jd.DataError(f"The sample is rows {first} to {last}, but the data have {len(data)}.")
    return data.iloc[first - 1 : last]
