"""Paths beyond the data, drawn from the filter's last belief."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.errors import warn
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.evaluation import Evaluation, Inputs, LikelihoodKernel
from jaxdsge.likelihood.smoothing.estimates import Estimates, of_draws
from jaxdsge.numerics.probability.distributions import from_normal

_AHEAD = "periods ahead"
_SHORTEST_HISTORY = 20  # periods of data shown before the fan


@dataclass(frozen=True)
class ForecastKernel:
    likelihood: LikelihoodKernel
    periods: int
    pairs: int  # Draws come in opposite pairs, which makes a linear model's mean exact.
    with_errors: tuple[int, ...]  # the observables' places among the variables, or none

    def __call__(self, row: Array, inputs: Inputs) -> tuple[Evaluation, Array]:
        """Periods x draws x variables. The row ends in a stream, whatever the filter."""
        run = self.likelihood.run(row if self.likelihood.filter.is_random else row[:-1], inputs)
        transition, measurement = run.space.transition, run.space.measurement
        key = jax.random.wrap_key_data(inputs.key)
        key = jax.random.fold_in(jax.random.split(key)[1], row[-1].astype(jnp.uint32))
        for_start, for_periods = jax.random.split(key)

        def step(states: Array, period: Array) -> tuple[Array, Array]:
            for_shocks, for_errors = jax.random.split(jax.random.fold_in(for_periods, period))
            states = jax.vmap(transition.function)(states, self._noise(transition, for_shocks))
            values = jax.vmap(lambda s: self.likelihood.source.variables(run.solved, s))(states)
            if self.with_errors:
                noisy = jax.vmap(measurement.function)(states, self._noise(measurement, for_errors))
                errors = noisy - jax.vmap(measurement.without_noise)(states)
                values = values.at[:, np.array(self.with_errors)].add(errors)
            return states, values

        start = self._start(run.filtered.last, for_start)
        return run.evaluation, lax.scan(step, start, jnp.arange(self.periods))[1]

    def _normals(self, key: Array, width: int) -> Array:
        half = jax.random.normal(key, (self.pairs, width))
        return jnp.concatenate([half, -half])

    def _noise(self, channel: StochasticEquation, key: Array) -> Array:
        normals = self._normals(key, channel.factor.shape[1])
        return from_normal(channel.distributions, normals) @ channel.factor.T

    def _start(self, last: Mixtures | Array, key: Array) -> Array:
        for_choice, for_normals = jax.random.split(key)
        if not isinstance(last, Mixtures):
            return last[evenly(jnp.ones(len(last)), 2 * self.pairs, jax.random.uniform(for_choice))]
        chosen = jnp.tile(evenly(last.weights, self.pairs, jax.random.uniform(for_choice)), 2)
        normals = self._normals(for_normals, last.means.shape[1])
        return last.means[chosen] + jnp.einsum("dij,dj->di", last.factors[chosen], normals)


def forecast_of(
    paths: np.ndarray, names: tuple[str, ...], data: pd.DataFrame, show_data: bool
) -> Estimates:
    """`paths` is periods x draws x variables."""
    defined = np.isfinite(paths).all(axis=(0, 2))
    if not defined.all():
        warn(
            f"{np.sum(~defined):,} of {len(defined):,} forecast paths exploded or left the states "
            "at which the equations are defined. They are left out, which narrows the bands."
        )
    paths = paths[:, defined] if defined.any() else paths
    history = data.iloc[-max(_SHORTEST_HISTORY, 2 * len(paths)) :] if show_data else None
    index = _later(data.index, len(paths))
    if history is not None and index.name == _AHEAD:
        history = history.set_axis(range(1 - len(history), 1))
    return Estimates(names, of_draws(list(paths)), index, history=history)


def _later(index: pd.Index, periods: int) -> pd.Index:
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
