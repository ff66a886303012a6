"""The command line: `jaxdsge solve` and `jaxdsge estimate`."""

import argparse
import itertools
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.solvers.dynamics import Solver

_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 2, 3, 130


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    notes: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jd.ResultWarning)
            warnings.showwarning = show
            return options.command(options, notes)
    except (jd.Error, OSError) as problem:
        print(f"error: {problem}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxdsge", description=jd.__doc__)
    parser.add_argument("--version", action="version", version=jd.__version__)
    commands = parser.add_subparsers(required=True, metavar="{solve,estimate}")
    solve = commands.add_parser("solve", help="solve a model and print the solution")
    solve.set_defaults(command=_solve)
    estimate = commands.add_parser("estimate", help="draw from a model's posterior")
    estimate.set_defaults(command=_estimate)
    for command in (solve, estimate):
        add = command.add_argument
        add("model", metavar="MODEL", help=f"a file, or one of: {', '.join(examples.MODELS)}")
        method = command.add_mutually_exclusive_group().add_argument
        method("--level", type=int, help="the global solution's Smolyak level (default: 3)")
        method("--order", type=int, help="solve by perturbation instead; 1 is the linear solution")
        add(
            "--set",
            action="append",
            default=[],
            type=_assignment,
            metavar="NAME=VALUE",
            help="override a parameter, as in tau=2 or 'stderr Ea=0.01'; can be repeated",
        )
    add = estimate.add_argument
    add(
        "data",
        metavar="DATA",
        nargs="?",
        help=f"a CSV file, or one of: {', '.join(examples.DATA)} (default: the example's own)",
    )
    add(
        "--filter-level",
        type=int,
        metavar="LEVEL",
        help="of the Smolyak Kalman filter (default: 3)",
    )
    add(
        "--init",
        choices=["stationary", "steady_state"],
        help="the state before the first row (default: stationary, but steady_state for the "
        "bundled simulated data, which start there)",
    )
    add("--chains", type=int, default=32, help="(default: %(default)s)")
    add("--draws", type=int, default=2_000, help="by chain, after burn-in (default: %(default)s)")
    add("--burn-in", type=int, metavar="SWEEPS", help="(default: until the diagnostics are met)")
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="a new or empty folder (default: MODEL-results)",
    )
    return parser


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form NAME=NUMBER") from None


def _bundled(name: str, among: dict[str, Path]) -> bool:
    """A file of that name wins over an example."""
    return name in among and not Path(name).is_file()


def _model(name: str) -> jd.Model:
    if not Path(name).exists() and not _bundled(name, examples.MODELS):
        raise jd.ModelError(f"'{name}' is no file, and no example ({', '.join(examples.MODELS)}).")
    return jd.example(name) if _bundled(name, examples.MODELS) else jd.load(name)


def _solver(options: argparse.Namespace) -> Solver:
    if options.order is not None:
        return jd.Perturbation(options.order)
    return jd.Smolyak() if options.level is None else jd.Smolyak(options.level)


def _text(table: pd.DataFrame, digits: int = 8, **options: Any) -> str:
    return table.to_string(float_format=f"{{:.{digits}g}}".format, **options)


def _solve(options: argparse.Namespace, notes: list[str]) -> int:
    model, solver = _model(options.model), _solver(options)
    solution = jd.solve(model, solver, dict(options.set))
    print(f"Steady state and linear solution\n{_text(solution._linear_frame())}")
    if solution.bounds is not None and model.policies:
        grid, errors = solution.to_frame(), solution.euler_errors()
        print(f"\nGlobal solution: {len(grid)} points, {solution.iterations} iterations")
        print(_text(grid, 6, index=False, max_rows=70))
        print(
            f"\nEuler errors over the grid's box: largest {errors.max:.3g}, mean {errors.mean:.3g}"
        )
    return 0


def _estimate(options: argparse.Namespace, notes: list[str]) -> int:
    started = time.perf_counter()
    likelihood = _likelihood(options)
    sampler = jd.ParallelMH(options.chains, burn_in=options.burn_in)
    folder = _new_folder(options.output, likelihood.model.name)
    print(f"Estimating {likelihood.model.name} on {len(likelihood.data)} periods ...", flush=True)
    try:
        posterior = jd.sample(likelihood, sampler, options.draws, options.key)
    except BaseException:
        if options.output is None:
            folder.rmdir()
        raise
    # The draws first: nothing that follows may cost the user the run.
    posterior.to_frame().to_csv(folder / "draws.csv")
    posterior.summary().to_csv(folder / "summary.csv", index_label="parameter")
    report = _report(posterior)
    print(f"\n{report}")
    settings = f"{likelihood!r}\ninit {likelihood._kernel.init}, key {options.key}, {sampler}"
    fixed = [f"set {name} = {value}" for name, value in options.set]
    lines = [settings, *fixed, "", report, *(f"warning: {note}" for note in notes)]
    (folder / "report.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    posterior.plot().savefig(folder / "posterior.png", dpi=110)
    print(f"\nWrote draws.csv, summary.csv, report.txt and posterior.png to {folder}")
    print(f"Took {time.perf_counter() - started:.0f} s.")
    return 0 if posterior.converged else _NOT_CONVERGED


def _likelihood(options: argparse.Namespace) -> jd.Likelihood:
    model, data, init = _model(options.model), options.data, options.init
    if data is None and not _bundled(options.model, examples.MODELS):
        raise jd.DataError("A model file needs data: jaxdsge estimate MODEL DATA.")
    if data is None or _bundled(data, examples.DATA):
        name = data or examples.OWN_DATA[options.model]
        data = jd.example_data(name)
        init = init or ("steady_state" if name in examples.STARTS_AT_STEADY_STATE else None)
    for name, _ in options.set:
        if name in model.estimated:
            raise jd.ModelError(
                f"--set {name} would have no effect: it has a prior, and is estimated."
            )
    level = options.filter_level
    filter = None if level is None else jd.SmolyakKalman(level)
    return jd.Likelihood(
        model, data, _solver(options), filter, init or "stationary", params=dict(options.set)
    )


def _new_folder(asked: Path | None, model_name: str) -> Path:
    """Made before sampling, so that a bad path costs no time. Earlier results are never replaced."""
    if asked is None:
        suffixes = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
        candidates = (Path(f"{model_name}-results{suffix}") for suffix in suffixes)
        asked = next(candidate for candidate in candidates if not candidate.exists())
    asked.mkdir(parents=True, exist_ok=True)
    if any(asked.iterdir()):
        raise jd.Error(f"The folder '{asked}' is not empty. Choose another with --output.")
    if not os.access(asked, os.W_OK):
        raise jd.Error(f"The folder '{asked}' cannot be written to. Choose another with --output.")
    return asked


def _report(posterior: jd.Posterior) -> str:
    likelihood, proposals = posterior.likelihood, sum(posterior.status_counts.values())
    lines = [repr(posterior)]
    for status, count in posterior.status_counts.items():
        if status.failed:
            reason = status.name.lower().replace("_", " ")
            lines.append(f"Proposals rejected as {reason}: {count:,} of {proposals:,}.")
    try:
        if likelihood.model.policies and not likelihood.solver._is_linear:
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
