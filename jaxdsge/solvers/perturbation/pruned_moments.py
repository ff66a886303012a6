"""Closed-form moments of a pruned solution with symmetric shocks.

The state's parts are f (first order), c (second order, less its mean) and d (third
order), and u is f followed by the new shocks, unless they only add. Every variable is the sum of an
even polynomial, in (uu, c), and an odd one, in (u, d, uc, uuu). The two are uncorrelated. Wick's
theorem reduces all their moments to a few joint cumulants of (u, c, d), each of which solves a
Stein equation. The largest has four axes, where the covariance of the augmented state of Andreasen,
Fernandez-Villaverde and Rubio-Ramirez (2018) would have six.

Shocks that are not normal add terms in the fourth cumulant of u, which solves a Stein equation too,
and at order 3 those of high_cumulants.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdsge.numerics.linalg import solve_lyapunov, solve_stein, times_each
from jaxdsge.numerics.probability.distributions import Distribution, Normal, cumulants
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.taylor import padded, three_ways
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.high_cumulants import HighCumulants


class _Even(NamedTuple):
    """The coefficients of even polynomials, or some variables' joint cumulants with these terms."""

    uu: Array  # rows x u x u
    c: Array  # rows x states


class _Odd(NamedTuple):
    """The same for odd polynomials."""

    u: Array
    uuu: Array
    cu: Array  # rows x states x u
    d: Array


class PrunedMoments:
    """The stationary cumulants of a pruned state, from which any variable's moments follow.

    Without `distributions` the shocks are normal. The means are the same for every law. If only the
    `curved` states have higher-order parts, c and d hold no others.

    Attributes:
        n, m: The lengths of f and of u.
        p, p_c: The linear transition of f, and that of c and d.
        sigma, uuuu: The covariance of u, and its fourth cumulant if a shock is not normal.
        c, d: The joint cumulants of those two parts with the even and with the odd terms.
    """

    def __init__(
        self,
        transition: Expansion,
        shock_factor: Array,
        distributions: Sequence[Distribution] = (),
        curved: np.ndarray | None = None,
    ):
        first, self.shock_factor = transition.first, shock_factor
        self.order = 1 + (transition.second is not None) + (transition.third is not None)
        self.n = n = len(first)
        self.m = n if transition.second is None else transition.second.shape[1]
        self.curved: slice | np.ndarray = slice(n) if curved is None else curved
        self.transition = transition = jax.tree.map(lambda term: term[self.curved], transition)
        self.to_next, self.p = first[:, : self.m].T, first[:, :n]
        self.p_c, loading = transition.first[:, self.curved], first[:, n:] @ shock_factor
        self.f_variance = solve_lyapunov(self.p, loading @ loading.T)
        self.sigma, impact = self.f_variance, loading.T
        if self.m > n:
            self.sigma = block_diag(self.f_variance, shock_factor @ shock_factor.T)
            self.sigma = self.sigma.reshape(self.m, self.m)
            impact = jnp.pad(shock_factor.T, ((0, 0), (n, 0)))
        self.uuuu: Array | None = None
        self.high: HighCumulants | None = None
        if transition.second is not None:
            self.second = transition.second
            self._solve_shock_cumulants(impact, distributions)
            drift = jnp.tensordot(self.second, self.sigma, 2) + transition.risk
            self.c_mean = jnp.linalg.solve(jnp.eye(len(drift)) - self.p_c, drift)
            self._solve_second_order()
        if self.order == 3:
            self._solve_third_order()

    def of_state(self, first: Array | None = None, places: np.ndarray | None = None) -> Gaussian:
        """The mean and covariance of f, the second-order part and any third, as gaps from rest.

        If f only holds combinations of the states, `first` gives their slopes on the last period's
        f and the shocks, and `places` the positions of the curved ones among them.
        """
        variance, d_with_f = self.f_variance, self.d.u[:, : self.n] if self.order == 3 else None
        if first is not None and len(first) > self.n:
            on_f, loading = first[:, : self.n], first[:, self.n :] @ self.shock_factor
            variance = on_f @ variance @ on_f.T + loading @ loading.T
            variance = (variance + variance.T) / 2
            d_with_f = None if d_with_f is None else self.d_with_last_u @ on_f.T
        placed = jnp.eye(len(variance))[:, self.curved if places is None else places]
        mean = jnp.pad(placed @ self.c_mean, (len(placed), (self.order - 2) * len(placed)))
        of_c, nothing = placed @ self.c.c @ placed.T, jnp.zeros_like(variance)
        if d_with_f is None:
            return Gaussian(mean, jnp.block([[variance, nothing], [nothing, of_c]]))
        blocks = [
            [variance, nothing, d_with_f.T @ placed.T],
            [nothing, of_c, nothing],
            [placed @ d_with_f, nothing, placed @ self.d.d @ placed.T],
        ]
        return Gaussian(mean, jnp.block(blocks))

    def mean(self, variables: Expansion) -> Array:
        if variables.second is None:
            return variables.level
        curvature = jnp.tensordot(variables.second, self.f_variance, 2)
        shift = variables.first[:, self.curved] @ self.c_mean
        return variables.level + shift + curvature + variables.risk

    def autocovariance(self, variables: Expansion, lag: int) -> Array:
        """Entry (i, j) is the covariance of variable i, `lag` periods ago, with variable j."""
        wide = variables._replace(first=padded(variables.first, self.m, 1)).widened()
        if self.order < 3:
            later = variables.first @ jnp.linalg.matrix_power(self.p, lag)
            total = variables.first @ self.f_variance @ later.T
        else:
            odd = self._odd(wide)
            odd = odd._replace(u=odd.u + wide.first)
            row = self._odd_row(odd, self._beyond_normal(odd))
            row = lax.fori_loop(0, lag, lambda _, r: self._advance_odd(r), row)
            total = self._pair_odd(row, odd)
        if wide.second is not None:
            even = _Even(wide.second, variables.first[:, self.curved])
            cumulants = lax.fori_loop(
                0, lag, lambda _, r: self._advance_even(r), self._even_row(even)
            )
            total += self._pair_even(cumulants, even)
        return total

    def _stationary(self, forcing: Array, u_axes: int) -> Array:
        """Solve a cumulant's Stein equation. The last `u_axes` axes are zero for new shocks."""
        on_states = forcing[(..., *[slice(self.n)] * u_axes)]
        right, left_axes = (self.p, forcing.ndim - u_axes) if u_axes else (self.p_c, 1)
        solved = solve_stein(self.p_c, right.T, on_states, left_axes=left_axes)
        return padded(solved, self.m, u_axes)

    def _next(self, tensor: Array, axes: int) -> Array:
        """From cumulants with u to those with next period's u."""
        return padded(times_each(tensor, self.to_next, axes), self.m, axes)

    def _solve_shock_cumulants(self, impact: Array, distributions: Sequence[Distribution]) -> None:
        """`impact` is shocks x u: the first effect on u of one standard deviation of each."""
        others = [i for i, distribution in enumerate(distributions) if distribution != Normal()]
        if not others:
            return
        fourth, sixth = jnp.array([cumulants(distributions[i]) for i in others]).T
        impact = impact[np.array(others)]

        def fourth_powers(rows: Array) -> Array:
            squares = jnp.einsum("ka,kb->kab", rows, rows)
            return jnp.einsum("k,kab,kcd->abcd", fourth, squares, squares)

        of_f = solve_stein(self.p, self.p.T, fourth_powers(impact @ self.to_next))
        self.uuuu = padded(of_f, self.m, 4) + fourth_powers(impact)
        if self.order == 3:
            terms = self.to_next.T, self.second, self.p_c
            self.high = HighCumulants(*terms, self.sigma, impact, fourth, sixth)

    def _solve_second_order(self) -> None:
        # Each cumulant's forcing is one step of its recursion with itself at zero,
        # and needs only the cumulants before it.
        following = _Even(self.second, self.p_c)
        self.c = _Even(jnp.zeros_like(self.second), jnp.zeros_like(self.p_c))
        for name, u_axes in (("uu", 2), ("c", 0)):
            forcing = getattr(self._advance_even(self._even_row(following)), name)
            self.c = self.c._replace(**{name: self._stationary(forcing, u_axes)})

    def _even_row(self, even: _Even) -> _Even:
        """The joint cumulants of these even polynomials with the terms uu and c."""
        with_uu = jnp.tensordot(even.c, self.c.uu, 1) + 2 * times_each(even.uu, self.sigma, 2)
        if self.uuuu is not None:
            with_uu += jnp.tensordot(even.uu, self.uuuu, 2)
        return _Even(with_uu, self._pair_even(self.c, even).T)

    def _pair_even(self, row: _Even, even: _Even) -> Array:
        """The covariances with these even polynomials, of variables whose cumulants are `row`."""
        return row.c @ even.c.T + jnp.einsum("rab,sab->rs", row.uu, even.uu)

    def _advance_even(self, row: _Even) -> _Even:
        """The same variables' cumulants with the even terms one period later."""
        return _Even(self._next(row.uu, 2), self._pair_even(row, _Even(self.second, self.p_c)))

    def _solve_third_order(self) -> None:
        n, m = len(self.p_c), self.m
        spread = times_each(self.second, self.sigma, 2) + jnp.tensordot(self.p_c, self.c.uu, 1)
        if self.uuuu is not None:
            spread += jnp.tensordot(self.second, self.uuuu, 2)
        mixed = 2 * jnp.einsum("iax,jxb->ijab", spread, self.second @ self.sigma)
        mixed += mixed.swapaxes(2, 3)
        mixed += mixed.swapaxes(0, 1)
        if self.uuuu is not None and self.high is not None:
            linked = jnp.einsum("ixy,jyz->ijxz", self.second @ self.sigma, self.second)
            mixed += 4 * jnp.tensordot(linked, self.uuuu, 2) + self.high.of_second_parts()
        self.ccuu = self._stationary(self._next(mixed, 2), 2)
        self.following = self._odd(self.transition)
        beyond = self._beyond_normal(self.following)
        self.d = _Odd(*(jnp.zeros((n, *shape)) for shape in ((m,), (m, m, m), (n, m), (n,))))
        for name, u_axes in (("u", 1), ("uuu", 3), ("cu", 1), ("d", 0)):
            forcing = getattr(self._advance_odd(self._odd_row(self.following, beyond)), name)
            self.d = self.d._replace(**{name: self._stationary(forcing, u_axes)})
        self.d_with_last_u = self._odd_row(self.following, beyond).u

    def _odd(self, expansion: Expansion) -> _Odd:
        """The third-order part of an expansion."""
        assert expansion.second is not None and expansion.third is not None
        cu = 2 * expansion.second[:, self.curved]
        u = jnp.einsum("rjx,j->rx", cu, self.c_mean) + expansion.risk_slope
        return _Odd(u, expansion.third, cu, expansion.first[:, self.curved])

    def _linear_part(self, odd: _Odd) -> Array:
        return odd.u + 3 * jnp.tensordot(odd.uuu, self.sigma, 2)

    def _beyond_normal(self, odd: _Odd) -> tuple[Array, Array, Array] | None:
        """What the shocks' higher cumulants add to the cumulants with u, uuu and cu."""
        if self.uuuu is None or self.high is None:
            return None
        uuu, cu = self.high.of_polynomials(odd.uuu, odd.cu)
        uuu += jnp.tensordot(self._linear_part(odd), self.uuuu, 1)
        uuu += 3 * three_ways(jnp.einsum("rxya,xybc->rabc", odd.uuu @ self.sigma, self.uuuu))
        return jnp.tensordot(odd.uuu, self.uuuu, 3), uuu, cu

    def _odd_row(self, odd: _Odd, beyond: tuple[Array, Array, Array] | None) -> _Odd:
        """The joint cumulants of these odd polynomials with the terms u, uuu, cu and d."""
        sigma, c, linear = self.sigma, self.c, self._linear_part(odd)
        through_d = _Odd(*(jnp.tensordot(odd.d, cumulant, 1) for cumulant in self.d))
        cu_sigma = odd.cu @ sigma
        u = linear @ sigma + jnp.tensordot(odd.cu, c.uu, 2)
        uuu = three_ways(jnp.einsum("rja,jbc->rabc", cu_sigma, c.uu)) + 6 * times_each(
            odd.uuu, sigma, 3
        )
        cu = (
            jnp.einsum("rx,kxa->rka", linear, c.uu)
            + jnp.einsum("rja,jk->rka", cu_sigma, c.c)
            + jnp.einsum("rjx,jkxa->rka", odd.cu, self.ccuu)
            + 3 * jnp.einsum("rxyz,kxy->rkz", odd.uuu, c.uu) @ sigma
        )
        if beyond is not None:
            u, uuu, cu = u + beyond[0], uuu + beyond[1], cu + beyond[2]
        return _Odd(
            u + through_d.u, uuu + through_d.uuu, cu + through_d.cu, self._pair_odd(self.d, odd).T
        )

    def _pair_odd(self, row: _Odd, odd: _Odd) -> Array:
        """The covariances with these odd polynomials, of variables whose cumulants are `row`."""
        cubic = jnp.einsum("rabc,sabc->rs", row.uuu, odd.uuu)
        mixed = jnp.einsum("rja,sja->rs", row.cu, odd.cu)
        return row.u @ self._linear_part(odd).T + cubic + mixed + row.d @ odd.d.T

    def _advance_odd(self, row: _Odd) -> _Odd:
        """The same variables' cumulants with the odd terms one period later."""
        cu = (
            jnp.einsum("kj,rja->rka", self.p_c, row.cu)
            + jnp.einsum("kxy,rxya->rka", self.second, row.uuu)
            + 2 * jnp.einsum("kxy,rx->rky", self.second, row.u) @ self.sigma
        )
        with_d = self._pair_odd(row, self.following)
        return _Odd(self._next(row.u, 1), self._next(row.uuu, 3), self._next(cu, 1), with_d)
