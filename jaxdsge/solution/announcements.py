"""Paths along which agents know future shocks."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.solvers.first_order.solution import LinearSolution


def foreseen(linear: LinearSolution, state: Array, later: Array) -> tuple[Array, Array]:
    """The first-order path from today's state, if agents know the shocks of the next h periods.

    In gaps from the steady state, x_t = P s_t + n_t. Only the news n_t depends on those shocks, and
    it follows backward from the last of them: n_t = F n_(t+1) + K e_(t+1) (Laseen and Svensson,
    2011, "Anticipated Alternative Policy Rate Paths in Policy Simulations").

    Args:
        linear: The first-order solution.
        state: Today's, with today's shocks in it.
        later: The known shocks, h x shocks.

    Returns:
        The variables from today on, (1 + h) x variables; and tomorrow's state without its shocks.
    """
    equations, P = linear.steady.equations, linear.policy
    s, x, no_shock = equations.steady_states, equations.steady_policies, equations.no_shock
    on_policies = jax.jacfwd(equations.g, argnums=1)(s, x, no_shock)

    def moved(gap: Array, news: Array, shock: Array) -> Array:
        return linear.transition @ gap + on_policies @ news + linear.impact @ shock

    def arguments(gap: Array, news: Array, shock: Array, next_news: Array) -> tuple[Array, ...]:
        """Today's s, x and z."""
        today, following = (s + gap, x + P @ gap + news), moved(gap, news, shock)
        return *today, equations.h(*today, shock, s + following, x + P @ following + next_news)

    rest = jnp.zeros_like(s), jnp.zeros_like(x), no_shock, jnp.zeros_like(x)
    on_news, *others = jax.jacfwd(lambda *at: equations.f(*arguments(*at)), (1, 2, 3))(*rest)
    K, F = jnp.split(-jnp.linalg.solve(on_news, jnp.hstack(others)), [len(no_shock)], axis=1)
    levels, slopes = jax.linearize(lambda *at: equations.variables(*arguments(*at)), *rest)

    def back(next_news: Array, shock: Array) -> tuple[Array, tuple]:
        news = F @ next_news + K @ shock
        return news, (news, shock, next_news)

    def forward(gap: Array, row: tuple) -> tuple[Array, Array]:
        return moved(gap, *row[:2]), levels + slopes(gap, *row)

    rows = lax.scan(back, jnp.zeros_like(x), jnp.vstack([later, no_shock]), reverse=True)[1]
    return lax.scan(forward, state - s, rows)[1], s + moved(state - s, rows[0][0], no_shock)
