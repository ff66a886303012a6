"""Paths beyond the data, drawn from the filter's distribution of the last state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.machine import require_memory
from jaxdsge.errors import SolveError, require_count, require_flag, warn
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.smoothing.announced import AnnouncedPath, Plan
from jaxdsge.likelihood.smoothing.conditions import (
    Conditions,
    Scenario,
    shock_sizes,
    shocks_meeting,
)
from jaxdsge.likelihood.smoothing.estimates import Estimates, in_data_units, of_draws
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.initial_state import checked_init, given_states
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource, Source
from jaxdsge.model.model import Model
from jaxdsge.numerics.probability.distributions import from_normal
from jaxdsge.solution.scenarios import starting_state
from jaxdsge.solution.solution import Solution
from jaxdsge.solvers.driver import set_up

_AHEAD = "periods ahead"
_SHORTEST_HISTORY = 20  # periods of data shown before the fan


@dataclass(frozen=True)
class ForecastKernel:
    """The pure function that simulates a forecast's paths. Its fields decide the compiled code."""

    source: Source
    periods: int
    pairs: int  # Draws come in opposite pairs, which makes a linear model's mean exact.
    observed: tuple[int, ...]  # the observables' places among the variables
    with_errors: bool
    before_data: bool = False  # The paths start from the initial state, and not from the last.

    def __call__(
        self,
        solved: Any,
        last: Mixtures | Array,
        shared: Any,
        times: Array,
        key: Array,
        stream: Any,
        conditions: Conditions | None,
    ) -> Array:
        """The paths, as periods x draws x variables. Under conditions the shocks follow these.

        Args:
            last: The distribution of the last row's state.
            times: Each period's time in the observation trends.
            stream: A number that gives each parameter vector of a posterior draws of its own.
        """
        source, observed = self.source, np.array(self.observed, int)
        space = source.build(solved, shared).space
        transition, measurement = space.transition, space.measurement
        key = jax.random.fold_in(jax.random.split(as_key(key))[1], stream)
        for_start, for_periods = jax.random.split(key)
        trends = jnp.zeros((self.periods, len(source.variable_names)))
        if (observed_trends := source.trends(solved, times)) is not None:
            trends = trends.at[:, observed].set(observed_trends)

        def transition_into(period: Array) -> StochasticEquation:
            return space.transition_into(period) if self.before_data else transition

        def variables(period: Array, state: Array) -> Array:
            return source.variables(solved, state) + trends[period]

        def controlled(period: Array, state: Array, shock: Array) -> Array:
            """The drawn shocks, with the named ones moved so that this period's conditions hold."""
            assert conditions is not None
            free, fixed = np.array(conditions.shocks), np.array(conditions.variables)
            sizes, target = shock_sizes(transition)[free], conditions.targets[period]
            active = ~jnp.isnan(target) if conditions.paired else True

            def outcome(state: Array, shock: Array) -> Callable[[Array], Array]:
                def of_values(values: Array) -> Array:
                    shocks = shock.at[free].set(active * values)
                    return variables(period, transition_into(period).function(state, shocks))[fixed]

                return of_values

            at_rest = outcome(source.typical_state(solved, space), transition.no_noise)
            met = shocks_meeting(target, outcome(state, shock), at_rest, shock[free], sizes)
            return shock.at[free].set(active * met)

        def by_surprise(period: Array, state: Array, shock: Array) -> tuple[Array, Array, Array]:
            shock = shock if conditions is None else controlled(period, state, shock)
            state = transition_into(period).function(state, shock)
            return state, variables(period, state), shock

        def step(carried: Any, period: Array) -> tuple[Any, Array]:
            for_shocks, for_errors = jax.random.split(jax.random.fold_in(for_periods, period))
            shocks = self._noise(transition, for_shocks)
            carried, exact, shocks = jax.vmap(advance, (None, 0, 0))(period, carried, shocks)
            values = exact
            if self.with_errors:
                states = carried.state if isinstance(carried, Plan) else carried
                noisy = jax.vmap(measurement.function)(states, self._noise(measurement, for_errors))
                errors = noisy - jax.vmap(measurement.without_noise)(states)
                values = values.at[:, observed].add(errors)
            if conditions is None:
                return carried, values
            binds = jnp.zeros(len(trends[0]), bool)
            binds = binds.at[np.array(conditions.variables)].set(
                ~jnp.isnan(conditions.targets[period])
            )
            return carried, jnp.hstack([jnp.where(binds, exact, values), shocks])

        first: Any = self._start(space.initial.mean[None] if self.before_data else last, for_start)
        advance: Callable = by_surprise
        if conditions is not None and conditions.announced:
            path = AnnouncedPath(source, solved, transition, conditions, trends)
            first, advance = jax.vmap(path.start)(first), path.advance
        return lax.scan(step, first, jnp.arange(self.periods))[1]

    def _normals(self, key: Array, width: int) -> Array:
        half = jax.random.normal(key, (self.pairs, width))
        return jnp.concatenate([half, -half])

    def _noise(self, equation: StochasticEquation, key: Array) -> Array:
        normals = self._normals(key, equation.factor.shape[1])
        return from_normal(equation.distributions, normals) @ equation.factor.T

    def _start(self, last: Mixtures | Array, key: Array) -> Array:
        for_choice, for_normals = jax.random.split(key)
        if not isinstance(last, Mixtures):
            return last[evenly(jnp.ones(len(last)), 2 * self.pairs, jax.random.uniform(for_choice))]
        chosen = jnp.tile(evenly(last.weights, self.pairs, jax.random.uniform(for_choice)), 2)
        normals = self._normals(for_normals, last.means.shape[1])
        return last.means[chosen] + jnp.einsum("dij,dj->di", last.factors[chosen], normals)


_paths = jit_to_suit(ForecastKernel.__call__, static_argnums=0)


class Origin(NamedTuple):
    """As much of a `Specification` as a forecast needs."""

    model: Model
    source: Source
    shared: Any
    sample: Sample


class Forecaster:
    """A checked request for a forecast, with `draws` paths from each given last state."""

    def __init__(
        self,
        origin: Specification | Origin,
        periods: int,
        draws: int,
        key: Key,
        measurement_errors: bool | None,
        scenario: Scenario,
    ):
        require_count("periods", periods, 1)
        require_count("draws", draws, 2)
        source, sample, errors = origin.source, origin.sample, measurement_errors
        errors = origin.model.structure.has_named_observables if errors is None else errors
        require_flag("measurement_errors", errors)
        self._names, self._sample = source.variable_names, sample
        require_memory(
            f"{draws:,} draws of {periods:,} periods", 32 * periods * draws * len(self._names)
        )
        observed = tuple(map(self._names.index, sample.data))
        self._kernel = ForecastKernel(
            source, periods, -(-draws // 2), observed, bool(errors), sample.data.empty
        )
        times = sample.trend_origin + len(sample.data) + np.arange(periods)
        self._inputs = origin.shared, times, jax.random.key_data(as_key(key))
        self._history = sample.original.iloc[-max(_SHORTEST_HISTORY, 2 * periods) :]
        self._dates = _later(self._history.index, periods)
        self._conditions = scenario.checked(source, sample, self._dates)
        self._names += source.shock_names if self._conditions else ()

    def paths(self, solved: Any, last: Any, stream: int = 0) -> np.ndarray:
        arguments = solved, last, *self._inputs, np.uint32(stream), self._conditions
        return np.asarray(_paths(self._kernel, *arguments))

    def estimates(
        self, paths: np.ndarray, smoothed: Callable[[], Estimates] | None = None
    ) -> Estimates:
        """Summarise `paths`, which are periods x draws x names.

        `smoothed` is called only if the result is asked for its nowcast.
        """
        paths = self._meeting_conditions(paths) if self._conditions else paths
        if lost := np.count_nonzero(~np.isfinite(paths).all(axis=(0, 2))):
            warn(
                f"{lost:,} of {paths.shape[1]:,} forecast paths exploded or left the states at "
                "which the equations are defined. They count in the tails of the bands, and the "
                "means do not exist from then on: see quantile(0.5)."
            )
            paths = _in_tails(paths)
        history, index = self._history, self._dates
        if index.name == _AHEAD:
            history = history.set_axis(range(1 - len(history), 1))
        marginals = in_data_units(of_draws(list(paths)), self._names, self._sample)
        shown = history if len(history) else None
        return Estimates(self._names, marginals, index, history=shown, smoothed=smoothed)

    def _meeting_conditions(self, paths: np.ndarray) -> np.ndarray:
        """Leave out, with a warning, the paths on which no shocks meet the conditions."""
        assert self._conditions is not None
        undefined = ~np.isfinite(paths)
        first = undefined.any(axis=2).argmax(axis=0)
        shock = len(self._kernel.source.variable_names) + self._conditions.shocks[0]
        binds = np.isfinite(self._conditions.targets).any(axis=1)
        binds[: self._conditions.announced] = True
        unmet = undefined[first, np.arange(len(first)), shock] & binds[first]
        if unmet.all():
            raise SolveError(
                f"No values of the named shocks meet the conditions in period {first.max() + 1}. "
                "Each variable must move with them in the very period in which they hit, and its "
                "path must be one that the model allows."
            )
        if unmet.any():
            warn(
                f"{unmet.sum():,} of {len(unmet):,} forecast paths could not meet the conditions, "
                "and are left out."
            )
        return paths[:, ~unmet]


def _in_tails(paths: np.ndarray) -> np.ndarray:
    """Replace each NaN by an infinity, on the side of the median where its path was last seen."""
    paths, unseen = paths.copy(), np.arange(paths.shape[1])[:, None] % 2 == 0
    above = np.broadcast_to(unseen, paths.shape[1:])
    for values in paths:
        missing = np.isnan(values)
        values[missing] = np.where(above, np.inf, -np.inf)[missing]
        median = np.sort(values, axis=0)[len(values) // 2]
        above = np.where(missing | (values == median), above, values > median)
    return paths


def without_data(
    solution: Solution,
    start: str,
    periods: int,
    draws: int,
    key: Key,
    scenario: Scenario,
) -> Estimates:
    """A forecast from `start`, which is "histval" or "steady_state".

    The paths are logarithms only under the file's option loglinear.
    """
    model, solver = solution.model, solution.solver
    states = given_states(model.structure)
    lags = starting_state(model, solver, solution.dynamics, start, key)[: len(states)]
    kind, given = checked_init((lags, np.zeros((len(states),) * 2)), states)
    source = ModelSource(
        model.structure, solver, kind, Observation(), solver.shock_distributions(model)
    )
    shared = ModelInputs(set_up(model, solver, model.calibration.vector(solution.params)), given)
    in_logs = frozenset() if model.file_options.loglinear else model.structure.logged
    sample = Sample(pd.DataFrame(index=pd.Index([], object)), in_logs=in_logs)
    origin = Origin(model, source, shared, sample)
    forecaster = Forecaster(origin, periods, draws, key, False, scenario)
    return forecaster.estimates(forecaster.paths(solution.dynamics, None))


def _later(index: pd.Index, periods: int) -> pd.Index:
    """The labels of the periods after `index`; or 1, 2, ... if its own have no regular step."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=periods, name=index.name)
    frequency = isinstance(index, pd.DatetimeIndex) and len(index) > 2 and pd.infer_freq(index)
    if frequency:
        return pd.date_range(index[-1], periods=periods + 1, freq=frequency, name=index.name)[1:]
    if pd.api.types.is_numeric_dtype(index):
        steps = np.diff(index) if len(index) > 1 else np.ones(1, dtype=int)
        if np.allclose(steps, steps[-1], rtol=0.05):
            step = steps[-1] if pd.api.types.is_integer_dtype(index) else steps.mean()
            return pd.Index(index[-1] + step * np.arange(1, periods + 1), name=index.name)
    return pd.RangeIndex(1, periods + 1, name=_AHEAD)
