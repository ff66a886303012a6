"""Forecast from a saved run's draws, on its own data or on newer ones. Nothing is estimated."""

import argparse
from pathlib import Path
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common, results
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import NOT_CONVERGED, Output
from jaxdsge.errors import suggestion

EXAMPLES = [
    "nk_small-results new.csv",
    "nk_small-results new.csv --condition int_obs=1,1,1 --shock e_r --announced",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `forecast`."""
    add = parser.add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add("saved", metavar="RUN", help="a folder from estimate, or a saved run's file")
    add("data", metavar="DATA", nargs="?", help="the whole sample (default: the run's own)")
    add("--periods", type=int, default=8, help="how many to forecast (default: %(default)s)")
    add(
        "--first-obs",
        type=common.row_or_date,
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
    """Take the saved draws to the data, and write the forecasts to a new folder."""
    from jaxdsge.posterior.overview import periods_in_words

    if len(dict(options.condition)) < len(options.condition):
        raise jd.Error(
            "--condition gives a variable two paths. Write one, with nan where it is free."
        )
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
    then, now = (periods_in_words(each.specification.sample) for each in (old, current.likelihood))
    settings = (
        f"The parameters of {old.model.name} are estimated on {then}, and the data are {now}."
    )
    folder = Folder.new(options.output, f"{old.model.name}-forecast", settings)
    out.say(settings, model=old.model.name, converged=posterior.converged)
    if posterior.approximation:
        out.say(f"APPROXIMATE: {posterior.approximation}.", approximation=posterior.approximation)
    try:
        _deliver(current, posterior.caveats, folder, options, out)
    except jd.Error:
        folder.abandon(remove=options.output is None)
        raise
    return 0 if posterior.converged else NOT_CONVERGED


def _deliver(
    current: Any, caveats: list[str], folder: Folder, options: argparse.Namespace, out: Output
) -> None:
    """Print the means, and write the tables, the fan chart and the page."""
    from jaxdsge.backend.system import processes
    from jaxdsge.likelihood.smoothing.conditions import Scenario
    from jaxdsge.posterior import overview, sections
    from jaxdsge.report import document, filtering, page
    from jaxdsge.report.files import write_csv

    model, across = current.likelihood.model, current.across(options.draws, options.key)
    names = list(dict.fromkeys(options.variable or model.observables))
    offset = overview.row_offset(across.specification.sample)
    conditions, shocks = dict(options.condition) or None, options.shock or None
    scenario = Scenario(conditions, shocks, announced=options.announced)
    smoothed = across.smoothed()  # First, so that the forecast starts from its last states.
    forecast = across.forecast(options.periods, None, scenario)
    decomposition = across.shock_decomposition(None)
    found = {"nowcast": forecast.nowcast, "forecast": forecast, "smoothed": smoothed}
    tables = {
        kind: sections.renumbered(_table(paths), offset)
        for kind, paths in found.items()
        if paths is not None
    }
    decimals = sections.decimals_of(forecast, names)
    for kind in filter(tables.__contains__, ("nowcast", "forecast")):
        means = page.printed(tables[kind][names], ".4g", decimals).to_string()
        out.say(f"\nMean {kind}, simulated:\n{means}", **{kind: tables[kind]})
    tables["decomposition"] = sections.renumbered(decomposition.to_frame()[names], offset)
    tables["decomposition"].columns = map(": ".join, tables["decomposition"].columns)
    for kind, table in tables.items():
        write_csv(table, folder.path / f"{kind}.csv", True, table.index.name or "period")
    if processes.is_writer():
        fans = filtering.fans(*sections.fan_of(forecast, names, (0.5, 0.7, 0.9), offset))
        fans.savefig(folder.path / "forecast.png", dpi=110)
    style: dict[str, Any] = {"offset": offset, "simulated": True}
    summary = [folder.settings, f"All figures are simulated, from {options.draws:,} of the draws."]
    if conditions:
        summary.append(
            f"The paths of {', '.join(conditions)} are imposed through {', '.join(options.shock)}, "
            f"and {'are announced' if options.announced else 'come as surprises'}."
        )
    shown = [*names, *(conditions or ()), *options.shock]
    parts = {
        "Summary": summary,
        "Forecasts": sections.of_paths("Forecasts", forecast, shown, folded=False, **style),
        "Smoothed shocks": sections.of_paths("Smoothed shocks", smoothed, model.shocks, **style),
        "Historical decomposition": sections.of_decomposition(decomposition, names, offset),
        "Notes": results.notes_for_page(out),
    }
    parts = sections.with_long_names(parts, model)
    document.write(": ".join([model.name, *caveats]), parts, folder.path / "report.html", True)
    files = [*(f"{kind}.csv" for kind in tables), "forecast.png", "report.html"]
    out.say(f"\nWrote {', '.join(files)} to {folder.path}", folder=folder.path, files=files)


def _table(paths: Any) -> Any:
    """A column for each name's mean, and for each end of its 90% band."""
    import pandas as pd

    lower, upper = paths.band(0.9)
    parts = {"": paths, " 5%": lower, " 95%": upper}
    columns = {f"{name}{end}": part[name] for name in paths for end, part in parts.items()}
    return pd.DataFrame(columns, paths.index)
