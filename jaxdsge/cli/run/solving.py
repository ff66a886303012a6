"""The commands that need no data. Each returns its parts of the report."""

from typing import Any

import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge.cli.run.study import Study, listed, shown_variables
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report import charts, page
from jaxdsge.report.document import ExportedTable
from jaxdsge.solvers.steady_state import inspection
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW

Parts = list[Any]


def _theta(study: Study, command: FileCommand) -> np.ndarray:
    """The shocks' sizes play no part here, and may be set only later."""
    model = command.model
    sizes = {n: 0.0 for n in model.structure.parameters if n.startswith(("stderr ", "corr "))}
    return model.calibration.vector(sizes | model.calibration.updated(study.params(command)))


def steady(study: Study, command: FileCommand) -> Parts:
    levels = pd.Series(inspection.levels(command.model, _theta(study, command))).to_frame("value")
    study.has_steady_state = True
    return [ExportedTable("Steady state", page.without_noise(levels.T).T, ".8g")]


def resid(study: Study, command: FileCommand) -> Parts:
    found = inspection.residuals(command.model, _theta(study, command), study.has_steady_state)
    return [
        ExportedTable("Residuals of the static equations", pd.Series(found).to_frame("residual"))
    ]


def check(study: Study, command: FileCommand) -> Parts:
    moduli = inspection.moduli(command.model, _theta(study, command))
    stable, states = int(np.sum(moduli < STABLE_BELOW)), len(command.model.states)
    verdict = "hold" if stable == states else "FAIL: there is no stable solution"
    verdict = "FAIL: there are many stable solutions" if stable > states else verdict
    table = pd.DataFrame({"modulus": moduli[(moduli > 1e-8) & (moduli < 1e8)]})
    study.has_steady_state = True
    return [
        ExportedTable("Roots, but for those at zero and infinity", table.set_axis(table.index + 1)),
        f"The Blanchard-Kahn order conditions {verdict}. There are {stable} stable roots for "
        f"{states} states, which are the lags and the current shocks.",
    ]


def stoch_simul(study: Study, command: FileCommand) -> Parts:
    solution, options = study.solution(command), command.options
    names, study.has_steady_state = shown_variables(command), True
    units = _units(solution, names, bool(options.get("loglinear")))
    parts: Parts = [f"Solved by {solution.solver.description}."]
    if options.get("loglinear"):
        parts.append("Moments and responses are of the variables' logarithms.")
    if not options.get("nofunctions"):
        rules = solution.linear_frame().loc[names]
        parts.append(
            ExportedTable("Steady state and first-order decision rules, in levels", rules, ".6g")
        )
    if solution.bounds is not None and solution.model.policies:
        errors = solution.euler_errors(over="simulation")
        parts.append(
            f"Euler errors on a simulation: largest {errors.max:.2g}, mean {errors.mean:.2g}."
        )
    if not options.get("nomoments"):
        parts += _moments(solution, options, units)
    if periods := options.get("periods"):
        path = solution.simulate(periods, key=study.options.key).to_frame()[names]
        parts.append(ExportedTable("A simulation, in levels", path, folded=True))
    horizon = options.get("irf", 40)
    for shock in (listed(options.get("irf_shocks")) or solution.model.shocks) if horizon else ():
        if shock not in solution.model.shocks or solution.params[f"stderr {shock}"] > 0:
            table = solution.irf(shock, horizon, key=study.options.key).to_frame()[names] / units
            table = table.mask(table.abs() < 1e-12 * table.abs().max().max(), 0.0)
            exported = ExportedTable(f"Responses to {shock}", table, folded=True)
            parts += [charts.fans(table, {})._replace(title=f"Responses to {shock}"), exported]
    return parts


def _units(solution: jd.Solution, names: list[str], loglinear: bool) -> pd.Series:
    """What turns a gap in levels into one in logarithms, if that is asked for."""
    levels = pd.Series({name: solution.steady_state[name] if loglinear else 1.0 for name in names})
    if loglinear and not solution.solver.is_linear:
        raise jd.ModelError("loglinear needs order 1. Declare the variables' logarithms instead.")
    if (levels <= 0).any():
        raise jd.ModelError(f"loglinear: the steady state of {levels.idxmin()} is not positive.")
    return levels


def _moments(solution: jd.Solution, options: dict[str, Any], units: pd.Series) -> Parts:
    band, smoothing, names = options.get("bandpass_filter"), options.get("hp_filter"), units.index
    band = (6, 32) if band == 1 else band or None
    moments = solution.moments(hp_filter=smoothing or None, band_pass=band)
    note = f", HP-filtered with {smoothing:g}" if smoothing else ", band-passed" if band else ""
    sizes = pd.DataFrame({"mean": dict(moments.mean), "sd": dict(moments.variance)})
    sizes = page.without_noise(sizes.assign(sd=sizes["sd"].clip(lower=0) ** 0.5)).loc[names]
    mean, sd = sizes["mean"], sizes["sd"] / units
    table = {
        "mean": np.log(mean) if options.get("loglinear") else mean,
        "sd": sd,
        "variance": sd**2,
    }
    names = names[sd != 0]  # A constant has no correlations and no shares.
    title = f"Moments ({moments.method['variance']}{note})"
    parts: Parts = [ExportedTable(title, pd.DataFrame(table), ".5g")]
    if not options.get("nocorr"):
        parts.append(ExportedTable("Correlations", moments.correlation.loc[names, names], ".4f"))
    if lags := range(1, options.get("ar", 5) + 1):
        by_lag = pd.DataFrame({lag: dict(moments.autocorrelation(lag)) for lag in lags}).loc[names]
        parts.append(ExportedTable("Autocorrelations, by lag", by_lag, ".4f"))
    if len(solution.model.shocks) > 1 and not options.get("nodecomposition"):
        shares = 100 * moments.variance_decomposition().loc[names]
        parts.append(ExportedTable("Variance decomposition, in percent", shares, ".2f"))
    for horizon in listed(options.get("conditional_variance_decomposition")):
        shares = 100 * solution.moments().variance_decomposition(horizon).loc[names]
        parts.append(ExportedTable(f"Variance decomposition at horizon {horizon}", shares, ".2f"))
    return parts
