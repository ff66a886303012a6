"""The Gaussian recursion on a pruned second-order solution, whose moments have closed forms.

For x of N(m, P), the quadratic q_i(x) = c_i + a_i' x + x' Q_i x has the mean q_i(m) + tr(Q_i P).
With J its slopes at m, its covariance is P J' with x, and J P J' + V with itself (Kollmann, 2015).
The filters differ only in V, the variance that the curvature adds. No function is evaluated at
any node, and only the first-order half of the state has curvature.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.lowering.elementwise import once
from jaxdsge.backend.lowering.products import transposed
from jaxdsge.filters.filter import Filtered, Mixtures
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import cholesky, cholesky_and_inverse
from jaxdsge.numerics.linalg import apply, matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import Quadratic
from jaxdsge.status import Status, first_problem, unless

# From a quadratic, the covariance of its curved entries and the variances by which rounding in
# that is judged: V.
CurvatureVariance = Callable[[Quadratic, Array, Array], Array]


def exact_variance(quadratic: Quadratic, covariance: Array, scale: Array) -> Array:
    """V_ij = 2 tr(Q_i P Q_j P), as any rule of degree 4 or more finds."""
    products = quadratic.times(covariance)
    rows = len(products)
    mirrored = once(products.transpose(2, 1, 0)).reshape(-1, rows)
    return 2 * matmul(products.reshape(rows, -1), mirrored)


def axial_variance(step: float, quadratic: Quadratic, covariance: Array, scale: Array) -> Array:
    """V_ij = (h^2 - 1) sum of (l' Q_i l)(l' Q_j l) over the columns l of P's Cholesky factor, as
    central differences of step h find."""
    factor = cholesky(covariance, scale)
    second = once(jnp.sum(quadratic.times(factor) * factor, axis=1))
    return (step**2 - 1) * matmul(second, transposed(second))


def run(variance: CurvatureVariance, space: Space, observations: Array, presample: int) -> Filtered:
    system = space.pruned
    assert system is not None
    kept, curved = system.kept, system.measurement.curvature.shape[1]
    impact = space.impact[kept]
    shock_covariance = matmul(impact, transposed(impact))

    def moments(quadratic: Quadratic, state: Gaussian, scale: Array) -> tuple[Gaussian, Array]:
        """And the covariance with the state."""
        leading, rows = state.covariance[:curved, :curved], len(quadratic.curvature)
        linear_rows = len(quadratic.constant) - rows
        slopes = once(quadratic.slopes_at(state.mean))
        cross = matmul(slopes, state.covariance)
        mean, covariance = quadratic.value(state.mean), matmul(cross, transposed(slopes))
        if rows:
            shift = apply(quadratic.curvature.reshape(rows, -1), leading.ravel())
            mean += jnp.pad(shift, (linear_rows, 0))
            covariance += jnp.pad(variance(quadratic, leading, scale[:curved]), (linear_rows, 0))
        return Gaussian(mean, covariance), cross

    def predict(state: Gaussian, scale: Array) -> Gaussian:
        (mean, covariance), _ = moments(system.transition, state, scale)
        return Gaussian(mean, (covariance + covariance.T) / 2 + shock_covariance)

    def step(last: tuple[Gaussian, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (predicted, observed_scale), (period, observed) = last, row
        seen, scale = ~jnp.isnan(observed), _variances(predicted.covariance)
        (expected, covariance), cross = moments(system.measurement, predicted, scale)
        errors = space.measurement_in(period).factor
        covariance += matmul(errors, errors.T)
        variances = _variances(covariance)
        observed_scale = jnp.maximum(variances, observed_scale)
        factor, inverse = cholesky_and_inverse(
            jnp.where(seen[:, None] & seen, covariance, np.eye(len(seen))),
            jnp.where(seen, observed_scale, 1.0),
        )
        pivots = jnp.sum(factor * np.eye(len(seen)), axis=1)
        surprise = apply(inverse, jnp.where(seen, observed - expected, 0.0))
        gain = matmul(inverse * seen, cross)
        gain_columns = transposed(gain)
        updated = Gaussian(
            predicted.mean + apply(gain_columns, surprise),
            once(predicted.covariance - matmul(gain_columns, gain)),
        )
        term = -jnp.sum(jnp.log(pivots) + (seen * math.log(math.tau) + surprise**2) / 2)
        # What an update leaves of a variance may be rounding, so its old size counts too.
        following = predict(updated, scale), jnp.where(seen, variances, observed_scale)
        return following, (term, (pivots == 0).any(), updated, scale)

    mean, covariance = space.first if space.opened else space.initial
    first = Gaussian(system.gap(mean), covariance[kept][:, kept])
    if not space.opened:
        first = predict(first, _variances(first.covariance))
    rows = jnp.arange(len(observations)), observations
    terms, singular, updated, scales = lax.scan(
        step, (first, jnp.zeros(observations.shape[1])), rows
    )[1]
    total = jnp.sum(terms[presample:])
    status = first_problem(
        unless(~singular.any(), Status.SINGULAR_COVARIANCE),
        unless(jnp.isfinite(total), Status.UNDEFINED_IN_FILTER),
    )
    # Compiled code runs the rest only for a caller that uses it.
    embedding = system.embedding
    means = system.centre + updated.mean @ embedding.T
    factors = embedding @ jax.vmap(cholesky)(updated.covariance, scales) @ embedding.T
    states = Mixtures(jnp.ones((len(means), 1)), means[:, None], factors[:, None])
    watched, last = jax.vmap(space.watched)(means), Mixtures(*(part[-1] for part in states))
    extremes = watched.min(axis=0), watched.max(axis=0)
    return Filtered(total, status, *extremes, watched, terms, states, last)


def _variances(covariance: Array) -> Array:
    """Only to judge rounding by."""
    return lax.stop_gradient(covariance).ravel()[:: len(covariance) + 1]
