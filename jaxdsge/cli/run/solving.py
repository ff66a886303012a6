"""The commands that need no data. Each returns its parts of the report."""

from typing import Any

import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge.cli.run.study import Parts, Study, in_units, listed, shown_variables, without_sizes
from jaxdsge.posterior import sections
from jaxdsge.posterior.predictive.across_draws import SIMULATIONS, variance_shares
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report import charts, page
from jaxdsge.report.document import ExportedTable
from jaxdsge.solution.simulation import LONG_RUN
from jaxdsge.solvers.steady_state import inspection
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW

_BAXTER_KING_LAGS = 12  # Dynare's


def _theta(study: Study, command: FileCommand) -> np.ndarray:
    return without_sizes(command.model, study.params(command))


def steady(study: Study, command: FileCommand) -> Parts:
    study.results = inspection.levels(command.model, _theta(study, command))
    levels = pd.Series(study.results).to_frame("value")
    return [ExportedTable("Steady state", page.without_noise(levels.T).T, ".8g")]


def resid(study: Study, command: FileCommand) -> Parts:
    found = inspection.residuals(command.model, _theta(study, command))
    return [
        ExportedTable("Residuals of the static equations", pd.Series(found).to_frame("residual"))
    ]


def check(study: Study, command: FileCommand) -> Parts:
    """Report the roots and the Blanchard-Kahn order conditions, and leave the steady state."""
    moduli = inspection.moduli(command.model, _theta(study, command))
    stable, states = int(np.sum(moduli < STABLE_BELOW)), len(command.model.states)
    verdict = "hold" if stable == states else "FAIL: there is no stable solution"
    verdict = "FAIL: there are many stable solutions" if stable > states else verdict
    table = pd.DataFrame({"modulus": moduli[(moduli > 1e-8) & (moduli < 1e8)]})
    study.results = inspection.levels(command.model, _theta(study, command))
    return [
        ExportedTable("Roots, but for those at zero and infinity", table.set_axis(table.index + 1)),
        f"The Blanchard-Kahn order conditions {verdict}. There are {stable} stable roots for "
        f"{states} states, which are the lags and the current shocks.",
    ]


def relative_size(command: FileCommand) -> float | None:
    """The size of the impulse under relative_irf; None without that option.

    It is 100 at order 1 and 0.01 above. Dynare solves linear equations at order 1 in any case.
    """
    is_linear = command.options["order"] == 1 or command.model.structure.is_linear
    return (100.0 if is_linear else 0.01) if command.options.get("relative_irf") else None


def stoch_simul(study: Study, command: FileCommand) -> Parts:
    """Solve, and report the decision rules, moments, any simulation, and the responses."""
    model, options, names = command.model, command.options, shown_variables(command)
    is_loglinear = model.file_options.loglinear and model.structure.is_linear
    order = 1 if is_loglinear else model.file_options.solve_order or 1
    solution = study.solution(command, order, study.params(command))
    parts = [f"Solved by {solution.solver.description}.", *in_units(solution.model, names)]
    for name, level in solution.steady_state.items():
        study.results[name] = np.exp(level) if name in solution.structure.logged else level
    if not options.get("nofunctions"):
        units = np.append(1.0, solution.dynamics.equations.state_units)
        title = f"Steady state and first-order decision rules, in {_scale(solution)}"
        parts.append(ExportedTable(title, solution.linear_frame().loc[names] * units, ".6g"))
    if solution.bounds is not None and solution.model.policies:
        errors = solution.euler_errors(over="simulation")
        parts.append(
            f"Euler errors on a simulation: largest {errors.max:.2g}, mean {errors.mean:.2g}."
        )
    if not options.get("nomoments"):
        parts += _moments(solution, options, names, study.options.key)
    if options.get("periods"):
        for_paths = study.solution(command, order, study.params(command), for_paths=True)
        parts += _simulation(for_paths, options, names, study.options.key)
    horizon, size = options.get("irf", 40), relative_size(command)
    if horizon and size:
        parts.append(f"Under relative_irf, each response is to a shock of size {size:g}.")
    is_exact = solution.dynamics.series.is_pruned
    if horizon and not is_exact:
        parts.append("The responses have no closed form, and are means of simulated paths.")
    for shock in (listed(options.get("irf_shocks")) or solution.model.shocks) if horizon else ():
        if shock not in solution.model.shocks or solution.params[f"stderr {shock}"] > 0:
            table = solution.irf(shock, horizon, size=size, key=study.options.key).to_frame()[names]
            table = table.mask(table.abs() < 1e-12 * table.abs().max().max(), 0.0)
            title = f"Responses to {shock}"
            parts.append(charts.fans(table, {}, with_zero=True)._replace(title=title))
            parts.append(ExportedTable(title, table, ".4g" if is_exact else ".2g", folded=True))
    return parts


def _scale(solution: jd.Solution) -> str:
    return "logarithms" if solution.model.file_options.loglinear else "levels"


def _simulation(
    solution: jd.Solution, options: dict[str, Any], names: list[str], key: int
) -> Parts:
    """The simulation that the option periods asks for, and its moments after drop."""
    start = "steady_state" if solution.model.file_options.histval is None else "histval"
    path = solution.simulate(options["periods"], key=key, start=start).to_frame()
    logged = [] if solution.model.file_options.loglinear else list(solution.structure.logged)
    path = path.assign(**np.exp(path[logged]))[names]
    parts = [ExportedTable(f"A simulation, in {_scale(solution)}", path, folded=True)]
    kept = path.iloc[options.get("drop", 100) :]
    if len(kept) and not options.get("nomoments"):
        columns = {"mean": kept.mean(skipna=False), "sd": kept.std(ddof=0, skipna=False)}
        title = f"Sample moments of its last {len(kept):,} periods, unfiltered"
        parts.append(ExportedTable(title, page.without_noise(pd.DataFrame(columns)), ".5g"))
    return parts


def _cycle(options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The arguments of `Solution.moments` for the filter in force, and its name."""
    given = [n for n in ("hp_filter", "one_sided_hp_filter", "bandpass_filter") if options.get(n)]
    if len(given) > 1:
        raise jd.ModelError(f"{' and '.join(given)} are both in force. Set one of them to 0.")
    if not given:
        return {}, ""
    if given != ["bandpass_filter"]:
        smoothing, one_sided = options[given[0]], given != ["hp_filter"]
        note = f", {'one-sided ' * one_sided}HP-filtered with {smoothing:g}"
        return {"hp_filter": smoothing, "one_sided": one_sided}, note
    band = (6, 32) if options["bandpass_filter"] == 1 else options["bandpass_filter"]
    if options.get("periods"):  # Dynare has no ideal filter for a simulation.
        return {"band_pass": band, "baxter_king": _BAXTER_KING_LAGS}, ", Baxter-King filtered"
    return {"band_pass": band}, ", band-passed"


def _moments(solution: jd.Solution, options: dict[str, Any], names: list[str], key: int) -> Parts:
    """The tables of stoch_simul's theoretical moments. Simulated ones get fewer digits."""
    cycle, note = _cycle(options)
    moments = solution.moments(key=key, **cycle)
    method = moments.method["variance"]
    means = (solution.moments(key=key) if cycle else moments).mean
    table = pd.DataFrame({"mean": dict(means), "sd": dict(moments.variance)})
    table = page.without_noise(table.assign(sd=table["sd"].clip(lower=0) ** 0.5)).loc[names]
    table["variance"] = table["sd"] ** 2
    names = list(table.index[table["sd"] != 0])  # A constant has no correlations and no shares.
    is_simulated, title = method == "simulation", f"Moments ({method}{note})"
    decimals = page.decimals_for(table[["sd", "sd", "variance"]]) if is_simulated else np.nan
    parts: Parts = [ExportedTable(title, table, ".5g", decimals=decimals)]
    style: dict = {"numbers": ".2f", "note": "Simulated."} if is_simulated else {"numbers": ".4f"}
    if not options.get("nocorr"):
        parts.append(ExportedTable("Correlations", moments.correlation.loc[names, names], **style))
    if lags := range(1, options.get("ar", 5) + 1):
        by_lag = pd.DataFrame({lag: dict(moments.autocorrelation(lag)) for lag in lags}).loc[names]
        parts.append(ExportedTable("Autocorrelations, by lag", by_lag, **style))
    periods = LONG_RUN // SIMULATIONS  # Several shorter simulations show how noisy they are.
    if len(solution.model.shocks) > 1 and not options.get("nodecomposition"):
        length = 2 * periods if cycle else periods  # A filter needs long paths, and trims them.
        (shares,) = variance_shares([solution], [None], key, periods=length, **cycle)
        parts += sections.of_shares("Variance decomposition, in percent", shares, names)
    for horizon in listed(options.get("conditional_variance_decomposition")):
        (shares,) = variance_shares([solution], [horizon], key, periods=periods)
        parts += sections.of_shares(f"Variance decomposition at horizon {horizon}", shares, names)
    return parts
