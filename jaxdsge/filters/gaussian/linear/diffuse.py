"""Filtered and smoothed states when part of the initial state has infinite variance.

A direction that no data ever resolve, such as a price level that nothing observed depends on,
is taken to start at its mean.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.filters.filter import Mixtures, Smoothed
from jaxdsge.filters.gaussian.linear.recursion import Periods, recursion
from jaxdsge.filters.gaussian.linear.system import with_fewest_states
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.triangular import triangular

# The standard deviation that stands for an infinite one, until the data have resolved it.
_VAST = 1e6


def filtered_factors(periods: Periods, finite: Array) -> Array:
    """By period, the factor of the states' covariance, from the factor of its finite part.

    Directions that later data resolve get a vast variance until then.
    """
    vast = _VAST * jnp.sqrt(jnp.max(periods.variances, initial=1.0))
    later = jnp.cumsum(periods.resolving[::-1])[::-1] - periods.resolving
    widened = jax.vmap(_widened)(finite, vast * periods.diffuse @ periods.resolved)
    return jnp.where(later[:, None, None] > 0, widened, finite)


def smooth(smoother: Callable[[Space], Smoothed], space: Space, observations: Array) -> Smoothed:
    """Smooth from a diffuse start, with a smoother that needs a proper one (de Jong, 1991).

    Given the diffuse vector, that smoother serves, and its means are linear in the vector. The
    vector's posterior is normal, with the peak and the curvature of the likelihood given it.
    """
    assert space.diffuse is not None
    resolved = recursion(with_fewest_states(space), observations).resolved
    columns = space.diffuse @ resolved * jnp.sqrt(jnp.sum(space.impact**2))
    # A finite variance in these directions changes no limit, and keeps covariances regular.
    mean, covariance = space.initial.mean, space.initial.covariance + columns @ columns.T

    def given(vector: Array) -> Space:
        return replace(space, initial=Gaussian(mean + columns @ vector, covariance), diffuse=None)

    def score(vector: Array) -> tuple[Array, Array]:
        def log_likelihood(vector: Array) -> Array:
            known = with_fewest_states(given(vector))
            return recursion(known, observations).log_densities.sum()

        return (jax.grad(log_likelihood)(vector),) * 2

    def means(vector: Array) -> tuple[tuple[Array, Array], Smoothed]:
        result = smoother(given(vector))
        assert isinstance(result.states, Mixtures) and isinstance(result.shocks, Mixtures)
        return (result.states.means[:, 0], result.shocks.means[:, 0]), result

    origin, identity = jnp.zeros(len(resolved)), jnp.eye(len(resolved))
    hessian, gradient = jax.jacfwd(score, has_aux=True)(origin)
    variance = solve(identity - resolved - hessian, identity)
    slopes, result = jax.jacfwd(means, has_aux=True)(variance @ gradient)
    root = jnp.linalg.cholesky(variance)
    states, shocks = (
        part._replace(factors=jax.vmap(_widened)(part.factors[:, 0], slope @ root)[:, None])
        for part, slope in zip(result[:2], slopes, strict=True)
    )
    return result._replace(states=states, shocks=shocks)


def _widened(factor: Array, columns: Array) -> Array:
    """A lower factor of factor factor' + columns columns'."""
    both = jnp.hstack([factor, columns])
    return triangular(both, jnp.sum(factor**2, axis=1) + 1e-13 * jnp.sum(columns**2, axis=1))
