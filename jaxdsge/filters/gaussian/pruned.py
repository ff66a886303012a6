"""The Gaussian recursion on a pruned solution, whose moments have closed forms.

No function is evaluated at any node, and the highest-order part of the state enters linearly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.filters.filter import Filtered
from jaxdsge.filters.gaussian.closed_forms import ClosedForm, variances
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import cholesky, cholesky_and_inverse
from jaxdsge.numerics.linalg import apply, row_major_matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import Polynomial
from jaxdsge.status import Status, first_problem, unless


class _Periods(NamedTuple):
    """What the recursion finds in each period."""

    terms: Array
    singular: Array
    clipped: Array
    updated: Gaussian
    scales: Array  # the state's variances before the update


def run(form: ClosedForm, space: Space, observations: Array, presample: int) -> Filtered:
    """`Filter.run` on `space.pruned`, with the moments that `form` gives.

    The recursion holds only the system's `kept` entries of the state, as gaps from its centre.
    Where the moments are exact, the likelihood needs only the combinations that the system reads.
    """
    system = space.pruned
    assert system is not None
    basis, combinations = system.embedding.T, system.transition.combinations
    whole = periods = _recursion(
        form, space, observations, system.transition, system.measurement, basis
    )
    if combinations is not None and system.is_quadratic and form.is_exact_for_quadratics:
        periods = _recursion(form, space, observations, *system.folded(), combinations @ basis)
    total = jnp.sum(periods.terms[presample:])
    status = first_problem(
        unless(~periods.singular.any(), Status.SINGULAR_COVARIANCE),
        unless(jnp.isfinite(total), Status.UNDEFINED_IN_FILTER),
        unless(~periods.clipped.any(), Status.COVARIANCE_CLIPPED),
    )
    # Compiled code runs the rest only for a caller that uses it.
    means = system.centre + whole.updated.mean @ basis
    factors = basis.T @ jax.vmap(cholesky)(whole.updated.covariance, whole.scales) @ basis
    return Filtered.of_gaussians(space, total, status, periods.terms, means, factors)


def _recursion(
    form: ClosedForm,
    space: Space,
    observations: Array,
    transition: Polynomial,
    measurement: Polynomial,
    basis: Array | np.ndarray,
) -> _Periods:
    """Predict and update `basis` times the state's gap, which is what the polynomials take."""
    assert space.pruned is not None

    def shock_covariance(space: Space) -> Array:
        impact = basis @ space.impact
        return row_major_matmul(impact, impact.T)

    usual = shock_covariance(space)

    def predict(state: Gaussian, scale: Array, period: Array | int) -> tuple[Gaussian, Array]:
        added = usual if space.shock_factors is None else shock_covariance(space.in_period(period))
        (mean, covariance), _, _, clipped = form.moments(transition, state, scale)
        return Gaussian(mean, covariance + added), clipped

    def step(last: tuple[Gaussian, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (predicted, observed_scale), (period, observed) = last, row
        seen, scale = ~jnp.isnan(observed), variances(predicted.covariance)
        measured = form.moments(measurement, predicted, scale)
        (expected, covariance), cross, predicted, clipped = measured
        errors = space.measurement_in(period).factor
        covariance += row_major_matmul(errors, errors.T)
        own_scale = variances(covariance)
        observed_scale = jnp.maximum(own_scale, observed_scale)
        factor, inverse = cholesky_and_inverse(
            jnp.where(seen[:, None] & seen, covariance, np.eye(len(seen))),
            jnp.where(seen, observed_scale, 1.0),
        )
        pivots = jnp.sum(factor * np.eye(len(seen)), axis=1)
        surprise = apply(inverse, jnp.where(seen, observed - expected, 0.0))
        gain = row_major_matmul(inverse * seen, cross)
        gain_columns = once(gain.T)
        updated = Gaussian(
            predicted.mean + apply(gain_columns, surprise),
            once(predicted.covariance - row_major_matmul(gain_columns, gain)),
        )
        term = -jnp.sum(jnp.log(pivots) + (seen * math.log(math.tau) + surprise**2) / 2)
        following, clipped_later = predict(updated, scale, period + 1)
        clipped |= clipped_later & (period < len(observations) - 1)
        # What an update leaves of a variance may be rounding, so its old size counts too.
        carried = following, jnp.where(seen, own_scale, observed_scale)
        return carried, (term, (pivots == 0).any(), clipped, updated, scale)

    mean, covariance = space.first if space.starts_in_first_period else space.initial
    first = Gaussian(basis @ (mean - space.pruned.centre), basis @ covariance @ basis.T)
    if not space.starts_in_first_period:
        first = predict(first, variances(first.covariance), 0)[0]
    rows = jnp.arange(len(observations)), observations
    # The reverse pass repeats a cubic's step, which costs less than storing all that it computes.
    body = step if measurement.cubic is None else jax.checkpoint(step, prevent_cse=False)
    return _Periods(*lax.scan(body, (first, jnp.zeros(observations.shape[1])), rows)[1])
