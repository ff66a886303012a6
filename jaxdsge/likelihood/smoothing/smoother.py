"""A likelihood's filtered and smoothed estimates, as users ask for them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key, as_key
from jaxdsge.errors import Error, require_count
from jaxdsge.filters.filter import Smoothed
from jaxdsge.filters.particle.backward_simulation import NO_DENSITY
from jaxdsge.filters.particle.genealogy import check_lag, warn_about_lags
from jaxdsge.filters.particle.recursion import ParticleFilter
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.criterion import run_key
from jaxdsge.likelihood.smoothing import states
from jaxdsge.likelihood.smoothing.estimates import Estimates, Marginals, in_data_units
from jaxdsge.likelihood.specification import Specification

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


def filtered(specification: Specification, solved: Any, key: Key) -> Estimates:
    """The variables in each period given the data up to then, in the data's units."""
    specification = specification._replace(filter=specification.filter.sequential)
    _require_room(specification, smoothing=False)
    criterion = specification.criterion()
    evaluation, distributions = states.filter_states(criterion, solved, run_key(criterion, key))
    filter_checks.require_success(specification, evaluation)
    variables = _variables(specification, solved, distributions)
    names, index = specification.source.variable_names, specification.sample.data.index
    return Estimates(names, _in_data_units(specification, solved, variables), index)


def last_state(specification: Specification, solved: Any, key: Key, run: int = 0) -> Any:
    """The distribution of the last row's state, from which a forecast starts."""
    criterion = specification.criterion()
    evaluation, last = states.last_state(criterion, solved, run_key(criterion, key, run))
    filter_checks.require_success(specification, evaluation)
    return last


def smooth(
    specification: Specification,
    solved: Any,
    key: Key,
    lag: int | None = None,
    run: int = 0,
    pooled: int = 1,
) -> Smoothing:
    """Run the filter's smoother.

    Args:
        lag: How many later periods a particle smoother uses. By default it adapts.
        run: The number of the random filter's independent run.
        pooled: How many runs will be mixed. With several, each keeps only means and spreads.
    """
    check_lag(lag, specification.filter)
    if lag is not None:
        specification = specification._replace(filter=specification.filter.sequential)
    filter, index = specification.filter, specification.sample.data.index
    _require_room(specification, smoothing=True)
    criterion = specification.criterion()
    evaluation, unfinished, last = states.smooth_states(
        criterion, solved, run_key(criterion, key, run)
    )
    filter_checks.require_success(specification, evaluation)
    options = {"pooled": pooled} if isinstance(filter, ParticleFilter) else {}
    result, diagnostics = filter.finish_smoothing(unfinished, lag, **options), None
    if result.lag is not None:
        warn_about_lags(
            result, lag, filter, lambda period: filter_checks.date(index, period), pooled
        )
        diagnostics = pd.DataFrame({"lag": result.lag, "ess": result.ess}, index)
    return _smoothing(specification, solved, result, pooled == 1)._replace(
        last=last, diagnostics=diagnostics
    )


def marginals(specification: Specification, smoothing: Smoothing) -> Marginals:
    """The marginals of the variables, in the data's units, and then those of the shocks."""
    variables = _in_data_units(specification, smoothing.solved, smoothing.variables)
    return variables.beside(smoothing.shocks)


def estimates(specification: Specification, smoothing: Smoothing) -> Estimates:
    source, found = specification.source, marginals(specification, smoothing)
    names, index = source.variable_names + source.shock_names, specification.sample.data.index
    return Estimates(names, found, index, smoothing.diagnostics)


def smooth_backward(
    specification: Specification, solved: Any, key: Key, paths: int | None
) -> Smoothing:
    """Smooth by simulating `paths` paths backward through a particle filter's swarms."""
    paths = _PATHS if paths is None else paths
    require_count("paths", paths, 2)
    if not isinstance(specification.filter, ParticleFilter):
        raise Error("Backward simulation needs a particle filter, such as jd.SmolyakParticle().")
    specification = specification._replace(filter=specification.filter.sequential)
    _require_room(specification, smoothing=True)
    evaluation, (result, has_density) = states.backward_states(
        specification.criterion(), solved, as_key(key), paths
    )
    filter_checks.require_success(specification, evaluation)
    if not has_density:
        raise Error(NO_DENSITY)
    return _smoothing(specification, solved, result)


def _smoothing(
    specification: Specification, solved: Any, result: Smoothed, quantiles: bool = True
) -> Smoothing:
    variables = _variables(specification, solved, result.states, quantiles)
    return Smoothing(
        solved, variables, states.marginals_of(result.shocks, quantiles), result.initial
    )


def _variables(
    specification: Specification, solved: Any, distributions: Any, quantiles: bool = True
) -> Marginals:
    linear = specification.properties.linear
    return states.variable_marginals(specification.source, solved, distributions, linear, quantiles)


def _in_data_units(specification: Specification, solved: Any, marginals: Marginals) -> Marginals:
    source, sample = specification.source, specification.sample
    trends = source.trends(solved, sample.trend_origin + np.arange(len(sample.data)))
    return in_data_units(marginals, source.variable_names, sample, trends)


def _require_room(specification: Specification, smoothing: bool) -> None:
    by_period = specification.filter.kept_bytes(specification.state_size, smoothing)
    needed = by_period * len(specification.sample.data) / 2**30
    if needed > _KEPT_GIGABYTES:
        raise Error(
            f"Keeping every period's particles would take about {needed:.0f} GB, above the "
            f"limit of {_KEPT_GIGABYTES}. Use fewer, with a proposal that sees the data."
        )
