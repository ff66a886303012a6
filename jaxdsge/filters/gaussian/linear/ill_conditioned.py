"""The Kalman filter on square roots, for the vectors at which covariances lose too many digits.

Two coupled roots near 1 make the first variance 1e15 times a later one. Shocks of very different
sizes do the same within a period. A covariance then cannot tell the small variance from zero, but
its square root can (Durbin and Koopman 2012, section 6.3). That is slower, so it runs only then.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.filters.filter import Filtered
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.cholesky import cholesky
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.status import Status

# Below this share of the variance that it was computed from, a covariance has few digits left.
FEW_DIGITS = 1e-9
# Below this share, a variance is taken for zero even here: the model's solution has errors too.
_SINGULAR = 1e-22
_UNDERFLOW = 1e-100  # Below this variance, derivatives would overflow.
_DOUBLINGS = 30


class _System(NamedTuple):
    """s_t = drift + transition s_(t-1) + impact e_t and y_t = measurement s_t + errors_t u_t."""

    drift: Array
    transition: Array
    impact: Array
    measurement: Array
    errors: Array  # by period
    data: Array  # less the observables' constants
    mean: Array  # of `Space.initial`
    covariance: Array
    # If the shocks vary in size, period t has on_shocks @ shock_factors[t] in place of `impact`.
    on_shocks: Array | None
    shock_factors: Array | None


class _Options(NamedTuple):
    presample: int
    starts_in_first_period: bool
    shocks_in_first_period: bool
    stationary: bool


def refiltered(space: Space, observations: Array, presample: int, filtered: Filtered) -> Filtered:
    """`filtered`, or the square-root filter's result where a covariance seemed singular."""
    if space.diffuse is not None or not len(space.initial.mean):
        return filtered
    system = _system(space, observations)
    options = _Options(
        presample, space.starts_in_first_period, space.shocks_in_first_period, space.stationary
    )
    # A space that is not finite has failed already, and should not keep a batch waiting.
    needed = filtered.status == Status.SINGULAR_COVARIANCE
    needed &= jnp.isfinite(system.covariance).all() & jnp.isfinite(system.transition).all()

    value, singular = _log_likelihood(options, 1.0 * needed, system)
    status = jnp.where(jnp.isfinite(value), Status.OK, Status.UNDEFINED_IN_FILTER)
    status = jnp.where(singular > 0, Status.SINGULAR_COVARIANCE, status).astype(jnp.int32)
    # Compiled code runs the rest only for a caller that uses it.
    fixed = lax.stop_gradient(system)
    terms, _, means, factors = _only_if(needed, functools.partial(_periods, options), fixed)
    again = Filtered.of_gaussians(space, value, status, terms, means, factors)
    return jax.tree.map(functools.partial(jnp.where, needed), again, filtered)


def _system(space: Space, observations: Array) -> _System:
    origin = jnp.zeros_like(space.initial.mean)
    drift, transition = with_jacobian(space.transition.without_noise)(origin)
    constant, measurement = with_jacobian(space.measurement.without_noise)(origin)
    periods = jnp.arange(len(observations))
    errors = jax.vmap(lambda period: space.measurement_in(period).loading(origin))(periods)
    data = observations - constant
    on_shocks = None if space.shock_factors is None else space.transition.noise_slopes(origin)
    parts = drift, transition, space.impact, measurement, errors, data
    return _System(*parts, *space.initial, on_shocks, space.shock_factors)


def _only_if(needed: Array, function: Callable[[_System], Any], system: _System) -> Any:
    """function(system) where it is needed, and zeros elsewhere. A batch may skip it altogether."""

    def zeros(_: _System) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, system))

    found = lax.cond(in_any_row(needed), function, zeros, system)
    return jax.tree.map(lambda part: jnp.where(needed, part, jnp.zeros_like(part)), found)


def _total(options: _Options, system: _System) -> tuple[Array, Array]:
    terms, singular, _, _ = _periods(options, system)
    return terms[options.presample :].sum(), 1.0 * singular.any()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(options: _Options, needed: Array, system: _System) -> tuple[Array, Array]:
    """The log-likelihood, and 1 if a covariance was singular. Both are 0 unless it is needed."""
    return _only_if(needed > 0, functools.partial(_total, options), system)


@_log_likelihood.defjvp
def _log_likelihood_jvp(options: _Options, primals: tuple, tangents: tuple) -> tuple:
    """The gradient is found inside the branch, which otherwise would always store its history."""
    with_gradient = jax.value_and_grad(functools.partial(_total, options), has_aux=True)
    values, gradient = _only_if(primals[0] > 0, with_gradient, primals[1])
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    return values, (sum(jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))


@functools.partial(jax.jit, static_argnums=0)
def _periods(options: _Options, system: _System) -> tuple[Array, Array, Array, Array]:
    """By period: the log density, whether it is singular, and the state's mean and factor."""
    Z, T, count = system.measurement, system.transition, len(system.measurement)

    def impact(number: Array | int) -> Array:
        if system.on_shocks is None or system.shock_factors is None:
            return system.impact
        return system.on_shocks @ system.shock_factors[number]

    # A gradient's stored history would take memory even in the calls that skip this branch.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def period(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (mean, columns, inherited), (number, observed, errors) = carry, row
        seen, variances = ~jnp.isnan(observed), jnp.sum(columns**2, axis=1)
        # Rounding errors are in proportion to the terms of a sum, as they were before an update.
        sizes = jnp.maximum(variances, inherited)
        scale = jnp.concatenate([(Z**2) @ sizes + jnp.sum(errors**2, axis=1), sizes])
        measured = jnp.hstack([Z @ columns, errors]) * seen[:, None]
        rows = jnp.vstack([measured, jnp.pad(columns, ((0, 0), (0, errors.shape[1])))])
        lower = _lower_factor(rows, scale)
        pivots = jnp.diag(lower)[:count]
        regular = lower[:count, :count] + jnp.diag(1.0 * (pivots == 0))
        gaps = jnp.where(seen, observed - Z @ mean, 0.0)
        surprise = solve_triangular(jnp.tril(regular), gaps, lower=True)
        terms = jnp.log(jnp.diag(regular)) + (seen * math.log(math.tau) + surprise**2) / 2
        mean, factor = mean + lower[count:, :count] @ surprise, lower[count:, count:]
        following = system.drift + T @ mean, jnp.hstack([T @ factor, impact(number + 1)])
        singular = (seen & (pivots == 0)).any()
        return (*following, (T**2) @ variances), (-terms.sum(), singular, mean, factor)

    covariance = lax.stop_gradient(system.covariance) if options.stationary else system.covariance
    factor = cholesky(covariance, jnp.diag(covariance))
    if options.starts_in_first_period:
        first = system.mean, jnp.hstack([factor, impact(0) * options.shocks_in_first_period])
    else:
        factor = _stationary_factor(system, factor) if options.stationary else factor
        first = system.drift + T @ system.mean, jnp.hstack([T @ factor, impact(0)])
    rows = jnp.arange(len(system.data)), system.data, system.errors
    return lax.scan(period, (*first, jnp.zeros(len(T))), rows)[1]


def _stationary_factor(system: _System, rough: Array) -> Array:
    """A factor of the stationary covariance, summed anew by doubling on square roots.

    `rough` is the factor of the covariance as it was given, which has lost its small directions.
    """
    T, impact, sizes = system.transition, system.impact, jnp.sqrt(jnp.diag(system.covariance))

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        columns, power = state
        both = jnp.hstack([columns, power @ columns])
        return (
            jnp.pad(_lower_factor(both, jnp.sum(both**2, axis=1)), padding),
            power @ power,
        ), None

    # In the coordinates of the factor, the transition is a contraction and can be squared safely.
    filled = jnp.where(jnp.diag(rough) == 0, jnp.where(sizes == 0, 1.0, 1e-6 * sizes), 0.0)
    basis = lax.stop_gradient(rough + jnp.diag(filled))
    whitened = solve_triangular(basis, jnp.hstack([T @ basis, impact]), lower=True)
    padding = (0, 0), (0, impact.shape[1])
    start = whitened.at[:, : len(T)].set(0.0), whitened[:, : len(T)]
    (summed, _), _ = lax.scan(jax.checkpoint(double, prevent_cse=False), start, length=_DOUBLINGS)
    return basis @ summed[:, : len(T)]


def _lower_factor(columns: Array, scale: Array) -> Array:
    """A lower factor, by modified Gram-Schmidt. A row that depends on earlier ones adds nothing."""

    def next_column(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own = rest[row[0]]
        dependent = own @ own <= _SINGULAR * row[1] + _UNDERFLOW
        direction = own * ~dependent * lax.rsqrt(jnp.where(dependent, 1.0, own @ own))
        column = rest @ direction
        return rest - jnp.outer(column, direction), column

    return lax.scan(next_column, columns, (jnp.arange(len(columns)), scale))[1].T
