"""Paths beyond the data, drawn from the filter's last belief."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.backend.keys import Key
from jaxdsge.errors import require_count, require_flag, warn
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.evaluation import Evaluation
from jaxdsge.likelihood.function import LikelihoodFunction
from jaxdsge.likelihood.kernel import Inputs, LikelihoodKernel
from jaxdsge.likelihood.smoothing.estimates import Estimates, in_data_units, of_draws
from jaxdsge.numerics.probability.distributions import from_normal

_AHEAD = "periods ahead"
_SHORTEST_HISTORY = 20  # periods of data shown before the fan


@dataclass(frozen=True)
class ForecastKernel:
    likelihood: LikelihoodKernel
    periods: int
    pairs: int  # Draws come in opposite pairs, which makes a linear model's mean exact.
    observed: tuple[int, ...]  # the observables' places among the variables
    with_errors: bool

    def __call__(self, theta: Array, inputs: Inputs, stream: Any = 0) -> tuple[Evaluation, Array]:
        """Periods x draws x variables."""
        run, observed = self.likelihood.run(theta, inputs, stream), np.array(self.observed)
        transition, measurement = run.space.transition, run.space.measurement
        key = jax.random.wrap_key_data(inputs.key)
        key = jax.random.fold_in(jax.random.split(key)[1], stream)
        for_start, for_periods = jax.random.split(key)

        def step(states: Array, period: Array) -> tuple[Array, Array]:
            for_shocks, for_errors = jax.random.split(jax.random.fold_in(for_periods, period))
            states = jax.vmap(transition.function)(states, self._noise(transition, for_shocks))
            values = jax.vmap(lambda s: self.likelihood.source.variables(run.solved, s))(states)
            if self.with_errors:
                noisy = jax.vmap(measurement.function)(states, self._noise(measurement, for_errors))
                errors = noisy - jax.vmap(measurement.without_noise)(states)
                values = values.at[:, observed].add(errors)
            return states, values

        start = self._start(run.filtered.last, for_start)
        paths = lax.scan(step, start, jnp.arange(self.periods))[1]
        rows = len(inputs.observations) + np.arange(self.periods)
        if (trends := self.likelihood.trends(run.solved, inputs, rows)) is not None:
            paths = paths.at[:, :, observed].add(trends[:, None])
        return run.evaluation, paths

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


_compiled = jax.jit(ForecastKernel.__call__, static_argnums=0)


def at(
    likelihood: LikelihoodFunction,
    theta: Array,
    periods: int,
    draws: int,
    key: Key,
    errors: bool | None,
) -> Estimates:
    """From `draws` paths at one parameter vector."""
    kernel = _kernel(likelihood, periods, draws, errors)
    evaluation, paths = _compiled(kernel, theta, likelihood.inputs(key, always=True))
    likelihood.require_success(evaluation)
    return _estimates(likelihood, np.asarray(paths))


def across(
    likelihood: LikelihoodFunction,
    vectors: np.ndarray,
    periods: int,
    draws: int,
    key: Key,
    errors: bool | None,
) -> Estimates:
    """From `draws` paths at each row of parameters."""
    kernel = _kernel(likelihood, periods, draws, errors)
    runner = likelihood.batch_runner(kernel, likelihood.inputs(key, always=True), len(vectors))
    evaluation, paths = runner(vectors, np.arange(len(vectors)))
    paths[~np.isfinite(evaluation.value)] = np.nan
    return _estimates(likelihood, np.concatenate(paths, axis=1))


def _kernel(
    likelihood: LikelihoodFunction, periods: int, draws: int, errors: bool | None
) -> ForecastKernel:
    require_count("periods", periods, 1)
    require_count("draws", draws, 2)
    errors = not likelihood.model.structure.states_are_lags if errors is None else errors
    require_flag("measurement_errors", errors)
    kernel = likelihood.kernel
    observed = tuple(map(kernel.source.variable_names.index, likelihood.model.observables))
    return ForecastKernel(kernel, periods, -(-draws // 2), observed, bool(errors))


def _estimates(likelihood: LikelihoodFunction, paths: np.ndarray) -> Estimates:
    """`paths` is periods x draws x variables."""
    sample, names = likelihood.problem.sample, likelihood.kernel.source.variable_names
    defined = np.isfinite(paths).all(axis=(0, 2))
    if not defined.all():
        warn(
            f"{np.sum(~defined):,} of {len(defined):,} forecast paths exploded or left the states "
            "at which the equations are defined. They are left out, which narrows the bands."
        )
    paths = paths[:, defined] if defined.any() else paths
    history = sample.original.iloc[-max(_SHORTEST_HISTORY, 2 * len(paths)) :]
    index = _later(history.index, len(paths))
    if index.name == _AHEAD:
        history = history.set_axis(range(1 - len(history), 1))
    marginals = in_data_units(of_draws(list(paths)), names, sample)
    return Estimates(names, marginals, index, history=history)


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
