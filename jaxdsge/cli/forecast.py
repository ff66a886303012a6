"""Forecast from a saved run's draws, on its own data or on newer ones. Nothing is estimated."""

import argparse
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import NOT_CONVERGED, Output
from jaxdsge.errors import suggestion

EXAMPLES = [
    "nk_small-results new.csv",
    "nk_small-results new.csv --condition int_obs=1,1,1 --shock e_r --announced",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add("saved", metavar="RUN", help="a folder from estimate, or a saved run's file")
    add("data", metavar="DATA", nargs="?", help="the whole sample (default: the run's own)")
    add("--periods", type=int, default=8, help="how many to forecast (default: %(default)s)")
    add(
        "--first-obs",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="ROW",
        help="the first row of DATA to use, from 1, or its date (default: as in the run)",
    )
    add("--shock-scales", metavar="FILE", help="as in estimate (default: the run's, and then 1)")
    add("--error-scales", metavar="FILE", help="likewise, for the measurement errors")
    add(
        "--condition",
        type=_condition,
        metavar="NAME=VALUES",
        help="a path to impose, as in r=0.5,0.5; nan leaves a period free",
        **many,
    )
    add("--shock", metavar="NAME", help="a shock that meets the conditions", **many)
    add("--announced", action="store_true", help="agents foresee the conditions")
    add("--variable", metavar="NAME", help="one to show (default: the observables)", **many)
    add("--draws", type=int, default=500, help="of the parameters (default: %(default)s)")
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FOLDER", help="a new one (default: MODEL-forecast)")


def _condition(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        return name.strip(), list(map(float, values.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form r=0.5,0.5") from None


def run(options: argparse.Namespace, out: Output) -> int:
    posterior = jd.load_results(options.saved)
    old: Any = posterior.likelihood
    files = {"error_scales": options.error_scales, "shock_scales": options.shock_scales}
    current = posterior.with_data(
        options.data or old.specification.sample.original,
        first_obs=options.first_obs,
        **{name: file and jd.read_data(file) for name, file in files.items()},
    )
    for name in options.variable:
        if name not in (known := old.model.structure.variables):
            raise jd.ModelError(f"--variable: '{name}' is no variable.{suggestion(name, known)}")
    settings = f"{repr(current)[1:-1]}."
    folder = Folder.new(options.output, f"{old.model.name}-forecast", settings)
    out.say(settings, model=old.model.name, converged=posterior.converged)
    if posterior.approximation:
        out.say(f"APPROXIMATE: {posterior.approximation}.", approximation=posterior.approximation)
    try:
        _deliver(current, posterior.caveats, folder, options, out)
    except jd.Error:
        folder.abandon(remove=True)
        raise
    return 0 if posterior.converged else NOT_CONVERGED


def _deliver(
    current: Any, caveats: list[str], folder: Folder, options: argparse.Namespace, out: Output
) -> None:
    from jaxdsge.backend.system import processes
    from jaxdsge.likelihood.smoothing.conditions import Scenario
    from jaxdsge.posterior import sections
    from jaxdsge.report import document
    from jaxdsge.report.files import write_csv

    model, across = current.likelihood.model, current.across(options.draws, options.key)
    names = options.variable or list(model.observables)
    conditions, shocks = dict(options.condition) or None, options.shock or None
    scenario = Scenario(conditions, shocks, announced=options.announced)
    smoothed = across.smoothed()  # First, so that the forecast starts from its last states.
    forecast = across.forecast(options.periods, None, scenario)
    decomposition = across.shock_decomposition(None)
    results = {"nowcast": forecast.nowcast, "forecast": forecast, "smoothed": smoothed}
    tables = {kind: _table(paths) for kind, paths in results.items() if paths is not None}
    for kind in filter(tables.__contains__, ("nowcast", "forecast")):
        means = results[kind].to_frame()[names]
        out.say(f"\nMean {kind}:\n{common.text(means, 4)}", **{kind: tables[kind]})
    tables["decomposition"] = decomposition.to_frame()[names]
    tables["decomposition"].columns = map(": ".join, tables["decomposition"].columns)
    for kind, table in tables.items():
        write_csv(table, folder.path / f"{kind}.csv", True, table.index.name or "period")
    if processes.is_writer():
        forecast.plot(names).savefig(folder.path / "forecast.png", dpi=110)
    parts = {
        "Forecasts": sections.of_paths("Forecasts", forecast, names + options.shock, folded=False),
        "Smoothed shocks": sections.of_paths("Smoothed shocks", smoothed, model.shocks),
        "Historical decomposition": sections.of_decomposition(decomposition, names),
        "Notes": [folder.settings, *(f"Warning: {warning}" for warning in out.warnings)],
    }
    document.write(": ".join([model.name, *caveats]), parts, folder.path / "report.html", True)
    files = [*(f"{kind}.csv" for kind in tables), "forecast.png", "report.html"]
    out.say(f"\nWrote {', '.join(files)} to {folder.path}", folder=folder.path, files=files)


def _table(paths: Any) -> Any:
    """Each name's mean, and the ends of its band."""
    import pandas as pd

    lower, upper = paths.band(0.9)
    parts = {"": paths, " 5%": lower, " 95%": upper}
    columns = {f"{name}{end}": part[name] for name in paths for end, part in parts.items()}
    return pd.DataFrame(columns, paths.index)
