"""A likelihood's filtered and smoothed estimates, as users ask for them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error
from jaxdsge.filters.filter import Smoothed
from jaxdsge.filters.particle.genealogy import check_lag, warn_about_lags
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.smoothing import states
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.model.calibration import Params

if TYPE_CHECKING:
    from jaxdsge.likelihood.likelihood import Likelihood

_KEPT_GIGABYTES = 4


def filtered(likelihood: "Likelihood", params: Params | None, key: Key) -> Estimates:
    kernel = replace(likelihood.kernel, filter=likelihood.filter.sequential)
    _require_room(likelihood, kernel.filter.kept_bytes(likelihood.state_size, smoothing=False))
    solved, beliefs = likelihood.require_success(
        states.filter_states(kernel, likelihood.row(params), likelihood.inputs(key))
    )
    marginals = states.variable_marginals(
        kernel.source, solved, beliefs, likelihood.problem.facts.linear
    )
    return Estimates(kernel.source.variable_names, marginals, likelihood.data.index)


def smooth(
    likelihood: "Likelihood", params: Params | None, key: Key, lag: int | None
) -> tuple[Estimates, Any, Smoothed]:
    check_lag(lag, likelihood.filter)
    if lag is not None and likelihood.filter.sequential != likelihood.filter:
        return smooth(
            likelihood.with_methods(filter=likelihood.filter.sequential), params, key, lag
        )
    _require_room(likelihood, likelihood.filter.kept_bytes(likelihood.state_size, smoothing=True))
    source, index = likelihood.kernel.source, likelihood.data.index
    solved, looked_back = likelihood.require_success(
        states.look_back(likelihood.kernel, likelihood.row(params), likelihood.inputs(key))
    )
    smoothed, diagnostics = likelihood.filter.finish_smoothing(looked_back, lag), None
    if smoothed.lag is not None:
        diagnostics = pd.DataFrame({"lag": smoothed.lag, "ess": smoothed.ess}, index)
        warn_about_lags(
            smoothed, lag, likelihood.filter, lambda period: filter_checks.date(index, period)
        )
    variables = states.variable_marginals(
        source, solved, smoothed.states, likelihood.problem.facts.linear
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
