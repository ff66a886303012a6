"""The Jacobian of the observables' means and autocovariances (Iskrev, 2010)."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.state_space import Space
from jaxdsge.likelihood.criterion import placed
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.state_space.source import ModelSource
from jaxdsge.numerics.probability.gaussian import at_nodes, centred
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule
from jaxdsge.solution.moments import has_closed_form
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments
from jaxdsge.solvers.perturbation.unit_roots import stable_part

_FEWEST_LAGS, _MOMENTS_BY_PARAMETER = 4, 3


def moment_jacobian(
    likelihood: Likelihood, names: tuple[str, ...], theta: np.ndarray
) -> np.ndarray | None:
    """Moments x parameters, in units of the series' standard deviations. None if there are none."""
    source = likelihood.specification.source
    if not isinstance(source, ModelSource):
        return None
    positions = tuple(map(likelihood.model.structure.parameters.index, names))
    lags = max(_FEWEST_LAGS, _MOMENTS_BY_PARAMETER * len(names) // likelihood.data.shape[1] ** 2)
    source = replace(source, init="stationary", initial_means=())
    jacobian = np.asarray(
        _jacobian(source, positions, lags, theta, likelihood.specification.shared)
    )
    return jacobian if np.isfinite(jacobian).all() else None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _jacobian(source: ModelSource, positions: tuple, lags: int, theta: Array, shared: Any) -> Array:
    def moments(values: Array) -> Array:
        dynamics = source.solve(placed(values, positions, theta), shared)
        pruned = has_closed_form(dynamics) and not dynamics.is_linear
        if pruned:
            mean, covariances = _in_closed_form(source, dynamics, lags)
        else:
            space = source.build(dynamics, shared).space
            mean, covariances = _by_quadrature(space, lags, 2 if dynamics.is_linear else 3)
        noise = dynamics.equations.noise_factor
        covariances = covariances.at[0].add(noise @ noise.T)
        sizes = lax.stop_gradient(jnp.sqrt(jnp.diag(covariances[0])))
        trends = source.trend_slopes(dynamics)
        parts = [
            mean / sizes,
            covariances.ravel() / jnp.tile(jnp.outer(sizes, sizes).ravel(), lags + 1),
        ]
        return jnp.concatenate(parts + ([] if trends is None else [trends / sizes]))

    return jax.jacfwd(moments)(theta[np.array(positions)])


def _in_closed_form(source: ModelSource, dynamics: Any, lags: int) -> tuple[Array, Array]:
    expansions = dynamics.taylor_expansions()
    transition, stationary = stable_part(expansions.transition, expansions.measurement)
    laws = [law.at(dynamics.equations.parameter) for law in source.shock_distributions]
    pruned = PrunedMoments(transition, dynamics.equations.shock_factor, laws)
    mean = source.observation.measured(dynamics, pruned.mean(expansions.measurement))
    covariances = [pruned.autocovariance(expansions.measurement, lag) for lag in range(lags + 1)]
    return mean * jnp.where(stationary, 1.0, jnp.nan), jnp.stack(covariances)


def _by_quadrature(space: Space, lags: int, level: int) -> tuple[Array, Array]:
    """With a Gaussian state, whose covariances pass through average slopes (Stein's lemma).

    That is exact for a linear solution. Unlike a simulation it has no noise, which would pass for
    identification.
    """
    mean, factor = SquareRootGaussian.of(space.initial)
    rule = sparse_normal_rule(len(mean), level)
    average, gaps = centred(at_nodes(space.measurement.without_noise, mean, factor, rule), rule)
    at = sparse_normal_rule(len(mean), 2 * level - 3)
    transition, loading = (
        jnp.tensordot(at.weights, at_nodes(jax.jacfwd(part.without_noise), mean, factor, at), 1)
        for part in (space.transition, space.measurement)
    )
    covariances, with_state = (
        [gaps.T @ (rule.weights[:, None] * gaps)],
        space.initial.covariance @ loading.T,
    )
    for _ in range(lags):
        with_state = transition @ with_state
        covariances.append(loading @ with_state)
    return average, jnp.stack(covariances)
