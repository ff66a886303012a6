"""Forecasts of the observables from every row of the data, after one run of the filter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.keys import Key, as_key
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.gaussian.linear.system import with_states
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.criterion import Evaluation, run_key
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.smoothing.forecast import ForecastKernel
from jaxdsge.likelihood.specification import Specification
from jaxdsge.numerics.probability.gaussian import Gaussian

_PAIRS = 200  # of simulated paths from each origin


class PredictiveMoments:
    """The means and variances of y_(t+h) given y_1, ..., y_t, measurement errors included.

    They are exact under the Kalman filter, and otherwise simulated. As in any forecast, future
    shocks and errors have their usual sizes.
    """

    def __init__(self, specification: Specification, origins: np.ndarray, periods: int, key: Key):
        self._specification = specification._replace(filter=specification.filter.sequential)
        self._criterion, self._origins, self._key = self._specification.criterion(), origins, key
        source = specification.source
        observed = tuple(map(source.variable_names.index, specification.sample.data))
        self._kernel = ForecastKernel(source, periods, _PAIRS, observed, with_errors=True)

    def __call__(self, stream: int, solved: Any) -> np.ndarray:
        """The means and the variances, as 2 x origins x horizons x observables.

        They are in the filter's units, and include any trends.
        """
        keys = run_key(self._criterion, self._key, stream), jax.random.key_data(as_key(self._key))
        evaluation, moments = _moments(
            self._kernel, self._criterion, solved, self._origins, *keys, np.uint32(stream)
        )
        filter_checks.require_success(self._specification, evaluation)
        return np.asarray(moments)


@functools.partial(jax.jit, static_argnums=0)
def _moments(
    kernel: ForecastKernel,
    criterion: FilterCriterion,
    solved: Any,
    origins: Array,
    for_filter: Any,
    for_paths: Array,
    stream: Array,
) -> tuple[Evaluation, Array]:
    run, source, count = criterion.run(solved, for_filter), kernel.source, len(kernel.observed)

    def simulated(last: Mixtures | Array, times: Array) -> tuple[Array, Array]:
        paths = kernel(solved, last, criterion.shared, times, for_paths, stream, None)
        observed = paths[:, :, np.array(kernel.observed)]
        return observed.mean(axis=1), observed.var(axis=1)

    def exact(last: Mixtures, times: Array) -> tuple[Array, Array]:
        space = with_states(source.build(solved, criterion.shared).space)

        def step(state: Gaussian, _: None) -> tuple[Gaussian, tuple]:
            mean, covariance = space.following(state)
            following = Gaussian(mean[count:], covariance[count:, count:])
            return following, (mean[:count], jnp.diag(covariance)[:count])

        start = Gaussian(last.means[0], last.factors[0] @ last.factors[0].T)
        means, variances = lax.scan(step, start, length=kernel.periods)[1]
        trends = source.trends(solved, times)
        return means if trends is None else means + trends, variances

    lasts = jax.tree.map(lambda by_period: by_period[origins], run.filtered.states)
    times = criterion.trend_origin + origins[:, None] + 1 + np.arange(kernel.periods)
    if criterion.filter.needs_linear_model:
        return run.evaluation, jnp.stack(jax.vmap(exact)(lasts, times))
    return run.evaluation, jnp.stack(lax.map(lambda row: simulated(*row), (lasts, times)))
