"""A likelihood's filtered and smoothed estimates, as users ask for them."""

from dataclasses import replace
from typing import Any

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
from jaxdsge.likelihood.smoothing.decomposition import Decomposition, decompose
from jaxdsge.likelihood.smoothing.estimates import Estimates, Marginals, in_data_units
from jaxdsge.model.calibration import Params

_KEPT_GIGABYTES = 4
_PATHS = 1_000


def filtered(likelihood: LikelihoodFunction, params: Params | None, key: Key) -> Estimates:
    kernel = replace(likelihood.kernel, filter=likelihood.filter.sequential)
    _require_room(likelihood, kernel.filter.kept_bytes(likelihood.state_size, smoothing=False))
    evaluation, solved, distributions = states.filter_states(
        kernel, likelihood.parameter_vector(params), likelihood.inputs(key)
    )
    likelihood.require_success(evaluation)
    marginals = _in_data_units(likelihood, solved, _variables(likelihood, solved, distributions))
    return Estimates(kernel.source.variable_names, marginals, likelihood.data.index)


def smoothed(
    likelihood: LikelihoodFunction,
    params: Params | None,
    key: Key,
    lag: int | None,
    method: str | None = None,
    paths: int | None = None,
) -> Estimates:
    if method not in (None, "backward"):
        raise Error(f"method must be 'backward', or be left out, and not be {method!r}.")
    if (lag if method else paths) is not None:
        raise Error("paths goes with method='backward', and lag goes without it.")
    solved, result, diagnostics = (
        _backward(likelihood, params, key, _PATHS if paths is None else paths)
        if method
        else _smooth(likelihood, params, key, lag)
    )
    variables = _in_data_units(likelihood, solved, _variables(likelihood, solved, result.states))
    marginals, source = (
        variables.beside(states.marginals_of(result.shocks)),
        likelihood.kernel.source,
    )
    names = source.variable_names + source.shock_names
    return Estimates(names, marginals, likelihood.data.index, diagnostics)


def shock_decomposition(
    likelihood: LikelihoodFunction, params: Params | None, key: Key
) -> Decomposition:
    solved, result, _ = _smooth(likelihood, params, key, None)
    source = likelihood.kernel.source
    means = (
        _variables(likelihood, solved, result.states).mean,
        states.marginals_of(result.shocks).mean,
    )
    table = pd.DataFrame(
        np.hstack(means), likelihood.data.index, source.variable_names + source.shock_names
    )
    return decompose(
        source,
        solved,
        likelihood.problem.shared,
        table,
        result.initial,
        likelihood.model.observables,
    )


def _smooth(
    likelihood: LikelihoodFunction, params: Params | None, key: Key, lag: int | None
) -> tuple[Any, Smoothed, pd.DataFrame | None]:
    check_lag(lag, likelihood.filter)
    if lag is not None and likelihood.filter.sequential != likelihood.filter:
        likelihood = likelihood.with_methods(filter=likelihood.filter.sequential)
    filter, index = likelihood.filter, likelihood.data.index
    _require_room(likelihood, filter.kept_bytes(likelihood.state_size, smoothing=True))
    evaluation, solved, unfinished = states.smooth_states(
        likelihood.kernel, likelihood.parameter_vector(params), likelihood.inputs(key)
    )
    likelihood.require_success(evaluation)
    result = filter.finish_smoothing(unfinished, lag)
    if result.lag is None:
        return solved, result, None
    warn_about_lags(result, lag, filter, lambda period: filter_checks.date(index, period))
    return solved, result, pd.DataFrame({"lag": result.lag, "ess": result.ess}, index)


def _backward(
    likelihood: LikelihoodFunction, params: Params | None, key: Key, paths: int
) -> tuple[Any, Smoothed, None]:
    require_count("paths", paths, 2)
    if not likelihood.is_random:
        raise Error("Backward simulation needs a particle filter, such as jd.SmolyakParticle().")
    kernel = replace(likelihood.kernel, filter=likelihood.filter.sequential)
    _require_room(likelihood, kernel.filter.kept_bytes(likelihood.state_size, smoothing=True))
    evaluation, solved, (result, has_density) = states.backward_states(
        kernel, likelihood.parameter_vector(params), likelihood.inputs(key), paths
    )
    likelihood.require_success(evaluation)
    if not has_density:
        raise Error(NO_DENSITY)
    return solved, result, None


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
