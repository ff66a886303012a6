"""The sections of a report that say what an estimated model implies."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxdsge.errors import Error, ModelError, muted, suggestion
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.accuracy import Accuracy
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Decomposition
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.model.model import Model
from jaxdsge.posterior.predictive.across_draws import AcrossDraws
from jaxdsge.posterior.predictive.bands import Bands
from jaxdsge.report import charts
from jaxdsge.report.document import ExportedTable, Listing
from jaxdsge.report.page import Heading, without_noise

Parts = list[Any]

DRAWS = 100
_INNER = 0.68  # the level of a chart's inner band
_RESPONSE_PERIODS, _FORECAST_PERIODS, _HORIZONS = 20, 8, (1, 4, 8, 32)
# For a solution that has no closed forms. The mean over the draws averages the noise out.
_RESPONSE_PATHS, _LONG_RUN = 100, 10_000


def of_model(likelihood: AbstractLikelihood) -> Parts:
    if likelihood.solver is None:
        return [repr(likelihood)[1:-1]]
    return [
        repr(likelihood).strip("<>"),
        *of_equations(likelihood.model, likelihood.parameter_values(None)),
    ]


def of_equations(model: Model, params: Mapping[str, Any]) -> Parts:
    equations = [
        formula.text() for group in model.typeset().equations.values() for formula in group
    ]
    fixed = {n: float(params[n]) for n in model.params if n in params and n not in model.estimated}
    return [
        f"Shocks: {', '.join(model.shocks)}. Observed: {', '.join(model.observables) or 'none'}.",
        Listing(f"The {len(equations)} equations", equations),
        ExportedTable(
            "Calibrated parameters", pd.Series(fixed, dtype=float).to_frame("value"), ".6g", True
        ),
    ]


def convergence_in_words(shortfalls: Sequence[str]) -> str:
    if shortfalls:
        return f"NOT CONVERGED. Do not report these estimates yet: {'; '.join(shortfalls)}."
    return (
        "The chains have converged: they agree with each other (R-hat is near 1), and their draws "
        "are worth enough independent ones (the effective sample) for means and intervals."
    )


def of_accuracy(accuracy: Accuracy) -> Parts:
    return [
        "The log-likelihood is computed again, with a more accurate solution and filter.",
        ExportedTable("Accuracy", accuracy.to_frame(), ".2f"),
        *accuracy.advice,
    ]


def of_paths(
    title: str,
    paths: Estimates | Bands,
    names: Sequence[str],
    folded: bool = True,
    level: float = 0.9,
) -> Parts:
    """A chart for each name, and the means with the band at this level as a table."""
    bands = {p: [end.to_frame()[list(names)] for end in paths.band(p)] for p in (_INNER, level)}
    means = paths.to_frame()[list(names)]
    columns = {"": means, f" {50 - 50 * level:g}%": bands[level][0]}
    columns[f" {50 + 50 * level:g}%"] = bands[level][1]
    table = pd.DataFrame({f"{n}{end}": t[n] for n in names for end, t in columns.items()})
    table = without_noise(table)
    if isinstance(paths, Estimates) and paths.history is not None:
        chart = charts.fans(*paths.fan(names, list(bands)), paths.history)
    else:
        chart = charts.fans(means, bands)
    return [chart, ExportedTable(title, table, folded=folded)]


def of_decomposition(decomposition: Decomposition, names: Sequence[str]) -> Parts:
    tables = {name: decomposition[name] for name in names}
    if all((t["interaction"].abs() <= 1e-7 * t.abs().max().max()).all() for t in tables.values()):
        tables = {name: table.drop(columns="interaction") for name, table in tables.items()}
    return [
        "What each shock contributed to each variable's gap from its steady state.",
        charts.stacks(tables),
        *(ExportedTable(f"Decomposition of {n}", t, folded=True) for n, t in tables.items()),
    ]


def of_implications(across: AcrossDraws, variables: Sequence[str] | None) -> dict[str, Parts]:
    """For these variables, or the observables. A section that cannot be made says why."""
    model = across.likelihood.model
    names = [variables] if isinstance(variables, str) else list(variables or model.observables)
    known = model.structure.variables if across.likelihood.solver else model.observables
    for name in names:
        if name not in known:
            raise ModelError(f"variables: '{name}' is no variable.{suggestion(name, known)}")
    names = names or list(known)
    smoothed = across.smooth_in_background()
    makers: dict[str, Callable[[], Parts]] = {
        "Impulse responses": lambda: _responses(across, names),
        "Variance decomposition": lambda: _variances(across, names),
        "Smoothed shocks": lambda: _smoothed(across, smoothed(), names),
        "Historical decomposition": lambda: of_decomposition(
            across.shock_decomposition(None), names
        ),
        "Forecasts": lambda: of_paths(
            "Forecasts", across.forecast(_FORECAST_PERIODS, None, Scenario()), names
        ),
        "The data against the model": lambda: _moments(across),
    }
    if len(model.shocks) < 2:
        del makers["Variance decomposition"]
    sections: dict[str, Parts] = {heading: [] for heading in makers}
    after_smoothing = "Smoothed shocks", "Historical decomposition", "Forecasts"
    for heading in sorted(makers, key=after_smoothing.__contains__):
        try:
            sections[heading] = makers[heading]()
        except Error as problem:
            sections[heading] = [f"Not available. {problem}"]
    return sections


def _responses(across: AcrossDraws, names: Sequence[str]) -> Parts:
    units = "logarithms" if across.likelihood.model.structure.logged else "own units"
    parts: Parts = [f"To one standard deviation of each shock, in the variables' {units}."]
    for shock in across.likelihood.model.shocks:
        responses = across.irf(shock, _RESPONSE_PERIODS, draws=_RESPONSE_PATHS)
        parts += [Heading(f"To {shock}"), *of_paths(f"Responses to {shock}", responses, names)]
    return parts


def _variances(across: AcrossDraws, names: Sequence[str]) -> Parts:
    parts: Parts = ["Each shock's mean share of the variance, in percent."]
    for horizon in (None, *_HORIZONS):
        with muted() if horizon else contextlib.nullcontext():  # Each would warn alike.
            shares = across.variance_decomposition(horizon, periods=_LONG_RUN)
        title = f"Forecast errors at horizon {horizon}" if horizon else "Unconditional variance"
        table = 100 * shares.mean.loc[list(names)]
        bands = 100 * shares.to_frame().loc[list(names)]
        bands.index = [f"{variable}: {shock}" for variable, shock in bands.index]
        parts.append(ExportedTable(title, table, ".1f", folded=horizon not in (None, 4)))
        parts.append(ExportedTable(f"{title}, with bands", bands, ".1f", folded=True))
    return parts


def _smoothed(across: AcrossDraws, smoothed: Estimates, names: Sequence[str]) -> Parts:
    model = across.likelihood.model
    parts = of_paths("Smoothed shocks", smoothed, across.specification.source.shock_names)
    hidden = [name for name in names if name not in model.observables]
    hidden = hidden or [
        name for name in model.states if name in smoothed and name not in model.shocks
    ]
    if hidden:
        parts += [Heading("Smoothed variables"), *of_paths("Smoothed variables", smoothed, hidden)]
    return parts


def _moments(across: AcrossDraws) -> Parts:
    table = across.data_moments().comparison()
    missed = table.index[(table["share below"] - 0.5).abs() > 0.49]
    return [
        "Statistics of the data, beside those of equally long samples from the estimated model.",
        f"The data lie outside 98% of the samples for: {'; '.join(missed)}." * bool(len(missed)),
        ExportedTable("Moments", table),
    ]
