"""The log-likelihood of a linear space, by the fastest method that can vouch for its result."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.filters.gaussian.linear import doubling, revealed_shocks
from jaxdsge.filters.gaussian.linear.recursion import recursion
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.probability.gaussian import Gaussian

# Ordinary periods come first: to take the covariance most of the way down from its start, which
# doubling needs, or to resolve a diffuse part. Two show whether an update loses too many digits.
_BEFORE_DOUBLING, _IF_DIFFUSE, _AT_LEAST = 4, 8, 2


class Options(NamedTuple):
    presample: int
    reveals_shocks: bool  # the noise has no more dimensions than there are observables


def log_likelihood(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """Of the periods after the presample; and whether the observables' covariance is singular.

    The recursion takes over where values are missing, where the noise varies in size, or where
    rounding could spoil the fast method.
    """
    value, singular = _log_likelihood(options, space, data)
    return value, singular > 0


def by_recursion(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """The log-likelihood, and 1 if a covariance was singular."""
    periods = recursion(space, data)
    return periods.log_densities[options.presample :].sum(), 1.0 * periods.singular.any()


def with_constant_gain(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    """The log-likelihood, and whether it can be trusted. If not, it is NaN."""
    ordinary, deviance = _plan(options, space, len(data))
    head, rest = recursion(space, data[:ordinary]), data[ordinary:]
    start = Gaussian(head.states.mean[-1], head.states.covariance[-1])
    total, trusted = deviance(space, start, jnp.where(jnp.isnan(rest), 0.0, rest))
    trusted &= ~head.singular.any() & ~jnp.isnan(rest).any()
    if space.diffuse is not None:
        # A period with all its data that resolves nothing diffuse shows that no later one will.
        trusted &= (head.resolving[-1] == 0) & ~jnp.isnan(data[ordinary - 1]).any()
    value = head.log_densities[options.presample :].sum() - total / 2
    return jnp.where(trusted, value, jnp.nan), trusted


def _plan(options: Options, space: LinearSpace, periods: int) -> tuple[int, Callable]:
    """How many periods the recursion takes, and the method for the others."""
    least = max(options.presample, _AT_LEAST if space.diffuse is None else _IF_DIFFUSE)
    if options.reveals_shocks:
        return least, revealed_shocks.deviance
    in_blocks, mergers = doubling.plan(max(periods - max(least, _BEFORE_DOUBLING), 0))
    return periods - in_blocks, functools.partial(doubling.deviance, mergers=mergers)


def _either(options: Options, space: LinearSpace, data: Array, derivatives: bool) -> tuple:
    def evaluated(method: Callable) -> tuple:
        if derivatives:
            return jax.value_and_grad(method, (1, 2), has_aux=True)(options, space, data)
        return method(options, space, data), None

    if space.next_covariances is not None or _plan(options, space, len(data))[0] >= len(data):
        return evaluated(by_recursion)
    (value, trusted), gradient = evaluated(with_constant_gain)
    fast = (value, jnp.zeros(())), gradient
    # A space that is not finite has failed already, and should not keep a batch waiting.
    needed = ~trusted & jnp.isfinite(space.slopes).all()
    needed &= jnp.isfinite(space.first.covariance).all()

    def mended() -> tuple:
        return jax.tree.map(functools.partial(jnp.where, needed), evaluated(by_recursion), fast)

    return lax.cond(in_any_row(needed), mended, lambda: fast)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(options: Options, space: LinearSpace, data: Array) -> tuple[Array, Array]:
    return _either(options, space, data, derivatives=False)[0]


@_log_likelihood.defjvp
def _log_likelihood_jvp(options: Options, primals: tuple, tangents: tuple) -> tuple:
    """Each method finds its own gradient. Otherwise both would always store their history."""
    space, data = primals
    values, gradient = _either(options, space, data, derivatives=True)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
    return values, (sum(jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))
