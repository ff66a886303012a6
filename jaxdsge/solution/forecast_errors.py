"""The variance of the forecast error some periods ahead, from all shocks and from each alone."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.tracing import is_traced
from jaxdsge.solution.simulation import first_state, standard_shocks, variables_at
from jaxdsge.solvers.dynamics import Dynamics


@functools.partial(jit_when_hot, static_argnums=1)
def of_linear(dynamics: Dynamics, horizon: int) -> Array:
    """The variances as sums of squared responses: a row for all shocks, then one for each."""
    linear, slopes = dynamics.linear, dynamics.taylor_expansions().variables.first

    def step(states: Array, _: None) -> tuple[Array, Array]:
        return linear.transition @ states, (slopes @ states) ** 2

    impact = linear.impact @ dynamics.equations.shock_factor
    alone = lax.scan(step, impact, length=horizon)[1].sum(axis=0).T
    return jnp.vstack([alone.sum(axis=0), alone])


def by_simulation(dynamics: Dynamics, horizon: int, paths: int, key: Array) -> Array:
    """The table of `of_linear`, from paths that start at rest. All rows use the same draws."""
    # All horizons share one program, but reverse mode needs a loop whose length is known.
    return (_simulated if is_traced(dynamics) else _compiled)(dynamics, horizon, paths, key)


def _simulated(dynamics: Dynamics, horizon: int, paths: int, key: Array) -> Array:
    factor = dynamics.equations.shock_factor

    def variances(active: Array) -> Array:
        def shocks(period: Array | int) -> Array:
            standard = standard_shocks(dynamics, jax.random.fold_in(key, period), (paths,))
            return standard @ (factor * active).T

        def step(period: Array, states: Array) -> Array:
            return jax.vmap(lambda s, e: dynamics.transition(s, e))(states, shocks(period))

        first = jax.vmap(lambda shock: first_state(dynamics, dynamics.rest, shock))(shocks(0))
        states = lax.fori_loop(1, horizon, step, first)
        return variables_at(dynamics, states).var(axis=0)

    return lax.map(variances, jnp.vstack([jnp.ones(len(factor)), jnp.eye(len(factor))]))


_compiled = jax.jit(_simulated, static_argnums=2)
