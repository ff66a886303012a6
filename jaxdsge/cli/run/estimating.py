"""The commands that estimate, smooth, forecast or identify. Each gives its part of the report."""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge.backend.system.disk import unused_path
from jaxdsge.cli import estimate, methods
from jaxdsge.cli.output import NOT_CONVERGED
from jaxdsge.cli.run import blocks
from jaxdsge.cli.run.study import Study, listed, shown_variables
from jaxdsge.likelihood.file_estimation import file_sample, of_file
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.forecast import without_data
from jaxdsge.posterior import sections
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report.document import ExportedTable

Parts = list[Any]
_PERIODS_WITHOUT_DATA = 300
_WEIGHTINGS = {"OPTIMAL": "two-step", "DIAGONAL": "diagonal"}


def _likelihood(study: Study, command: FileCommand, data: Any = None) -> jd.Likelihood:
    model, filter = command.model, methods.filter(study.options)
    order = model.file_options.estimate_order if command.keyword == "estimation" else 1
    params = dict(study.options.set) if command.keyword == "estimation" else study.params(command)
    if command.keyword == "estimation":  # The estimates of an earlier one are its calibration.
        params = {n: x for n, x in study.params(command).items() if n not in model.estimated}
    specification = of_file(model, data, study.solver(command, order or 1), filter, None, params)
    return jd.Likelihood.of(specification)


def estimation(study: Study, command: FileCommand) -> Parts:
    likelihood, folder = _likelihood(study, command), unused_path(study.folder / command.keyword)
    likelihood.specification.warn_about_scale()
    options = argparse.Namespace(**vars(study.options) | {"output": folder})
    names = shown_variables(command, command.model.observables)
    outcome = estimate.carry_out(likelihood, options, study.out, time.perf_counter(), names)
    study.result, study.status = outcome.result, max(study.status, outcome.status)
    study.sections |= {
        f"{title} (line {command.line})": parts for title, parts in outcome.sections.items()
    }
    return []


def method_of_moments(study: Study, command: FileCommand) -> Parts:
    model, options = command.model, command.options
    moments = blocks.matched_moments(command, bool(options.get("prefilter")))
    last = (listed(command.written.get("weighting_matrix")) or ["OPTIMAL"])[-1].upper()
    weighting = np.eye(len(moments)) if last == "IDENTITY_MATRIX" else _WEIGHTINGS.get(last)
    if weighting is None:
        raise jd.ModelError("A weighting matrix from a file is not supported. Use jd.GMM.")
    settings = {"weighting": weighting, "hac_lags": options.get("bartlett_kernel_lag", 20)}
    settings["params"] = {
        n: x for n, x in study.params(command).items() if n not in model.estimated
    }
    method: Any = jd.GMM
    if str(options.get("mom_method")).upper() == "SMM":
        method = jd.SimulatedMoments
        settings |= {
            "replications": options.get("simulation_multiple", 7),
            "key": study.options.key,
        }
        settings["burn_in"] = options.get("burnin", 500)
    solver = study.solver(command, int(command.written.get("order", 1)))
    criterion = method(model, file_sample(model, None).data, moments, solver, **settings)
    verb: Any = jd.find_mode if options.get("penalized_estimator") else jd.maximize
    fit = study.result = verb(criterion, key=study.options.key)
    study.status = max(study.status, 0 if fit.converged else NOT_CONVERGED)
    return [
        ExportedTable("Estimates", fit.summary(), ".5g"),
        repr(fit).partition("\n\n")[2],
        ExportedTable("Moments", fit.moments.to_frame(), ".5g"),
    ]


def calib_smoother(study: Study, command: FileCommand) -> Parts:
    smoothed = _likelihood(study, command).smoothed(key=study.options.key)
    return [
        *sections.of_paths("Smoothed shocks", smoothed, command.model.shocks),
        *sections.of_paths("Smoothed variables", smoothed, shown_variables(command)),
    ]


def shock_decomposition(study: Study, command: FileCommand) -> Parts:
    likelihood, groups = _likelihood(study, command), blocks.shock_groups(command)
    decomposition = likelihood.shock_decomposition(key=study.options.key, groups=groups)
    return sections.of_decomposition(decomposition, shown_variables(command))


def forecast(study: Study, command: FileCommand) -> Parts:
    return _forecast(study, command, 5, Scenario(), from_data=False)


def conditional_forecast(study: Study, command: FileCommand) -> Parts:
    shocks = listed(command.written.get("controlled_varexo"))
    scenario = Scenario(blocks.conditional_paths(command), shocks)
    from_data = study.result is not None and command.options.get("parameter_set") != "calibration"
    return _forecast(study, command, 40, scenario, from_data)


def _forecast(
    study: Study, command: FileCommand, periods: int, scenario: Scenario, from_data: bool
) -> Parts:
    # Only the command's own periods: those that carry over are a simulation's.
    periods = command.options["periods"] if "periods" in command.written else periods
    draws, key = command.options.get("replic", 5_000), study.options.key
    if command.options.get("loglinear") and not from_data:
        raise jd.ModelError("A forecast without data is in levels: leave out loglinear.")
    if from_data:
        options = {"draws": draws, "key": key, **scenario._asdict()}
        paths, start = _likelihood(study, command).forecast(periods, **options), "the data's end"
    else:
        lags = blocks.history(command)
        paths = without_data(study.solution(command), lags, periods, draws, key, scenario)
        start = "histval" if lags else "the steady state"
    names = [*shown_variables(command), *(scenario.shocks or ())]
    return [f"From {start}.", *sections.of_paths("Forecasts", paths, names, folded=False)]


def identification(study: Study, command: FileCommand) -> Parts:
    model, options, data = command.model, command.options, None
    if model.file_options.data_file is None:  # Only the data's length matters.
        data = pd.DataFrame(1.0, range(_PERIODS_WITHOUT_DATA), model.observables)
    if model.estimated and not methods.lacks_priors(model) and study.result is None:
        options.setdefault("parameter_set", "prior_mean")
    likelihood = _likelihood(study, command, data)
    everything = [
        n for n in model.params if n not in model.calibration.derived | model.calibration.unused
    ]
    parts: Parts = [f"For samples of {len(likelihood.data)} periods."]
    from_prior = options.get("prior_mc", 1)
    for draws in [None, from_prior] if from_prior > 1 else [None]:
        names = model.estimated or everything
        found = jd.identify(likelihood, parameters=names, draws=draws, key=study.options.key)
        parts += [ExportedTable("Identification", found.to_frame()), found.verdict]
    return parts
