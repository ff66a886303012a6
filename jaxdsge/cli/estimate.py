"""Estimate a model: draw from its posterior, or find a maximum. Write tables and a picture."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.cli import common, methods

_NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    add(
        "--no-check", action="store_true", help="do not check the likelihood's accuracy at the mode"
    )
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FOLDER", help="new or empty (default: MODEL-results)")


def run(options: argparse.Namespace) -> int:
    started = time.perf_counter()
    likelihood, sampler = _likelihood(options), methods.sampler(options)
    name = likelihood.model.name
    folder = _empty_folder(options.output or common.unused_path(f"{name}-results"))
    first, last = likelihood.data.index[[0, -1]]
    if isinstance(likelihood.data.index, pd.RangeIndex):
        first, last = first + 1, last + 1
    heading = f"{name} on {len(likelihood.data)} periods ({first} to {last})"
    assert likelihood.solver is not None
    heading += f": {common.described(likelihood.solver)}"
    print(f"Estimating {heading} ...", flush=True)
    try:
        result: Any = methods.fit(options, likelihood)
        if sampler is not None:
            draws = 2_000 if options.draws is None else options.draws
            result = jd.sample(likelihood, sampler, draws, options.key, start=result)
    except BaseException:
        if options.output is None:
            folder.rmdir()
        raise
    # The numbers first: nothing that follows may cost the user the run.
    if sampler is not None:
        result.to_frame().to_csv(folder / "draws.csv")
    result.summary().to_csv(folder / "summary.csv", index_label="parameter")
    picture = "posterior.png" if sampler else "fit.png"
    result.plot().savefig(folder / picture, dpi=110)
    report = _report(result) if sampler else _fit_report(result, options.method)
    print(f"\n{report}", flush=True)
    settings = [
        heading,
        f"{likelihood.filter}, init {likelihood._init}",
        f"presample {likelihood._kernel.presample}, prefilter {likelihood._prefilter}",
        f"{sampler or result.optimizer}, key {options.key}",
        *(f"set {name} = {value}" for name, value in options.set),
        *(f"define {define}" for define in options.define),
    ]
    try:
        if not options.no_check:
            accuracy = likelihood.check(result.best if sampler else result.params, key=options.key)
            checked = f"\nAccuracy at the {'best draw' if sampler else 'estimate'}:\n{accuracy}"
            print(checked)
            report += f"\n{checked}"
    finally:
        lines = [*settings, f"\n{report}", *(f"warning: {warning}" for warning in options.warnings)]
        (folder / "report.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(
        f"\nWrote {'draws.csv, ' if sampler else ''}summary.csv, report.txt and {picture} "
        f"to {folder}"
    )
    print(f"Took {time.perf_counter() - started:.0f} s.")
    return 0 if result.converged else _NOT_CONVERGED


def _likelihood(options: argparse.Namespace) -> jd.Likelihood:
    model = common.load(options)
    defaults = model._defaults
    for name, _ in options.set:
        if model._spelled(name) in model.estimated:
            raise jd.ModelError(f"--set {name} would have no effect: it is estimated.")
    if defaults.unsupported_start and not options.init:
        raise jd.ModelError(
            f"The file's estimation starts its filter with {defaults.unsupported_start}, which is "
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
    name, defaults = options.data, model._defaults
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
    first = model._defaults.first_obs if options.first_obs is None else options.first_obs
    count = model._defaults.nobs if options.nobs is None else options.nobs
    last = len(data) if count is None else first + count - 1
    if not 1 <= first <= last <= len(data):
        raise jd.DataError(f"The sample is rows {first} to {last}, but the data have {len(data)}.")
    return data.iloc[first - 1 : last]


def _empty_folder(folder: Path) -> Path:
    """Made before sampling, so that a bad path costs no time. Old results are never replaced."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise jd.Error(f"The folder '{folder}' is not empty. Choose another with --output.")
    if not os.access(folder, os.W_OK):
        raise jd.Error(f"The folder '{folder}' cannot be written to. Choose another with --output.")
    return folder


def _fit_report(fit: jd.Fit, method: str) -> str:
    if method == "mode" and np.isfinite(list(fit.stderr.values())).all():
        return f"{fit}\nLog marginal likelihood (Laplace): {fit.laplace:.2f}."
    return repr(fit)


def _report(posterior: jd.Posterior) -> str:
    likelihood, proposals = posterior.likelihood, sum(posterior.status_counts.values())
    lines = [repr(posterior)]
    for status, count in posterior.status_counts.items():
        if status.failed:
            reason = status.name.lower().replace("_", " ")
            lines.append(f"Proposals rejected as {reason}: {count:,} of {proposals:,}.")
    try:
        if likelihood.model.policies and isinstance(likelihood.solver, jd.Smolyak | jd.Tensor):
            solution = jd.solve(
                likelihood.model, likelihood.solver, likelihood._values(posterior.best)
            )
            lines.append(
                f"Largest Euler error at the best draw: {solution.euler_errors().max:.2g}."
            )
        evidence = posterior.marginal_likelihood()
        low, high = evidence.table["log marginal likelihood"].agg(["min", "max"])
        lines.append(
            f"Log marginal likelihood (Geweke): {evidence:.2f}; "
            f"from {low:.2f} to {high:.2f} over p = 0.1 ... 0.9."
        )
    except jd.Error as problem:
        lines.append(f"No marginal likelihood: {problem}")
    return "\n".join(lines)
