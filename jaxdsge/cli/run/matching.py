"""The command method_of_moments: GMM, simulated moments, and the matching of responses."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

import jaxdsge as jd
from jaxdsge.cli import methods
from jaxdsge.cli.output import NOT_CONVERGED
from jaxdsge.cli.run import blocks, estimating, solving
from jaxdsge.cli.run.study import Parts, Study, listed
from jaxdsge.likelihood.file_estimation import file_sample
from jaxdsge.model import priors
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report.document import ExportedTable

_WEIGHTINGS = {"OPTIMAL": "two-step", "DIAGONAL": "diagonal"}


def method_of_moments(study: Study, command: FileCommand) -> Parts:
    """Estimate by matching moments or responses, and leave the estimates for later commands."""
    options, key = command.options, study.options.key
    kind = str(options.get("mom_method", "")).upper()
    if kind not in ("GMM", "SMM", "IRF_MATCHING"):
        raise jd.ModelError("mom_method must be GMM, SMM or IRF_MATCHING.")
    if command.model.no_likelihood:
        raise jd.ModelError(command.model.no_likelihood)
    of_responses = kind == "IRF_MATCHING"
    criterion = _of_responses(study, command) if of_responses else _of_moments(study, command, kind)
    chosen = estimating.method(study, command)
    if chosen == estimating.NO_ESTIMATION:
        return estimating.without_estimating(study, command, criterion)
    # Dynare's GMM has no posterior. It takes any priors for a penalty, whether asked to or not.
    has_priors = not methods.lacks_priors(command.model)
    if of_responses and has_priors and chosen in methods.SAMPLERS:
        result: Any = jd.sample(criterion, draws=study.options.draws, key=key)
    elif has_priors and chosen != "ml":
        result = jd.find_mode(criterion, key=key)
    else:
        result = jd.maximize(criterion, key=key)
    study.status = max(study.status, 0 if result.converged else NOT_CONVERGED)
    estimating.keep_estimates(study, result)
    return [
        ExportedTable("Estimates", result.summary(), ".5g"),
        repr(result).partition("\n\n")[2],
        ExportedTable("Moments", result.likelihood.moments(study.results).to_frame(), ".5g"),
    ]


def _of_moments(study: Study, command: FileCommand, kind: str) -> Any:
    """The GMM or SMM criterion that the command asks for, with any priors as penalties."""
    model, options = command.model, command.options
    moments = blocks.matched_moments(command, bool(options.get("prefilter")))
    last = (listed(command.written.get("weighting_matrix")) or ["OPTIMAL"])[-1].upper()
    weighting = np.eye(len(moments)) if last == "IDENTITY_MATRIX" else _WEIGHTINGS.get(last)
    if weighting is None:
        raise jd.ModelError("A weighting matrix from a file is not supported. Use jd.GMM.")
    data = file_sample(model, None).data
    settings = {"weighting": weighting, "hac_lags": options.get("bartlett_kernel_lag", 20)}
    settings["params"] = estimating.fixed_params(study, command)
    # Dynare weighs the moments of one period, where our weights are for their mean.
    precision = 1.0 if last == "IDENTITY_MATRIX" else len(data)
    if kind == "SMM":
        settings["replications"] = count = options.get("simulation_multiple", 7)
        settings |= {"key": study.options.key, "burn_in": options.get("burnin", 500)}
        precision /= 1.0 if last == "IDENTITY_MATRIX" else 1 + 1 / count
    if options.get("penalized_estimator") or not methods.lacks_priors(model):
        scale = math.sqrt(options.get("weighting_matrix_scaling_factor", 1) / precision)
        model = replace(model, priors={n: _penalty(n, p, scale) for n, p in model.priors.items()})
    method: Any = jd.SimulatedMoments if kind == "SMM" else jd.GMM
    return method(model, data, moments, study.solver(command, options["order"]), **settings)


def _penalty(name: str, prior: priors.PriorDistribution, scale: float) -> priors.PriorDistribution:
    """The prior's mean as one more moment, which is weighted by the prior's precision."""
    if math.isnan(prior.mean):
        raise jd.ModelError(f"A penalized estimator needs a prior for {name} too.")
    normal = priors.Normal(prior.mean, scale * prior.sd) if math.isfinite(prior.sd) else None
    return priors.Bounded(normal, *prior.support)


def _of_responses(study: Study, command: FileCommand) -> jd.ImpulseMatching:
    """The criterion that matches the file's matched_irfs."""
    options, (values, weights) = command.options, blocks.matched_responses(command)
    if str(options.get("simulation_method", "stoch_simul")).lower() != "stoch_simul":
        raise jd.ModelError("simulation_method must be STOCH_SIMUL.")
    if not (len(weights) and np.linalg.eigvalsh(weights).min() > 0):
        raise jd.ModelError("The weights of the matched responses must be positive definite.")
    responses: dict[str, dict[str, np.ndarray]] = {}
    for (shock, name, period), value in values.items():
        longest = max(period for *pair, period in values if pair == [shock, name])
        column = responses.setdefault(shock, {}).setdefault(name, np.full(longest, np.nan))
        column[period - 1] = value
    size = solving.relative_size(command)
    return jd.ImpulseMatching(
        command.model,
        responses,
        study.solver(command, options["order"]),
        covariance=np.linalg.inv(weights),
        weighting=weights,
        size=None if size is None else dict.fromkeys(responses, size),
        params=estimating.fixed_params(study, command),
        key=study.options.key,
    )
