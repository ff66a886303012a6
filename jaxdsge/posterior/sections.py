"""The sections of an estimation's report: its estimates, and what the estimated model implies."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.errors import Error, ModelError, suggestion
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.accuracy import Accuracy
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Decomposition
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.model.model import Model
from jaxdsge.optimize.fit import Fit
from jaxdsge.posterior import estimates_table, overview, verdicts
from jaxdsge.posterior.predictive.across_draws import AcrossDraws
from jaxdsge.posterior.predictive.bands import Bands
from jaxdsge.posterior.predictive.table_bands import ShareBands
from jaxdsge.report import charts
from jaxdsge.report.document import ExportedTable, Listing
from jaxdsge.report.page import Heading, decimals_for, without_noise
from jaxdsge.samplers.population.smc import SMC

Parts = list[Any]  # a section's sentences, tables and charts, in their order

DRAWS = 100  # of the parameters, on which a report's bands rest
_INNER = 0.68  # the level of a chart's inner band
_RESPONSE_PERIODS, _FORECAST_PERIODS, _HORIZONS = 20, 8, (1, 4, 8, 32)
# What is simulated for each draw, where a solution has no closed form. Each draw has random numbers
# of its own, so the mean over the draws has a tenth of the noise of one.
_RESPONSE_PATHS, _LONG_RUN = 100, 10_000
# A nonlinear solution's variance shares take a long simulation for each shock, horizon and draw,
# so they rest on about this many of the draws.
_SIMULATED_DRAWS = 50
OF_SMOOTHER = ("Smoothed shocks", "Historical decomposition", "Forecasts")  # sections
_SIGNIFICANT = 4  # standard errors. A table has dozens of entries, so two or three would mislead.


def of_posterior(posterior: Any, evidence: str) -> dict[str, Parts]:
    """The sections that need only the draws. `evidence` gives the marginal likelihood in words."""
    likelihood, priors = posterior.likelihood, posterior.run.marginal_priors
    summary, model = posterior.summary(hdi=True), likelihood.model
    diagnostics = summary.assign(**{"tail ess": pd.Series(dict(posterior.tail_ess))})
    fixed = {"prior mean": math.nan, "r_hat": 3, "ess": 0, "tail ess": 0}
    by_row = decimals_for(summary["sd"])
    decimals = np.column_stack(np.broadcast_arrays(*(fixed.get(c, by_row) for c in diagnostics)))
    convergence: Parts = [
        "\n".join(verdicts.diagnostic_lines(posterior)),
        ExportedTable("Quantiles and diagnostics", diagnostics, folded=True, decimals=decimals),
    ]
    if len(posterior.modes) > 1:
        convergence.append(ExportedTable("Modes", posterior.modes.T))
    if not isinstance(posterior.sampler, SMC):  # Its particles have no order in time.
        traced = {**posterior.draws, "log posterior": posterior.log_posterior}
        convergence.append(charts.traces(traced)._replace(title="Traces after burn-in"))
    sections: dict[str, Parts] = {
        "Summary": [
            overview.of_estimation(likelihood, len(summary)),
            *verdicts.in_plain_words(posterior),
            evidence,
        ],
        "Estimates": [
            estimates_table.of_posterior(model, priors, summary, posterior.caveats),
            charts.densities(posterior.draws, priors),
        ],
        "Convergence": convergence,
        **_of_model(likelihood, list(posterior.draws)),
    }
    return with_long_names(sections, model)


def of_fit(fit: Fit, evidence: str) -> dict[str, Parts]:
    """As `of_posterior`, for a posterior mode or a maximum likelihood estimate."""
    approximation = fit.likelihood.approximation
    return {
        "Summary": [
            overview.of_estimation(fit.likelihood, len(fit.params)),
            overview.in_words(f"APPROXIMATE: {approximation}.")
            if approximation
            else "The likelihood is exact for this solution.",
            repr(fit).partition("\n\n")[2],
            evidence,
        ],
        "Estimates": [
            estimates_table.of_fit(fit),
            ExportedTable("Every kind of standard error", fit.summary(), folded=True),
            "The bands below are at these estimates, and leave out their uncertainty.",
        ],
        **_of_model(fit.likelihood, list(fit.params)),
    }


def _of_model(likelihood: AbstractLikelihood, estimated: Sequence[str]) -> dict[str, Parts]:
    if likelihood.solver is None:
        return {}
    params = {n: x for n, x in likelihood.parameter_values(None).items() if n not in estimated}
    return {"Model": of_equations(likelihood.model, params)}


def of_equations(model: Model, params: Mapping[str, Any]) -> Parts:
    """The model's shocks, observables and equations, and those of `params` that are calibrated."""
    equations, definitions = overview.equations_and_definitions(model)
    left_out = {*model.estimated, *model.calibration.derived}
    fixed = {n: float(params[n]) for n in model.params if n in params and n not in left_out}
    table = pd.Series(fixed, dtype=float).to_frame("value")
    return [
        f"Shocks: {', '.join(model.shocks)}. Observed: {', '.join(model.observables) or 'none'}.",
        Listing(overview.counted(len(equations), "equation"), equations),
        *[Listing(overview.counted(len(definitions), "definition"), definitions)]
        * bool(definitions),
        *[ExportedTable("Calibrated parameters", table, ".6g", folded=True)] * bool(fixed),
    ]


def with_long_names(sections: Mapping[str, Parts], model: Model) -> dict[str, Parts]:
    """The same sections, whose charts have the file's long names in their captions."""
    names = estimates_table.long_names(model)
    return {
        heading: [
            p._replace(long_names=names) if isinstance(p, charts.Charts) else p for p in parts
        ]
        for heading, parts in sections.items()
    }


def of_accuracy(accuracy: Accuracy) -> Parts:
    """The table and the advice of `Likelihood.check`, with the methods in words."""
    table = accuracy.to_frame()
    return [
        "The log-likelihood is computed again, with a more accurate solution and filter.",
        ExportedTable(
            "Accuracy", table.assign(method=table["method"].map(overview.in_words)), ".2f"
        ),
        *map(overview.in_words, accuracy.advice),
    ]


def renumbered(table: Any, offset: int) -> Any:
    """The table with `offset` added to its rows' labels. See `overview.row_offset`."""
    return table.set_axis(table.index + offset) if offset and table is not None else table


def fan_of(
    paths: Estimates | Bands, names: Sequence[str], levels: Sequence[float], offset: int
) -> tuple[pd.DataFrame, dict[float, tuple[pd.DataFrame, ...]], pd.DataFrame | None]:
    """What a fan chart draws: the means, the bands by level, and any data before a forecast."""
    if isinstance(paths, Estimates):
        (means, bands), history = paths.fan(names, levels), paths.history
    else:
        means, history = paths.to_frame()[list(names)], None
        bands = {p: tuple(end.to_frame()[list(names)] for end in paths.band(p)) for p in levels}
    bands = {p: tuple(renumbered(end, offset) for end in ends) for p, ends in bands.items()}
    return renumbered(means, offset), bands, renumbered(history, offset)


def decimals_of(paths: Estimates | Bands, names: Sequence[str]) -> np.ndarray:
    """For each name, the decimals that give its largest standard deviation two digits."""
    spread, size = paths.sd.to_frame()[names].max(), paths.to_frame()[names].abs().max()
    # A path that the data pin down has a spread of rounding errors alone, and keeps its digits.
    return decimals_for(spread.where(spread > 1e-6 * size))


def of_paths(
    title: str,
    paths: Estimates | Bands,
    names: Sequence[str],
    *,
    offset: int = 0,
    simulated: bool = False,
    folded: bool = True,
    level: float = 0.9,
) -> Parts:
    """A fan chart for each name, and a table of the means with the band at this level.

    Args:
        paths: `Bands` are taken for impulse responses, whose charts keep zero in view.
        offset: What to add to the labels of the periods.
        simulated: Whether the paths rest on random draws, and so have fewer digits to print.
    """
    names = list(dict.fromkeys(names))
    means, bands, history = fan_of(paths, names, (_INNER, level), offset)
    lower, upper = bands[level]
    columns = {"": means, f" {50 - 50 * level:g}%": lower, f" {50 + 50 * level:g}%": upper}
    table = pd.DataFrame({f"{n}{end}": t[n] for n in names for end, t in columns.items()})
    table = without_noise(table.tail(len(paths[names[0]])))  # Only the chart has the nowcast.
    decimals = decimals_of(paths, names).repeat(len(columns)) if simulated else math.nan
    return [
        charts.fans(means, bands, history, with_zero=isinstance(paths, Bands)),
        ExportedTable(title, table, folded=folded, decimals=decimals),
    ]


def of_decomposition(decomposition: Decomposition, names: Sequence[str], offset: int) -> Parts:
    """A historical decomposition's charts and tables, with no interaction if that is zero."""
    tables = {name: renumbered(decomposition[name], offset) for name in names}
    if all((t["interaction"].abs() <= 1e-7 * t.abs().max().max()).all() for t in tables.values()):
        tables = {name: table.drop(columns="interaction") for name, table in tables.items()}
    parts: Parts = [
        "What each shock contributed to each variable's gap from its steady state.",
        charts.stacks(tables),
    ]
    for name, table in tables.items():
        decimals = 1 + decimals_for(table.abs().to_numpy().max())
        parts.append(ExportedTable(f"Decomposition of {name}", table, ".4g", True, decimals))
    return parts


def of_shares(title: str, shares: ShareBands, names: Sequence[str], folded: bool = False) -> Parts:
    """A variance decomposition in percent, with only the digits that its standard errors allow.

    If it is simulated, the shocks' shares add up to 100 only on average. So what is left over, the
    interaction, is shown only where it is too large to be noise.
    """
    table, errors = (100 * part.loc[list(names)] for part in (shares.mean, shares.standard_error))
    largest = np.fmax.reduce(errors.to_numpy(), axis=None, initial=0.0)
    numbers = ".2f" if largest < 0.02 else ".1f" if largest < 0.2 else ".0f"
    if not shares.is_simulated:
        return [ExportedTable(title, table, numbers, folded)]
    note = f"Simulated, with standard errors of up to {largest:.2f} percentage points."
    if "interaction" in table:
        rest, noise = table.pop("interaction"), _SIGNIFICANT * errors["interaction"]
        if (is_real := (rest.abs() > noise) & (rest.abs() > 1e-6)).any():
            table["interaction"] = rest.where(is_real)
            note += " The interaction of the shocks is blank where it cannot be told from zero."
        else:
            note += " No interaction of the shocks can be told from zero."
    return [ExportedTable(title, table, numbers, folded, note=note)]


def begin_implications(
    across: AcrossDraws, variables: Sequence[str] | None
) -> Callable[[], dict[str, Parts]]:
    """Begin the sections on what the model implies, and return a function that finishes them.

    Those that rest on the smoother are made in the background. One that cannot be made says why.

    Args:
        variables: Those to show. By default those after the file's estimation, or the observables.
    """
    makers = implications(across, variables)

    def made(heading: str) -> Parts:
        try:
            return makers[heading]()
        except Error as problem:
            return [f"Not available. {problem}"]

    smoothing = across.in_background(lambda: {heading: made(heading) for heading in OF_SMOOTHER})

    def finish() -> dict[str, Parts]:
        found = {heading: made(heading) for heading in makers if heading not in OF_SMOOTHER}
        found |= smoothing()
        in_order = {heading: found[heading] for heading in makers}
        return with_long_names(in_order, across.likelihood.model)

    return finish


def implications(
    across: AcrossDraws, variables: Sequence[str] | None
) -> dict[str, Callable[[], Parts]]:
    """By heading, the function that makes each of those sections."""
    model = across.likelihood.model
    known = model.structure.variables if across.likelihood.solver else model.observables
    names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables or ()))
    for name in names:
        if name not in known:
            raise ModelError(f"variables: '{name}' is no variable.{suggestion(name, known)}")
    listed = [name for name in dict.fromkeys(model.file_options.listed_variables) if name in known]
    names = names or listed or list(model.observables or known)

    def offset() -> int:
        return overview.row_offset(across.specification.sample)

    makers: dict[str, Callable[[], Parts]] = {
        "Impulse responses": lambda: _responses(across, names),
        "Variance decomposition": lambda: _variances(across, names),
        "Smoothed shocks": lambda: _smoothed(across, across.smoothed(), names, offset()),
        "Historical decomposition": lambda: [
            *of_decomposition(across.shock_decomposition(None), names, offset()),
            *_averaged(across),
        ],
        "Forecasts": lambda: _forecasts(across, names, offset()),
        "The data against the model": lambda: _moments(across),
    }
    if len(model.shocks) < 2:
        del makers["Variance decomposition"]
    return makers


def _averaged(across: AcrossDraws) -> Parts:
    """A sentence that says what a section's means are means of, unless there is one vector."""
    count = len(across.vectors)
    return [f"These are simulated: means over {count:,} draws of the parameters."] * (count > 1)


def _responses(across: AcrossDraws, names: Sequence[str]) -> Parts:
    model, count = across.likelihood.model, len(across.vectors)
    units = "logarithms" if model.structure.logged else "own units"
    parts: Parts = [f"To one standard deviation of each shock, in the variables' {units}."]
    parts += _averaged(across)
    paths = max(_RESPONSE_PATHS, 2_000 // across.planned)
    if not across.has_closed_form_responses:
        parts.append(f"Each response at given parameters is simulated, from {paths:,} paths.")
    long_names = estimates_table.long_names(model)
    for shock in model.shocks:
        responses = across.irf(shock, _RESPONSE_PERIODS, draws=paths)
        words = f" ({long_names[shock]})" if shock in long_names else ""
        parts.append(Heading(f"To {shock}{words}"))
        parts += of_paths(f"Responses to {shock}", responses, names, simulated=count > 1)
    return parts


def _variances(across: AcrossDraws, names: Sequence[str]) -> Parts:
    solver = across.likelihood.solver
    if solver and not solver.is_linear and len(across.vectors) >= 2 * _SIMULATED_DRAWS:
        across = across.thinned(len(across.vectors) // _SIMULATED_DRAWS)
    parts = ["Each shock's share of the variance, in percent.", *_averaged(across)]
    horizons = (None, *_HORIZONS)
    found = across.variance_decompositions(horizons, periods=_LONG_RUN)
    for horizon, shares in zip(horizons, found, strict=True):
        title = f"Forecast errors at horizon {horizon}" if horizon else "Unconditional variance"
        parts += of_shares(title, shares, names, folded=horizon not in (None, 4))
        if len(across.vectors) > 1:
            bands = 100 * shares.to_frame().loc[list(names)]
            if shares.is_simulated:  # The interaction's band would be that of the noise.
                bands = bands.drop("interaction", level="shock", errors="ignore")
            bands.index = [f"{variable}: {shock}" for variable, shock in bands.index]
            note = "The noise of each draw's simulation widens these bands." * shares.is_simulated
            parts.append(ExportedTable(f"{title}, with bands", bands, ".0f", True, note=note))
    return parts


def _smoothed(across: AcrossDraws, smoothed: Estimates, names: Sequence[str], offset: int) -> Parts:
    """The smoothed shocks, and the named variables that have no data, or else the states."""
    model, shocks = across.likelihood.model, across.specification.source.shock_names
    simulated = len(across.vectors) > 1 or across.specification.filter.is_random
    parts = _averaged(across) or ["These are simulated, by a particle smoother."] * simulated
    parts += of_paths("Smoothed shocks", smoothed, shocks, offset=offset, simulated=simulated)
    hidden = [name for name in names if name not in model.observables]
    hidden = hidden or [
        name for name in model.states if name in smoothed and name not in model.shocks
    ]
    if hidden:
        title = "Smoothed variables"
        parts.append(Heading(title))
        parts += of_paths(title, smoothed, hidden, offset=offset, simulated=simulated)
    return parts


def _forecasts(across: AcrossDraws, names: Sequence[str], offset: int) -> Parts:
    periods = across.likelihood.model.file_options.forecast_periods or _FORECAST_PERIODS
    forecast = across.forecast(periods, None, Scenario())
    varied = "the parameters, " * (len(across.vectors) > 1)
    return [
        f"Simulated from the end of the data, with draws of {varied}the last state and the shocks.",
        *of_paths("Forecasts", forecast, names, offset=offset, simulated=True),
    ]


def _moments(across: AcrossDraws) -> Parts:
    statistics = across.data_moments()
    table = statistics.comparison()
    missed = table.index[(table["share below"] - 0.5).abs() > 0.49]
    decimals = np.tile(decimals_for(list(statistics.sd.values()))[:, None], table.shape[1])
    decimals[:, -1] = 2  # for the share below
    return [
        "Statistics of the data, beside the quantiles of equally long samples that are simulated "
        "from the estimated model.",
        f"The data lie outside 98% of the samples for: {'; '.join(missed)}." * bool(len(missed)),
        ExportedTable("Moments", table, decimals=decimals),
    ]
