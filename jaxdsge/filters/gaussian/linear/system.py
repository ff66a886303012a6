"""A linear state space, as the matrices that the Kalman filter works on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.gaussian import Gaussian

# A loading on the diffuse part this small, beside the observable's others, is rounding.
_NO_LOADING = 1e-8


class DiffusePart(NamedTuple):
    """The first period's (y, z) has `columns` times a vector of infinite variance added to it."""

    columns: Array
    floors: Array  # by observable, the length below which its row of columns counts as zero


class VaryingNoise(NamedTuple):
    """The noise of period t is its mean plus slopes @ factors[t] times standard normal draws."""

    slopes: Array  # (y, z) x the shocks and then the measurement errors
    factors: Array


class LinearSpace(NamedTuple):
    """(y_t, z_t) = noise_t + slopes z_(t-1) for t > 1, where the noise is independent over time.

    The observables y come first in each vector. What z is does not matter to the likelihood.
    """

    slopes: Array
    noise: Gaussian  # that of the first period, if it varies
    first: Gaussian  # (y_1, z_1)
    diffuse: DiffusePart | None = None
    varying: VaryingNoise | None = None

    def following(self, z: Gaussian, noise: Gaussian | None = None) -> Gaussian:
        """The next period's (y, z), with this noise or else the usual one."""
        return _mapped(self.slopes, z, self.noise if noise is None else noise)

    def noise_in(self, period: Array | int) -> Gaussian:
        if self.varying is None:
            return self.noise
        loading = self.varying.slopes @ self.varying.factors[period]
        return Gaussian(self.noise.mean, loading @ loading.T)

    def is_constant(self, start: int, stop: int) -> Array:
        """Whether the noise has one covariance in the periods from `start` to before `stop`."""
        if self.varying is None:
            return jnp.asarray(True)
        return (self.varying.factors[start:stop] == self.varying.factors[start]).all()

    def from_period(self, period: int, z: Gaussian) -> "LinearSpace":
        """The space that begins in this period, given z in the period before."""
        varying = self.varying and self.varying._replace(factors=self.varying.factors[period:])
        first = self.following(z, self.noise_in(period))
        return LinearSpace(self.slopes, self.noise, first, None, varying)

    def observing(self, series: np.ndarray) -> "LinearSpace":
        """The space with only these observables, with constant noise and no diffuse part."""
        size, order = self.slopes.shape
        rows = np.r_[series, size - order : size]
        noise, first = (Gaussian(m[rows], P[rows][:, rows]) for m, P in (self.noise, self.first))
        return LinearSpace(self.slopes[rows], noise, first)


def with_states(space: Space) -> LinearSpace:
    """The matrices of a linear space, in which z_t is its state s_t."""
    parts = _Matrices.of(space.in_period(0))
    order = len(parts.transition)
    outputs = jnp.vstack([parts.measurement, jnp.eye(order)])
    errors = _stacked(parts.errors, Gaussian(jnp.zeros(order), jnp.zeros((order, order))))
    return LinearSpace(
        outputs @ parts.transition,
        _mapped(outputs, parts.shocks, errors),
        _mapped(outputs, parts.first, errors),
        _diffuse_part(space, parts, outputs),
        _varying_noise(space, outputs),
    )


def with_fewest_states(space: Space) -> LinearSpace:
    """As `with_states`, but if some states only hold shocks, z_t is s_(t+1) without those."""
    if not space.shock_states:
        return with_states(space)
    parts = _Matrices.of(space.in_period(0))
    kept = len(parts.transition) - space.shock_states
    mean, covariance = parts.shocks
    outputs = jnp.vstack([parts.measurement, parts.transition[:kept]])
    errors = _stacked(parts.errors, Gaussian(mean[:kept], covariance[:kept, :kept]))
    return LinearSpace(
        outputs[:, :kept],
        _mapped(outputs[:, kept:], Gaussian(mean[kept:], covariance[kept:, kept:]), errors),
        _mapped(outputs, parts.first, errors),
        _diffuse_part(space, parts, outputs),
        _varying_noise(space, outputs),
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
        """Differentiate the space's equations. `first` is the first period's state."""
        origin = jnp.zeros_like(space.initial.mean)
        drift, transition = with_jacobian(space.transition.without_noise)(origin)
        constant, measurement = with_jacobian(space.measurement.without_noise)(origin)
        shocks = Gaussian(drift, space.transition.noise_covariance(origin))
        errors = Gaussian(constant, space.measurement.noise_covariance(origin))
        first = (
            space.first
            if space.starts_in_first_period
            else _mapped(transition, space.initial, shocks)
        )
        return cls(transition, shocks, measurement, errors, first)


def _diffuse_part(space: Space, parts: _Matrices, outputs: Array) -> DiffusePart | None:
    if space.diffuse is None:
        return None
    columns = parts.transition @ space.diffuse
    measurement, size = lax.stop_gradient((parts.measurement, jnp.abs(columns).max(initial=0.0)))
    floors = _NO_LOADING * size * jnp.abs(measurement).max(axis=1, initial=0.0)
    return DiffusePart(outputs @ columns, floors)


def _varying_noise(space: Space, outputs: Array) -> VaryingNoise | None:
    """`outputs` turns the state s_t into (y_t, z_t)."""
    if not space.varying_periods:
        return None

    def factor(period: Array) -> Array:
        return block_diag(space.transition_in(period).factor, space.measurement_in(period).factor)

    origin = jnp.zeros_like(space.initial.mean)
    on_shocks, on_errors = (e.noise_slopes(origin) for e in (space.transition, space.measurement))
    on_errors = jnp.pad(on_errors, ((0, len(outputs) - len(on_errors)), (0, 0)))
    factors = jax.vmap(factor)(jnp.arange(space.varying_periods))
    return VaryingNoise(jnp.hstack([outputs @ on_shocks, on_errors]), factors)


def _mapped(matrix: Array, vector: Gaussian, noise: Gaussian) -> Gaussian:
    """The distribution of matrix @ vector + noise, where the two are independent."""
    cross = matrix @ vector.covariance
    covariance = cross @ matrix.T + noise.covariance
    return Gaussian(matrix @ vector.mean + noise.mean, (covariance + covariance.T) / 2)


def _stacked(upper: Gaussian, lower: Gaussian) -> Gaussian:
    above, below = len(upper.mean), len(lower.mean)
    covariance = jnp.pad(upper.covariance, (0, below)) + jnp.pad(lower.covariance, (above, 0))
    return Gaussian(jnp.concatenate([upper.mean, lower.mean]), covariance)
