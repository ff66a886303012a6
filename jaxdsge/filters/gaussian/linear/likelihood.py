"""The log-likelihood of a linear space, by the fastest method that passes its checks on rounding.

Long stretches of the sample are filtered with a constant gain, by `revealed_shocks` or `doubling`,
and the other periods by the ordinary recursion. If a check fails, the recursion takes them all.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.filters.gaussian.linear import doubling, revealed_shocks
from jaxdsge.filters.gaussian.linear.constant_gain import Deviance
from jaxdsge.filters.gaussian.linear.recursion import recursion
from jaxdsge.filters.gaussian.linear.stretches import Options, Stretch, constant_stretches
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.linalg import times_powers
from jaxdsge.numerics.probability.gaussian import Gaussian


def log_likelihood(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """The log-likelihood after the presample, and whether a period's covariance was singular."""
    value, singular = _log_likelihood(options, space, data)
    return value, singular > 0


def by_recursion(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """The log-likelihood, and 1 if a covariance was singular."""
    periods = recursion(space, data)
    return periods.log_densities[options.presample :].sum(), 1.0 * periods.singular.any()


def with_constant_gain(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """The log-likelihood, and whether it can be trusted. If not, it is NaN."""
    count, terms, checks = data.shape[1], [], []
    start, remaining, largest = 0, space, None
    for stretch in (*constant_stretches(options, data.shape, space.diffuse is not None), None):
        stop = len(data) if stretch is None else stretch.start
        if start == stop:
            break
        ordinary = recursion(remaining, data[start:stop], largest)
        terms.append(ordinary.log_densities[max(options.presample - start, 0) :].sum())
        checks.append(~ordinary.singular.any())
        if stretch is None:
            break
        if remaining.diffuse is not None:
            checks.append(_is_never_observed(remaining, ordinary.diffuse[-1]))
        state = Gaussian(ordinary.states.mean[-1], ordinary.states.covariance[-1])
        deviance = _of_stretch(stretch, space, state, data)
        terms.append(-deviance.value / 2)
        checks.append(deviance.trusted)
        start, remaining = stretch.stop, space.from_period(stretch.stop, deviance.end)
        noise = lax.stop_gradient(jnp.diag(space.noise_in(stretch.start).covariance)[:count])
        largest = jnp.maximum(ordinary.largest_variances, noise)
    trusted = functools.reduce(jnp.logical_and, checks)
    return jnp.where(trusted, functools.reduce(jnp.add, terms), jnp.nan), trusted


def _of_stretch(stretch: Stretch, space: LinearSpace, state: Gaussian, data: Array) -> Deviance:
    """The stretch's deviance, which is not trusted if the sample lacks the expected pattern."""
    rows = data[stretch.start : stretch.stop]
    expected = space.is_constant(stretch.start, stretch.stop)
    own = space._replace(noise=space.noise_in(stretch.start))
    if len(stretch.series) < data.shape[1]:
        expected &= jnp.isnan(jnp.delete(rows, stretch.series, axis=1)).all()
        rows, own = rows[:, stretch.series], own.observing(stretch.series)
    expected &= (jnp.isnan(rows) == stretch.gaps).all()
    # A dummy absorbs any value in its gap, but one near the data loses the fewest digits.
    filler = lax.stop_gradient(jnp.nanmean(rows, axis=0)) if stretch.gaps.any() else 0.0
    rows = jnp.where(jnp.isnan(rows), filler, rows)
    if stretch.mergers is None:
        deviance = revealed_shocks.deviance(own, state, rows, stretch.gaps)
    else:
        deviance = doubling.deviance(own, state, rows, stretch.mergers)
    return deviance._replace(trusted=deviance.trusted & expected)


def _is_never_observed(space: LinearSpace, columns: Array) -> Array:
    """Whether no later observable loads on these columns, which are what is still diffuse in z.

    By the Cayley-Hamilton theorem, it suffices to look as many periods ahead as z has entries.
    """
    assert space.diffuse is not None
    floors, slopes, columns = lax.stop_gradient((space.diffuse.floors, space.slopes, columns))
    loadings = times_powers(slopes[: len(floors)], slopes[len(floors) :], len(columns)) @ columns
    return (jnp.sum(loadings**2, axis=-1) <= floors**2).all()


def _with_fallback(options: Options, space: LinearSpace, data: Array, derivatives: bool) -> tuple:
    """The results of `_log_likelihood`, and the gradient by the space and the data if asked."""

    def evaluated(method: Callable) -> tuple:
        if derivatives:
            return jax.value_and_grad(method, (1, 2), has_aux=True)(options, space, data)
        return method(options, space, data), None

    unknown_changes = space.varying is not None and options.pattern is None
    if unknown_changes or not constant_stretches(options, data.shape, space.diffuse is not None):
        return evaluated(by_recursion)
    (value, trusted), gradient = evaluated(with_constant_gain)
    fast = (value, jnp.zeros(())), gradient
    # A space that is not finite has failed already, and should not keep a batch waiting.
    needed = ~trusted & jnp.isfinite(space.slopes).all()
    needed &= jnp.isfinite(space.first.covariance).all()

    def fall_back() -> tuple:
        return jax.tree.map(functools.partial(jnp.where, needed), evaluated(by_recursion), fast)

    return lax.cond(in_any_row(needed), fall_back, lambda: fast)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    return _with_fallback(options, space, data, derivatives=False)[0]


@_log_likelihood.defjvp
def _log_likelihood_jvp(options: Options, primals: tuple, tangents: tuple) -> tuple:
    """Each method finds its own gradient. Otherwise both would always store their history."""
    space, data = primals
    values, gradient = _with_fallback(options, space, data, derivatives=True)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
    return values, (sum(jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))
