"""Smoothing by backward simulation (Godsill, Doucet and West, 2004).

A path ends at a draw from the last period's particles. Going back, it takes particle i of period
t - 1 with probability proportional to w_(t-1)^i p(s_t | s_(t-1)^i). Unlike ancestors, such paths do
not merge, but they need the transition's density, and cost particles x paths for each period.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Smoothed
from jaxdsge.filters.particle.genealogy import Genealogy
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.affine import is_affine
from jaxdsge.numerics.elimination import inverse_and_log_determinant, is_singular

NO_DENSITY = (
    "Backward simulation needs the density of the transition: as many shocks as states, which "
    "move all of them, and enter linearly given the last state. A state that is settled a period "
    "before, such as capital or a lag, rules that out. Leave out method= to trace ancestors."
)
_PAIRS_AT_ONCE = 2**18  # of a path and a particle


def simulate_backward(
    space: Space, starts: Array, history: Genealogy, paths: int, key: Array
) -> tuple[Smoothed, Array]:
    """The smoothed paths, and whether the transition had a density at every weighted particle.

    Args:
        starts: Particles x states, equally weighted, before the first period.
        history: The filter's particles and weights, with a first axis for the periods.
    """
    transition, (periods, count, order) = space.transition, history.states.shape
    if transition.factor.shape != (order, order) or not is_affine(
        lambda shock: transition.function(space.initial.mean, shock), transition.no_noise
    ):
        raise Error(NO_DENSITY)

    def step(following: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        period, particles, weights = row
        equation = space.transition_into(period)
        predicted = jax.vmap(equation.without_noise)(particles)
        loadings = jax.vmap(equation.loading)(particles)
        inverses, log_determinants = jax.vmap(inverse_and_log_determinant)(loadings)
        defined = (weights > 0) & jnp.isfinite(predicted.sum(axis=1) + loadings.sum(axis=(1, 2)))
        singular = (defined & jax.vmap(is_singular)(loadings, inverses)).any()

        def one_path(path: tuple[Array, Array]) -> tuple[Array, Array]:
            state, uniform = path
            draws = jnp.sum(inverses * (state - predicted)[:, None], axis=-1)
            logs = sum(law.log_pdf(draws[:, i]) for i, law in enumerate(transition.distributions))
            logs = jnp.where(defined, logs + jnp.log(weights) - log_determinants, -jnp.inf)
            cumulative = jnp.cumsum(jnp.exp(logs - logs.max()))
            chosen = jnp.sum(cumulative <= uniform * cumulative[-1])
            return particles[chosen], equation.factor @ draws[chosen]

        uniforms = jax.random.uniform(jax.random.fold_in(key, period), (paths,))
        batch = min(paths, max(1, _PAIRS_AT_ONCE // count))
        earlier, shocks = lax.map(one_path, (following, uniforms), batch_size=batch)
        return earlier, (following, shocks, singular)

    particles = jnp.concatenate([starts[None], history.states[:-1]])
    weights = jnp.concatenate([jnp.ones((1, count)), history.weights[:-1]])
    last = history.states[-1][evenly(history.weights[-1], paths)]
    first, (states, shocks, singular) = lax.scan(
        step, last, (jnp.arange(periods), particles, weights), reverse=True
    )
    return Smoothed(states, shocks, first.mean(axis=0)), ~singular.any()
