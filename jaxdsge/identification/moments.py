"""The Jacobian of the observables' means and autocovariances (Iskrev, 2010)."""

from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.state_space import Space
from jaxdsge.identification.derivatives import value_and_jacobian
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.state_space.source import ModelSource
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.gaussian import at_nodes, centred
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule
from jaxdsge.solution.moments import has_closed_form
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments
from jaxdsge.solvers.perturbation.unit_roots import stable_part

_FEWEST_LAGS, _MOMENTS_PER_PARAMETER = 4, 3
_QUADRATURE_LEVEL = 3


def moment_jacobian(
    likelihood: Likelihood, names: tuple[str, ...], theta: np.ndarray
) -> np.ndarray | None:
    """The Jacobian, moments x parameters, in units of the series' standard deviations.

    The result is None if the observables have no finite moments, or if the likelihood is that of a
    user's state space.
    """
    specification, source = likelihood.specification, likelihood.specification.source
    if not isinstance(source, ModelSource):
        return None
    lags = max(_FEWEST_LAGS, _MOMENTS_PER_PARAMETER * len(names) // likelihood.data.shape[1] ** 2)
    stationary = replace(source, init="stationary", initial_means=())
    criterion = replace(likelihood.criterion, source=stationary)
    positions = list(map(likelihood.model.structure.parameters.index, names))
    entries = specification.state_size**2
    jacobian = value_and_jacobian(_moments, (lags,), criterion, theta, positions, entries)[1].T
    return jacobian if np.isfinite(jacobian).all() else None


def _moments(criterion: FilterCriterion, dynamics: Dynamics, lags: int) -> Array:
    """The observables' means, autocovariances and trends, as one vector without units."""
    source = cast(ModelSource, criterion.source)
    if has_closed_form(dynamics) and not dynamics.is_linear:
        mean, covariances = _of_pruned_solution(source, dynamics, lags)
    else:
        space = source.build(dynamics, criterion.shared).space
        mean, covariances = _with_gaussian_state(space, lags, dynamics.is_linear)
    noise = dynamics.equations.noise_factor
    covariances = covariances.at[0].add(noise @ noise.T)
    sizes = lax.stop_gradient(jnp.sqrt(jnp.diag(covariances[0])))
    trends = source.trend_slopes(dynamics)
    parts = [mean / sizes, (covariances / jnp.outer(sizes, sizes)[None]).ravel()]
    return jnp.concatenate(parts + ([] if trends is None else [trends / sizes]))


def _of_pruned_solution(source: ModelSource, dynamics: Any, lags: int) -> tuple[Array, Array]:
    """The observables' mean and autocovariances in closed form. A unit root makes the mean NaN."""
    expansions = dynamics.taylor_expansions()
    transition, stationary = stable_part(expansions.transition, expansions.measurement)
    laws = [law.at(dynamics.equations.parameter) for law in source.shock_distributions]
    pruned = PrunedMoments(transition, dynamics.equations.shock_factor, laws)
    mean = source.observation.measured(dynamics, pruned.mean(expansions.measurement))
    covariances = [pruned.autocovariance(expansions.measurement, lag) for lag in range(lags + 1)]
    return mean * jnp.where(stationary, 1.0, jnp.nan), jnp.stack(covariances)


def _with_gaussian_state(space: Space, lags: int, is_linear: bool) -> tuple[Array, Array]:
    """The observables' mean and autocovariances, if the state is Gaussian.

    Its covariances then pass through each equation's average slopes (Stein's lemma), which a
    quadrature gives. That is exact for a linear solution. Unlike a simulation it has no noise,
    which would pass for identification.
    """
    equations = space.transition.without_noise, space.measurement.without_noise
    if is_linear:
        (_, transition), (average, loading) = (
            with_jacobian(equation)(space.initial.mean) for equation in equations
        )
        variance = loading @ space.initial.covariance @ loading.T
    else:
        mean, factor = SquareRootGaussian.of(space.initial)
        rule = sparse_normal_rule(len(mean), _QUADRATURE_LEVEL)
        average, gaps = centred(at_nodes(space.measurement.without_noise, mean, factor, rule), rule)
        transition, loading = (
            jnp.tensordot(rule.weights, at_nodes(jax.jacfwd(equation), mean, factor, rule), 1)
            for equation in equations
        )
        variance = gaps.T @ (rule.weights[:, None] * gaps)
    covariances, with_state = [variance], space.initial.covariance @ loading.T
    for _ in range(lags):
        with_state = transition @ with_state
        covariances.append(loading @ with_state)
    return average, jnp.stack(covariances)
