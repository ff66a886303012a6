"""The Gaussian recursion on a pruned solution, whose moments have closed forms.

No function is evaluated at any node, and the highest-order part of the state enters linearly.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.filters.filter import Filtered
from jaxdsge.filters.gaussian.closed_forms import ClosedForm, variances
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import cholesky, cholesky_and_inverse
from jaxdsge.numerics.linalg import apply, matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.status import Status, first_problem, unless


def run(form: ClosedForm, space: Space, observations: Array, presample: int) -> Filtered:
    """`Filter.run` on `space.pruned`, with the moments that `form` gives.

    The recursion holds only the system's `kept` entries of the state, as gaps from its centre.
    """
    system = space.pruned
    assert system is not None
    kept = system.kept

    def shock_covariance(space: Space) -> Array:
        return matmul(space.impact[kept], space.impact[kept].T)

    usual = shock_covariance(space)

    def predict(state: Gaussian, scale: Array, period: Array | int) -> tuple[Gaussian, Array]:
        added = usual if space.shock_factors is None else shock_covariance(space.in_period(period))
        (mean, covariance), _, _, clipped = form.moments(system.transition, state, scale)
        return Gaussian(mean, (covariance + covariance.T) / 2 + added), clipped

    def step(last: tuple[Gaussian, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (predicted, observed_scale), (period, observed) = last, row
        seen, scale = ~jnp.isnan(observed), variances(predicted.covariance)
        measured = form.moments(system.measurement, predicted, scale)
        (expected, covariance), cross, predicted, clipped = measured
        errors = space.measurement_in(period).factor
        covariance += matmul(errors, errors.T)
        own_scale = variances(covariance)
        observed_scale = jnp.maximum(own_scale, observed_scale)
        factor, inverse = cholesky_and_inverse(
            jnp.where(seen[:, None] & seen, covariance, np.eye(len(seen))),
            jnp.where(seen, observed_scale, 1.0),
        )
        pivots = jnp.sum(factor * np.eye(len(seen)), axis=1)
        surprise = apply(inverse, jnp.where(seen, observed - expected, 0.0))
        gain = matmul(inverse * seen, cross)
        gain_columns = gain.T
        updated = Gaussian(
            predicted.mean + apply(gain_columns, surprise),
            once(predicted.covariance - matmul(gain_columns, gain)),
        )
        term = -jnp.sum(jnp.log(pivots) + (seen * math.log(math.tau) + surprise**2) / 2)
        following, clipped_later = predict(updated, scale, period + 1)
        clipped |= clipped_later & (period < len(observations) - 1)
        # What an update leaves of a variance may be rounding, so its old size counts too.
        carried = following, jnp.where(seen, own_scale, observed_scale)
        return carried, (term, (pivots == 0).any(), clipped, updated, scale)

    mean, covariance = space.first if space.starts_in_first_period else space.initial
    first = Gaussian(system.gap(mean), covariance[kept][:, kept])
    if not space.starts_in_first_period:
        first = predict(first, variances(first.covariance), 0)[0]
    rows = jnp.arange(len(observations)), observations
    terms, singular, clipped, updated, scales = lax.scan(
        step, (first, jnp.zeros(observations.shape[1])), rows
    )[1]
    total = jnp.sum(terms[presample:])
    status = first_problem(
        unless(~singular.any(), Status.SINGULAR_COVARIANCE),
        unless(jnp.isfinite(total), Status.UNDEFINED_IN_FILTER),
        unless(~clipped.any(), Status.COVARIANCE_CLIPPED),
    )
    # Compiled code runs the rest only for a caller that uses it.
    embedding = system.embedding
    means = system.centre + updated.mean @ embedding.T
    factors = embedding @ jax.vmap(cholesky)(updated.covariance, scales) @ embedding.T
    return Filtered.of_gaussians(space, total, status, terms, means, factors)
