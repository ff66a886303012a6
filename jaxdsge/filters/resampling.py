"""Ways to choose ancestors. Under each, a particle can expect its share of the children."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def systematic(key: Array, weights: Array) -> Array:
    return evenly(weights, len(weights), jax.random.uniform(key))


def stratified(key: Array, weights: Array) -> Array:
    count = len(weights)
    reach = count * _cumulative(weights)
    whole = jnp.floor(reach)
    offsets = jax.random.uniform(key, (count,))[jnp.minimum(whole.astype(int), count - 1)]
    return _from_edges(whole + (offsets < reach - whole), count)


def multinomial(key: Array, weights: Array) -> Array:
    draws = jax.random.uniform(key, weights.shape)
    chosen = jnp.searchsorted(_cumulative(weights), draws, side="right")
    return jnp.minimum(chosen, len(weights) - 1).astype(jnp.uint32)


def residual(key: Array, weights: Array) -> Array:
    count = len(weights)
    expected = count * weights / weights.sum()
    edges = jnp.cumsum(jnp.floor(expected))
    by_chance = multinomial(key, expected % 1)
    return jnp.where(jnp.arange(count) < edges[-1], _from_edges(edges, count), by_chance)


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}


def evenly(weights: Array, count: int, offset: Array | float = 0.5) -> Array:
    """`count` particles at even steps through the weights."""
    return _from_edges(jnp.ceil(count * _cumulative(weights) - offset), count)


def _cumulative(weights: Array) -> Array:
    sums = jnp.cumsum(weights)
    return sums / sums[-1]


def _from_edges(edges: Array, count: int) -> Array:
    """`edges` counts the children of each particle and those before it. This beats a search."""
    steps = jnp.zeros(count, jnp.int32).at[edges[:-1].astype(jnp.uint32)].add(1, mode="drop")
    return jnp.cumsum(steps).astype(jnp.uint32)
