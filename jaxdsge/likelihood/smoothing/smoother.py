"""A likelihood's filtered and smoothed estimates, as users ask for them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error, require_count
from jaxdsge.filters.filter import Smoothed
from jaxdsge.filters.particle.backward_simulation import NO_DENSITY
from jaxdsge.filters.particle.genealogy import check_lag, warn_about_lags
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.function import LikelihoodFunction
from jaxdsge.likelihood.smoothing import states
from jaxdsge.likelihood.smoothing.estimates import Estimates, Marginals, in_data_units

_KEPT_GIGABYTES = 4
_PATHS = 1_000


class Smoothing(NamedTuple):
    """What the data say at one parameter vector. Observables are in the filter's units."""

    solved: Any
    variables: Marginals
    shocks: Marginals
    initial: Any  # the mean of the state before the first row
    last: Any = None  # the distribution of the last row's state
    diagnostics: pd.DataFrame | None = None


def filtered(likelihood: LikelihoodFunction, solved: Any, key: Key) -> Estimates:
    kernel = replace(likelihood.kernel, filter=likelihood.filter.sequential)
    _require_room(likelihood, kernel.filter.kept_bytes(likelihood.state_size, smoothing=False))
    evaluation, distributions = states.filter_states(kernel, solved, likelihood.inputs(key))
    likelihood.require_success(evaluation)
    marginals = _in_data_units(likelihood, solved, _variables(likelihood, solved, distributions))
    return Estimates(kernel.source.variable_names, marginals, likelihood.data.index)


def smooth(
    likelihood: LikelihoodFunction, solved: Any, key: Key, lag: int | None = None, stream: int = 0
) -> Smoothing:
    check_lag(lag, likelihood.filter)
    if lag is not None and likelihood.filter.sequential != likelihood.filter:
        likelihood = likelihood.with_methods(filter=likelihood.filter.sequential)
    filter, index = likelihood.filter, likelihood.data.index
    _require_room(likelihood, filter.kept_bytes(likelihood.state_size, smoothing=True))
    evaluation, unfinished, last = states.smooth_states(
        likelihood.kernel, solved, likelihood.inputs(key), np.uint32(stream)
    )
    likelihood.require_success(evaluation)
    result, diagnostics = filter.finish_smoothing(unfinished, lag), None
    if result.lag is not None:
        warn_about_lags(result, lag, filter, lambda period: filter_checks.date(index, period))
        diagnostics = pd.DataFrame({"lag": result.lag, "ess": result.ess}, index)
    return _smoothing(likelihood, solved, result)._replace(last=last, diagnostics=diagnostics)


def marginals(likelihood: LikelihoodFunction, smoothing: Smoothing) -> Marginals:
    """Of the variables, in the data's units, and then of the shocks."""
    return _in_data_units(likelihood, smoothing.solved, smoothing.variables).beside(
        smoothing.shocks
    )


def estimates(likelihood: LikelihoodFunction, smoothing: Smoothing) -> Estimates:
    source = likelihood.kernel.source
    names, found = source.variable_names + source.shock_names, marginals(likelihood, smoothing)
    return Estimates(names, found, likelihood.data.index, smoothing.diagnostics)


def smooth_backward(
    likelihood: LikelihoodFunction, solved: Any, key: Key, paths: int | None
) -> Smoothing:
    paths = _PATHS if paths is None else paths
    require_count("paths", paths, 2)
    if not likelihood.is_random:
        raise Error("Backward simulation needs a particle filter, such as jd.SmolyakParticle().")
    kernel = replace(likelihood.kernel, filter=likelihood.filter.sequential)
    _require_room(likelihood, kernel.filter.kept_bytes(likelihood.state_size, smoothing=True))
    inputs = likelihood.inputs(key)
    evaluation, (result, has_density) = states.backward_states(kernel, solved, inputs, paths)
    likelihood.require_success(evaluation)
    if not has_density:
        raise Error(NO_DENSITY)
    return _smoothing(likelihood, solved, result)


def _smoothing(likelihood: LikelihoodFunction, solved: Any, result: Smoothed) -> Smoothing:
    variables = _variables(likelihood, solved, result.states)
    return Smoothing(solved, variables, states.marginals_of(result.shocks), result.initial)


def _variables(likelihood: LikelihoodFunction, solved: Any, distributions: Any) -> Marginals:
    linear = likelihood.problem.properties.linear
    return states.variable_marginals(likelihood.kernel.source, solved, distributions, linear)


def _in_data_units(likelihood: LikelihoodFunction, solved: Any, marginals: Marginals) -> Marginals:
    kernel, rows = likelihood.kernel, np.arange(len(likelihood.data))
    trends = kernel.trends(solved, likelihood.inputs(), rows)
    return in_data_units(marginals, kernel.source.variable_names, likelihood.problem.sample, trends)


def _require_room(likelihood: LikelihoodFunction, bytes_by_period: int) -> None:
    needed = bytes_by_period * len(likelihood.data) / 2**30
    if needed > _KEPT_GIGABYTES:
        raise Error(
            f"Keeping every period's particles would take about {needed:.0f} GB, above the "
            f"limit of {_KEPT_GIGABYTES}. Use fewer, with a proposal that sees the data."
        )
