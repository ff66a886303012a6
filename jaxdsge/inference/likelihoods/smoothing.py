"""A likelihood's filtered and smoothed estimates, as users ask for them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Smoothed
from jaxdsge.filters.genealogy import check_lag, warn_about_lags
from jaxdsge.inference.likelihoods import filter_checks, states
from jaxdsge.inference.likelihoods.estimates import Estimates
from jaxdsge.model.model import Params
from jaxdsge.numerics.keys import Key

if TYPE_CHECKING:
    from jaxdsge.inference.likelihoods.likelihood import Likelihood

_KEPT_GIGABYTES = 4


def filtered(likelihood: "Likelihood", params: Params | None, key: Key) -> Estimates:
    kernel = replace(likelihood._kernel, filter=likelihood.filter._step_by_step)
    _require_room(likelihood, kernel.filter._kept_bytes(likelihood._state_size, smoothing=False))
    solved, beliefs = likelihood._checked(
        states.filter_states(kernel, likelihood._row(params), likelihood._inputs(key))
    )
    marginals = states.variable_marginals(
        kernel.source, solved, beliefs, likelihood._problem.facts.linear
    )
    return Estimates(kernel.source.variable_names, marginals, likelihood.data.index)


def smooth(
    likelihood: "Likelihood", params: Params | None, key: Key, lag: int | None
) -> tuple[Estimates, Any, Smoothed]:
    check_lag(lag, likelihood.filter)
    if lag is not None and likelihood.filter._step_by_step != likelihood.filter:
        return smooth(likelihood._with(filter=likelihood.filter._step_by_step), params, key, lag)
    _require_room(likelihood, likelihood.filter._kept_bytes(likelihood._state_size, smoothing=True))
    source, index = likelihood._kernel.source, likelihood.data.index
    solved, looked_back = likelihood._checked(
        states.look_back(likelihood._kernel, likelihood._row(params), likelihood._inputs(key))
    )
    smoothed, diagnostics = likelihood.filter._smoothed(looked_back, lag), None
    if smoothed.lag is not None:
        diagnostics = pd.DataFrame({"lag": smoothed.lag, "ess": smoothed.ess}, index)
        warn_about_lags(
            smoothed, lag, likelihood.filter, lambda period: filter_checks.date(index, period)
        )
    variables = states.variable_marginals(
        source, solved, smoothed.states, likelihood._problem.facts.linear
    )
    marginals = variables.beside(states.own_marginals(smoothed.shocks))
    names = source.variable_names + source.shock_names
    return Estimates(names, marginals, index, diagnostics), solved, smoothed


def _require_room(likelihood: "Likelihood", bytes_by_period: int) -> None:
    needed = bytes_by_period * len(likelihood.data) / 2**30
    if needed > _KEPT_GIGABYTES:
        raise Error(
            f"Keeping every period's particles would take about {needed:.0f} GB, above the "
            f"limit of {_KEPT_GIGABYTES}. Use fewer, with a proposal that sees the data."
        )
