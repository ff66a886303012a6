"""Filtered and smoothed variables, from a filter's distributions of the state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.filters.filter import Mixtures, Smoothed
from jaxdsge.filters.particle.backward_simulation import simulate_backward
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.smoothing.estimates import Marginals, of_draws, of_normals
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.numerics.probability.gaussian import at_nodes, centred
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule
from jaxdsge.solvers.dynamics import Dynamics

_AT_ONCE = 256
# Up to this many states a rule is affordable that gives the variance of a quadratic exactly.
_LEVEL_3_UP_TO = 40


@jax.jit
def filter_states(criterion: FilterCriterion, solved: Any, key: Any) -> tuple[Evaluation, Any]:
    run = criterion.run(solved, key)
    return run.evaluation, run.filtered.states


@jit_to_suit
def last_state(criterion: FilterCriterion, solved: Any, key: Any) -> tuple[Evaluation, Any]:
    run = criterion.run(solved, key)
    return run.evaluation, run.filtered.last


@jit_to_suit
def smooth_states(criterion: FilterCriterion, solved: Any, key: Any) -> tuple[Evaluation, Any, Any]:
    """The evaluation, the compiled part of smoothing, and the last state for a forecast."""
    run = criterion.run(solved, key)
    smoothed = criterion.filter.smooth(run.space, run.observations, run.filtered)
    return run.evaluation, smoothed, run.filtered.last


@functools.partial(jax.jit, static_argnums=3)
def backward_states(
    criterion: FilterCriterion, solved: Any, key: Array, paths: int
) -> tuple[Evaluation, tuple[Smoothed, Array]]:
    run = criterion.run(solved, jax.random.fold_in(key, 0))
    starts, history = run.filtered.history
    key = jax.random.fold_in(key, 1)
    return run.evaluation, simulate_backward(run.space, starts, history, paths, key)


def variable_marginals(
    source: Source, solved: Any, states: Mixtures | Array, linear: bool, quantiles: bool
) -> Marginals:
    """The variables' marginals, from each period's draws or Gaussian mixture of the state.

    Within a Gaussian component, each variable is taken as normal, with moments by quadrature.
    Without `quantiles`, which take most of the time and memory, so it is over draws.
    """
    if not isinstance(states, Mixtures):
        if not quantiles:
            return _as_normals(*_moments_of_draws(source, solved, states))
        return of_draws(map(functools.partial(variables_at, source, solved), np.asarray(states)))
    level = 2 if linear or states.means.shape[-1] > _LEVEL_3_UP_TO else 3
    return of_normals(*map(np.asarray, (states.weights, *_moments(source, solved, states, level))))


def marginals_of(distributions: Mixtures | Array, quantiles: bool) -> Marginals:
    if not isinstance(distributions, Mixtures):
        draws = np.asarray(distributions)
        return of_draws(list(draws)) if quantiles else _as_normals(draws.mean(1), draws.var(1))
    weights, means, factors = map(np.asarray, distributions)
    return of_normals(weights, means, np.sum(factors**2, axis=-1))


def _as_normals(means: Any, variances: Any) -> Marginals:
    """Normal marginals, from moments that are periods x names."""
    return of_normals(np.ones((len(means), 1)), *np.array([means, variances])[:, :, None])


@functools.partial(jax.jit, static_argnums=0)
def variables_at(source: Source, solved: Any, states: Array) -> Array:
    return in_chunks(functools.partial(source.variables, solved), _AT_ONCE, states)


@functools.partial(jit_to_suit, static_argnums=0)
def _moments_of_draws(source: Source, solved: Any, states: Array) -> tuple[Array, Array]:
    def of_period(draws: Array) -> tuple[Array, Array]:
        values = variables_at(source, solved, draws)
        return values.mean(axis=0), values.var(axis=0)

    return lax.map(of_period, states)


@functools.partial(jit_to_suit, static_argnums=(0, 3))
def _moments(source: Source, solved: Any, states: Mixtures, level: int) -> tuple[Array, Array]:
    rule = sparse_normal_rule(states.means.shape[-1], level)

    def of_component(mean: Array, factor: Array) -> tuple[Array, Array]:
        variables = functools.partial(source.variables, solved)
        if isinstance(solved, Dynamics) and solved.series.is_piecewise:
            # Its filters take the regime at the mean as known, and in it the variables are linear.
            return variables(mean), jnp.sum((jax.jacfwd(variables)(mean) @ factor) ** 2, axis=1)
        values = at_nodes(variables, mean, factor, rule)
        average, gaps = centred(values, rule)
        return average, jnp.dot(rule.weights, gaps**2)

    return lax.map(lambda period: jax.vmap(of_component)(period.means, period.factors), states)
