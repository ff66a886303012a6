"""What non-normal shocks add to the moments at order 3, through cumulants with five and six axes.

In the terms of pruned_moments.py, these are the joint cumulants of (c, u, u, u, u) and of six u.
They are too large to store. But each is a sum, over the shocks of all past periods, of outer
products of the responses to that one shock, so it can be contracted term by term. The terms fall
as the fourth power of the slowest root, and are summed until they are below rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.numerics.series import sum_along, terms_until
from jaxdsge.numerics.taylor import padded, three_ways

_NEGLIGIBLE = 1e-18 ** (1 / 4)


class _Responses(NamedTuple):
    """The responses to past shocks of one standard deviation, which lie along the first axis.

    The cumulant of six u is the sum of `sixth` u u u u u u. That of (c, u, u, u, u) is the sum of
    `c` u u u u, and of `cu` u u u in each of its four arrangements.
    """

    u: Array
    sixth: Array  # the shock's sixth cumulant
    c: Array  # the coefficient in c of the shock's square, times its sixth cumulant
    cu: Array  # the covariance of c's derivative by the shock with u, times its fourth cumulant


class HighCumulants:
    """The sums over past shocks through which those cumulants enter the moments.

    Args:
        first, second: The coefficients of f on u, and of c on uu.
        p: The slopes of c on itself.
        sigma: The covariance of u.
        impact: Shocks x u, for the shocks that are not normal.
        fourth, sixth: Those shocks' cumulants.
    """

    def __init__(
        self,
        first: Array,
        second: Array,
        p: Array,
        sigma: Array,
        impact: Array,
        fourth: Array,
        sixth: Array,
    ):
        self._first, self._second, self._sigma, self._fourth = first, second, sigma, fourth
        self._p, n, (count, m) = p, len(p), impact.shape
        self._start = _Responses(impact, sixth, jnp.zeros((count, n)), jnp.zeros((count, n, m)))
        self._terms = terms_until(first[:, : len(first)], _NEGLIGIBLE)

    def of_second_parts(self) -> Array:
        """What they add to the cumulant of next period's c, twice, with today's u, twice."""

        def summed(past: _Responses) -> Array:
            half = jnp.einsum("ixy,ty->tix", self._second, past.u)
            square = jnp.einsum("tix,tx->ti", half, past.u)
            c, cu = past.c @ self._p.T, self._p @ past.cu
            pairs = jnp.einsum("ti,tj->tij", c + past.sixth[:, None] * square / 2, square)
            pairs += 2 * jnp.einsum("tix,tjx->tij", cu, half)
            with_u = jnp.einsum("tij,ta->tija", pairs / 2, past.u)
            with_u += jnp.einsum("tia,tj->tija", cu, square)
            return jnp.einsum("tija,tb->ijab", with_u, past.u)

        total = self._sum(summed)
        total += total.swapaxes(2, 3)
        return total + total.swapaxes(0, 1)

    def of_polynomials(self, uuu: Array, cu: Array) -> tuple[Array, Array]:
        """What they add to an odd polynomial's cumulants with (u, u, u) and with (c, u)."""

        def summed(past: _Responses) -> tuple[Array, Array]:
            uu = jnp.einsum("ta,tb->tab", past.u, past.u)
            slope = jnp.einsum("rxyz,tyz->trx", uuu, uu)
            cube = jnp.einsum("trx,tx->tr", slope, past.u)
            on_c = jnp.einsum("rjx,tx->trj", cu, past.u)
            direct = past.sixth[:, None] * cube + jnp.einsum("trj,tj->tr", on_c, past.c)
            direct += jnp.einsum("rjx,tjx->tr", cu, past.cu)
            with_u = jnp.einsum("tr,ta->tra", direct / 3, past.u) + on_c @ past.cu
            with_c = jnp.einsum("tr,tk->trk", cube, past.c)
            with_c += 3 * jnp.einsum("trx,tkx->trk", slope, past.cu)
            return (
                jnp.einsum("tra,tbc->rabc", with_u, uu),
                jnp.einsum("trk,ta->rka", with_c, past.u)
                + jnp.einsum("tr,tka->rka", cube, past.cu),
            )

        with_uuu, with_cu = self._sum(summed)
        return three_ways(with_uuu), with_cu

    def _sum(self, summed: Callable[[_Responses], Any]) -> Any:
        def flat(path: _Responses) -> Any:
            return summed(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), path))

        return sum_along(self._a_period_later, flat, self._start, self._terms)

    def _a_period_later(self, past: _Responses) -> _Responses:
        def following(with_u: Array) -> Array:
            return padded(with_u @ self._first.T, len(self._sigma), 1)

        half = jnp.einsum("ixy,ty->tix", self._second, past.u)
        c = past.c @ self._p.T + jnp.einsum("t,tix,tx->ti", past.sixth, half, past.u)
        cu = self._p @ past.cu + 2 * self._fourth[:, None, None] * half @ self._sigma
        return _Responses(following(past.u), past.sixth, c, following(cu))
