"""A linear state space, as the matrices that the Kalman filter works on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.gaussian import Gaussian

# A loading on the diffuse part this small, beside the observable's others, is rounding.
_NO_LOADING = 1e-8


class DiffusePart(NamedTuple):
    """What `columns` times a vector of infinite variance adds to the first period."""

    columns: Array
    floors: Array  # by observable, the length below which its row of columns counts as zero


class LinearSpace(NamedTuple):
    """(y_t, z_t) = noise_t + slopes z_(t-1) for t > 1, where the noise is independent over time.

    The observables y come first in each vector. What z is does not matter to the likelihood.
    """

    slopes: Array
    noise: Gaussian
    first: Gaussian  # (y_1, z_1)
    diffuse: DiffusePart | None = None
    next_covariances: Array | None = None  # by period, that of the next one's noise, if it varies

    def following(self, z: Gaussian, covariance: Array | None = None) -> Gaussian:
        """The next period's (y, z), if its noise has this covariance or else the usual one."""
        noise = self.noise if covariance is None else Gaussian(self.noise.mean, covariance)
        return _mapped(self.slopes, z, noise)


def _by_period(matrices: Callable[[Space], LinearSpace]) -> Callable[[Space], LinearSpace]:
    """Extends a function of constant spaces to those whose shocks or errors vary in size."""

    @functools.wraps(matrices)
    def of(space: Space) -> LinearSpace:
        if not space.varying_periods:
            return matrices(space)
        following = jnp.roll(jnp.arange(space.varying_periods), -1)
        each = jax.vmap(lambda period: matrices(space.in_period(period)).noise.covariance)
        return matrices(space.in_period(0))._replace(next_covariances=each(following))

    return of


@_by_period
def with_states(space: Space) -> LinearSpace:
    """z_t is the state s_t."""
    parts = _Matrices.of(space)
    order = len(parts.transition)
    outputs = jnp.vstack([parts.measurement, jnp.eye(order)])
    errors = _stacked(parts.errors, Gaussian(jnp.zeros(order), jnp.zeros((order, order))))
    return LinearSpace(
        outputs @ parts.transition,
        _mapped(outputs, parts.shocks, errors),
        _mapped(outputs, parts.first, errors),
        _diffuse_part(space, parts, outputs),
    )


@_by_period
def with_fewest_states(space: Space) -> LinearSpace:
    """If some states are mere shocks, z_t is s_(t+1) without them."""
    if not space.shock_states:
        return with_states(space)
    parts = _Matrices.of(space)
    kept = len(parts.transition) - space.shock_states
    mean, covariance = parts.shocks
    outputs = jnp.vstack([parts.measurement, parts.transition[:kept]])
    errors = _stacked(parts.errors, Gaussian(mean[:kept], covariance[:kept, :kept]))
    return LinearSpace(
        outputs[:, :kept],
        _mapped(outputs[:, kept:], Gaussian(mean[kept:], covariance[kept:, kept:]), errors),
        _mapped(outputs, parts.first, errors),
        _diffuse_part(space, parts, outputs),
    )


class _Matrices(NamedTuple):
    """s_t = transition s_(t-1) + shocks and y_t = measurement s_t + errors."""

    transition: Array
    shocks: Gaussian
    measurement: Array
    errors: Gaussian
    first: Gaussian

    @classmethod
    def of(cls, space: Space) -> "_Matrices":
        origin = jnp.zeros_like(space.initial.mean)
        drift, transition = with_jacobian(space.transition.without_noise)(origin)
        constant, measurement = with_jacobian(space.measurement.without_noise)(origin)
        shocks = Gaussian(drift, space.transition.noise_covariance(origin))
        errors = Gaussian(constant, space.measurement.noise_covariance(origin))
        first = space.first if space.opened else _mapped(transition, space.initial, shocks)
        return cls(transition, shocks, measurement, errors, first)


def _diffuse_part(space: Space, parts: _Matrices, outputs: Array) -> DiffusePart | None:
    if space.diffuse is None:
        return None
    columns = parts.transition @ space.diffuse
    measurement, size = lax.stop_gradient((parts.measurement, jnp.abs(columns).max(initial=0.0)))
    floors = _NO_LOADING * size * jnp.abs(measurement).max(axis=1, initial=0.0)
    return DiffusePart(outputs @ columns, floors)


def _mapped(matrix: Array, vector: Gaussian, noise: Gaussian) -> Gaussian:
    cross = matrix @ vector.covariance
    covariance = cross @ matrix.T + noise.covariance
    return Gaussian(matrix @ vector.mean + noise.mean, (covariance + covariance.T) / 2)


def _stacked(upper: Gaussian, lower: Gaussian) -> Gaussian:
    above, below = len(upper.mean), len(lower.mean)
    covariance = jnp.pad(upper.covariance, (0, below)) + jnp.pad(lower.covariance, (above, 0))
    return Gaussian(jnp.concatenate([upper.mean, lower.mean]), covariance)
