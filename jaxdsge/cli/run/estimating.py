"""The commands estimation and identification. Each returns its parts of the report."""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import pandas as pd

import jaxdsge as jd
from jaxdsge.backend.system.disk import unused_path
from jaxdsge.cli import estimate, methods
from jaxdsge.cli.output import INTERRUPTED
from jaxdsge.cli.run import forecasting, smoothing
from jaxdsge.cli.run.study import Parts, Study, Values, shown_variables
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.posterior import sections
from jaxdsge.posterior.predictive.across_draws import AcrossDraws
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.readers.dynare.script.runner import SAMPLE_LENGTH
from jaxdsge.report.document import ExportedTable

NO_ESTIMATION = "none"
_PATHS = 4_000  # of a forecast at one parameter vector


def fixed_params(study: Study, command: FileCommand) -> dict[str, float]:
    """The values of --set, but for parameters that are estimated."""
    canonical = command.model.calibration.canonical_name
    return {n: x for n, x in study.options.set if canonical(n) not in command.model.estimated}


def method(study: Study, command: FileCommand) -> str:
    """What the file asks for, as a value of --method, unless the command line asks otherwise."""
    flags, options, model = study.options, command.options, command.model
    sampler = str(options.get("posterior_sampling_method", "random_walk")).lower()
    needs_no_mode = "random_walk" not in sampler or options.get("mh_posterior_mode_estimation")
    if not model.estimated and options.get("mode_compute") == 0:
        return NO_ESTIMATION
    if flags.method or flags.draws or flags.chains or flags.burn_in is not None:
        return methods.method(flags, model)
    draws = options.get("mh_replic", 1) or options.get("load_mh_file") or "smc" in sampler
    samples = draws and not methods.lacks_priors(model)
    if options.get("mode_compute") != 0:
        return "ml" if methods.lacks_priors(model) else "mixture" if samples else "mode"
    # Without a mode, Dynare starts no random walk on a linear solution.
    starts = needs_no_mode or model.file_options.mode_file or options["order"] > 1
    return "mixture" if samples and starts else NO_ESTIMATION


def keep_estimates(study: Study, result: Any) -> None:
    """Leave the estimates for later commands: as in Dynare, the posterior mean or else the mode."""
    if not isinstance(result, jd.Posterior):
        values = dict(result.params)
        study.keep(estimates={"posterior_mode" if result.is_mode else "mle_mode": lambda: values})
    else:

        @functools.cache
        def mode() -> Values:
            return jd.find_mode(result.likelihood, start=result.best, starts=1).params

        draws = result.draws.to_frame()
        values, median = dict(draws.mean()), dict(draws.median())
        summaries = {"posterior_mean": lambda: values, "posterior_median": lambda: median}
        study.keep(estimates=summaries | {"posterior_mode": mode})
    study.results |= values
    study.keep(solved_at=result.likelihood.parameter_values(values))


def without_estimating(study: Study, command: FileCommand, criterion: Any) -> Parts:
    """For mode_compute=0: evaluate `criterion` at the mode_file, or else at the initial values."""
    model, files = command.model, command.model.file_options
    values = {name: float(criterion.base_values[name]) for name in model.estimated}
    name = "mle_mode" if methods.lacks_priors(model) else "posterior_mode"
    if files.mode_file:
        # Dynare would have written this file anew, so that one on the disk is out of date.
        if Path(files.mode_file).stem == f"{model.name}_mode" and name in study.earlier(
            "estimates"
        ):
            values |= study.estimates[name]()
        elif files.unread_mode_file:
            raise jd.Error(f"mode_compute=0 needs {files.mode_file}, but {files.unread_mode_file}")
        study.keep(estimates={name: lambda: values})
    study.results |= values
    study.keep(solved_at=criterion.parameter_values(values))
    densities = {"log likelihood": float(criterion(values, key=study.options.key))}
    if model.estimated and not methods.lacks_priors(model):
        densities["log posterior"] = densities["log likelihood"] + float(model.log_prior(values))
    return [
        "As in Dynare, mode_compute=0 estimates nothing here. To estimate, pass --method.",
        ExportedTable("Parameters", pd.Series(values, dtype=float).to_frame("value"), ".6g"),
        ExportedTable("At these values", pd.Series(densities).to_frame("value"), ".10g"),
    ]


def estimation(study: Study, command: FileCommand) -> Parts:
    """Estimate in a subfolder, as `jaxdsge estimate` does; then smooth and forecast if asked."""
    order, chosen = command.model.file_options.estimate_order or 1, method(study, command)
    likelihood = smoothing.file_likelihood(study, command, fixed_params(study, command), order)
    likelihood.specification.warn_about_scale()
    if chosen == NO_ESTIMATION:
        parts, result = without_estimating(study, command, likelihood), None
    else:
        folder = unused_path(study.folder / command.keyword)
        options = argparse.Namespace(**vars(study.options) | {"output": folder, "method": chosen})
        if chosen in methods.SAMPLERS:  # Unless the user names a sampler, it is the default one.
            options.method = study.options.method
        names = shown_variables(command, command.model.observables)
        outcome = estimate.carry_out(likelihood, options, study.out, time.perf_counter(), names)
        study.status, result = max(study.status, outcome.status), outcome.result
        for title, section in outcome.sections.items():
            study.add_section(f"{title} (line {command.line})", section)
        if study.status == INTERRUPTED:
            return []
        keep_estimates(study, result)
        parts = [ExportedTable("Estimates", result.summary(), ".5g", folded=True)]
    parts += _smoother_and_forecast(study, command, likelihood, result)
    study.results[SAMPLE_LENGTH] = len(likelihood.data)
    return parts


def _smoother_and_forecast(
    study: Study, command: FileCommand, likelihood: jd.Likelihood, result: Any
) -> Parts:
    """Follow the options smoother and forecast: over the posterior's draws, or at the estimates."""
    options, key, parts = command.options, study.options.key, list[Any]()
    at = dict(study.results)
    is_sampled = isinstance(result, jd.Posterior)
    modelled = functools.cache(lambda: smoothing.as_modelled(likelihood))

    @functools.cache
    def across() -> AcrossDraws:
        found = result.across(sections.DRAWS, key)
        return AcrossDraws(smoothing.as_modelled(found.likelihood), found.vectors, key)

    @functools.cache
    def smoothed() -> Any:
        over_draws = is_sampled and options.get("smoother")
        return across().smoothed() if over_draws else modelled().smoothed(at, key=key)

    if result is not None or options.get("smoother"):
        smoothing.keep_smoothed(study, likelihood.model, smoothed)
    if options.get("smoother"):
        parts += smoothing.of_smoother(likelihood, smoothed(), shown_variables(command))
    if periods := options.get("forecast"):
        if is_sampled:
            paths = across().forecast(periods, None, Scenario())
        else:
            paths = modelled().forecast(periods, at, draws=_PATHS, key=key)
        parts += forecasting.after_data(command, likelihood, paths)
    return parts


def identification(study: Study, command: FileCommand) -> Parts:
    """Check identification at the parameter_set and, with prior_mc, at draws from the prior."""
    model, options, data = command.model, command.options, None
    if model.file_options.data_file is None:  # Only the data's length matters.
        data = pd.DataFrame(1.0, range(options["periods"]), model.observables)
    order = model.file_options.estimate_order or 1
    likelihood = smoothing.file_likelihood(study, command, study.params(command), order, data)
    everything = [
        n for n in model.params if n not in model.calibration.derived | model.calibration.unused
    ]
    parts: Parts = [f"For samples of {len(likelihood.data)} periods."]
    from_prior = options.get("prior_mc", 1)
    for draws in [None, from_prior] if from_prior > 1 else [None]:
        names = model.estimated or everything
        found = jd.identify(likelihood, parameters=names, draws=draws, key=study.options.key)
        parts += [ExportedTable("Identification", found.to_frame()), found.verdict]
    study.keep(solved_at=likelihood.base_values)
    return parts
