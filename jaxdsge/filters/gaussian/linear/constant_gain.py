"""A Kalman filter that never updates its covariance, and so is only a matrix-vector recursion.

Let it keep the gain that belongs to some covariance P of z. Its standardised errors v, and the gap
d between its estimate and the right one, follow a state space of their own:

    v_t = C d_t + N(0, I),    d_(t+1) = A d_t + N(0, H).

A is its closed loop, H is what one more period would add to P, and d starts with the excess of z's
true covariance over P. That these two need not be covariances does not matter to the algebra. So
the exact likelihood is this filter's, corrected for d. See de Jong (1991), "The Diffuse Kalman
Filter", for H = 0.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.probability.gaussian import Gaussian

# A result is trusted only if cancellation magnifies rounding errors by less than this,
MOST_MAGNIFICATION = 1e5
# and if no observable is this nearly a combination of the others.
_LEAST_PIVOT = 1e-7


class Deviance(NamedTuple):
    """What a method that corrects the constant-gain filter finds for a stretch of periods."""

    value: Array  # -2 times the log-likelihood
    trusted: Array  # whether it passed the checks on rounding
    end: Gaussian  # z in the last period, given the data up to then


class ConstantGain(NamedTuple):
    """A run of the filter, with the matrices of its errors' state space."""

    A: Array
    C: Array
    H: Array
    whitening: Array  # turns forecast errors into v
    gain: Array  # on v
    errors: Array  # v, a row for each period
    last_mean: Array  # the filter's estimate of z in the last period
    constant: Array  # -2 times the filter's log-likelihood, but for the errors' sum of squares
    regular: Array  # whether the covariance of the forecast errors is far from singular


def constant_gain(
    space: LinearSpace, mean: Array, covariance: Array | None, observations: Array
) -> ConstantGain:
    """Filter from this mean of z before the first row, with P = `covariance`, or 0 if None."""
    count, joint = observations.shape[1], space.noise.covariance
    if covariance is not None:
        joint = space.following(Gaussian(mean, covariance)).covariance
    factor = jnp.linalg.cholesky(joint[:count, :count])
    whitening = solve_triangular(factor, jnp.eye(count), lower=True)
    gain = joint[count:, :count] @ whitening.T
    C = whitening @ space.slopes[:count]
    A = space.slopes[count:] - gain @ C
    H = joint[count:, count:] - gain @ gain.T

    data = (observations - space.noise.mean[:count]) @ whitening.T
    inputs = data @ gain.T + space.noise.mean[count:]
    last_mean, means = lax.scan(lambda mean, given: (A @ mean + given, mean), mean, inputs)
    pivots = jnp.diag(factor)
    return ConstantGain(
        A,
        C,
        H if covariance is None else H - covariance,
        whitening,
        gain,
        data - means @ C.T,
        last_mean,
        len(data) * (count * math.log(math.tau) + 2 * jnp.log(pivots).sum()),
        (pivots**2 > _LEAST_PIVOT * jnp.diag(joint)[:count]).all(),
    )


def size_of(matrix: Array) -> Array:
    """The largest entry, but at least 1, by a measure that does not depend on the states' units."""
    return lax.stop_gradient(jnp.sqrt(jnp.abs(matrix * matrix.T).max(initial=1.0)))
