"""The Kalman recursion, one observable at a time, with an exact diffuse start.

See Durbin and Koopman (2012), "Time Series Analysis by State Space Methods", section 6.4. The
infinite part of the covariance is kept as a square root, so that what rounding leaves of it once
the data have resolved it is of order 1e-32, and easily told from a true variance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.filters.gaussian.linear.ill_conditioned import FEW_DIGITS
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.linalg import ROUNDING
from jaxdsge.numerics.probability.gaussian import Gaussian


class Periods(NamedTuple):
    """The recursion's results. All but the last two have a first axis for the periods.

    Attributes:
        log_densities: The log density of the period's data, given the earlier data.
        singular: Whether the covariance of the period's data was singular, or nearly so.
        states: z given the data up to then, without its diffuse part.
        variances: z's variances before the update, which set the size of its rounding errors.
        diffuse: z's columns on the vector of infinite variance, or None without a diffuse start.
        resolving: How many directions of that vector the period's data resolved, or None.
        resolved: The projector onto all the directions that any period resolved, or None.
        largest_variances: By observable, what a later recursion should judge its rounding by.
    """

    log_densities: Array
    singular: Array
    states: Gaussian
    variances: Array
    diffuse: Any
    resolving: Any
    resolved: Any = None
    largest_variances: Any = None


class _Joint(NamedTuple):
    """The distribution of (y, z), while the period's observables are taken in turn."""

    mean: Array
    covariance: Array
    diffuse: Any
    resolved: Any


@jax.jit
def recursion(space: LinearSpace, observations: Array, earlier: Array | None = None) -> Periods:
    """Filter the observations, which are periods x observables, with NaN where missing.

    If they continue a sample, `earlier` holds the `largest_variances` of the periods before.
    """
    count = observations.shape[1]
    floors = None if space.diffuse is None else space.diffuse.floors

    def period(carry: tuple[_Joint, Array], row: tuple) -> tuple[tuple, Periods]:
        (joint, last_variances), (observed, next_noise) = carry, row
        variances = lax.stop_gradient(jnp.diag(joint.covariance))
        # What an update leaves of a variance may be rounding, so its old size counts too.
        scales = jnp.maximum(variances[:count], last_variances)
        rows = jnp.arange(count), observed, scales, floors
        joint, (log_densities, singular, resolving) = lax.scan(_observe, joint, rows)
        state = Gaussian(joint.mean[count:], joint.covariance[count:, count:])
        columns = None if floors is None else joint.diffuse[count:]
        result = Periods(
            log_densities.sum(),
            singular.any(),
            state,
            variances[count:],
            columns,
            None if floors is None else resolving.sum(),
        )
        columns = None if columns is None else space.slopes @ columns
        following = _Joint(*space.following(state, next_noise), columns, joint.resolved)
        remembered = jnp.isnan(observed) | (floors is None)
        return (following, jnp.where(remembered, scales, variances[:count])), result

    first = _Joint(*space.first, None, None)
    if space.diffuse is not None:
        columns = space.diffuse.columns
        first = first._replace(diffuse=columns, resolved=jnp.zeros((columns.shape[1],) * 2))
    next_periods = jnp.roll(jnp.arange(len(observations)), -1)
    next_noises = None if space.varying is None else jax.vmap(space.noise_in)(next_periods)
    start = first, jnp.zeros(count) if earlier is None else earlier
    (last, largest), periods = lax.scan(period, start, (observations, next_noises))
    return periods._replace(resolved=last.resolved, largest_variances=largest)


def _observe(joint: _Joint, row: tuple) -> tuple[_Joint, tuple]:
    """Condition on one observable.

    With the result come its log density, whether its variance counts as zero, and whether it
    resolved a diffuse direction.
    """
    position, value, scale, floor = row
    seen = ~jnp.isnan(value)
    column = once(joint.covariance[position])
    error = once(jnp.where(seen, value - joint.mean[position], 0.0))
    variance, ordinary, resolving = column[position], seen, None
    if floor is not None:
        loading = once(joint.diffuse[position])
        resolving = seen & (loading @ loading > floor**2)
        ordinary = seen & ~resolving
    # Without a diffuse part, square roots take over well before all digits are lost.
    singular = ordinary & (variance <= (FEW_DIGITS if floor is None else ROUNDING) * scale)
    ordinary &= ~(variance <= ROUNDING * scale)  # so that derivatives stay finite
    divisor = jnp.where(ordinary, variance, 1.0)
    gain = once(column * (ordinary / divisor))
    deviance = seen * math.log(math.tau) + jnp.log(divisor) + ordinary * error**2 / divisor
    mean, covariance = joint.mean + gain * error, joint.covariance - jnp.outer(gain, column)
    if resolving is None:
        return _Joint(mean, covariance, None, None), (-deviance / 2, singular, None)

    infinite_variance = jnp.where(resolving, loading @ loading, 1.0)
    direction = loading * (resolving / infinite_variance)
    gain = once(joint.diffuse @ direction)
    updated = _Joint(
        mean + gain * error,
        covariance + jnp.outer(gain, gain * variance - column) - jnp.outer(column, gain),
        joint.diffuse - jnp.outer(gain, loading),
        joint.resolved + jnp.outer(direction, loading),
    )
    return updated, (-(deviance + jnp.log(infinite_variance)) / 2, singular, resolving)
