"""Ways to choose ancestors. Under each, a particle can expect its share of the children."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.elementwise import once

# Any order of the particles serves. Down the columns of a table with this many rows, running sums
# vectorise.
_ROWS = 16


def systematic(key: Array, weights: Array) -> Array:
    return evenly(weights, len(weights), jax.random.uniform(key))


def stratified(key: Array, weights: Array) -> Array:
    count = len(weights)
    reach = _reach(weights, count)
    whole = reach.astype(jnp.int32)
    offsets = jax.random.uniform(key, (count,))[jnp.minimum(whole, count - 1)]
    return _from_edges(whole + (offsets < reach - whole), count)


def multinomial(key: Array, weights: Array) -> Array:
    sums = jnp.cumsum(weights)
    chosen = jnp.searchsorted(sums, sums[-1] * jax.random.uniform(key, sums.shape), side="right")
    return jnp.minimum(chosen, len(weights) - 1).astype(jnp.uint32)


def residual(key: Array, weights: Array) -> Array:
    """Each particle gets the whole part of its expected children. The rest are multinomial."""
    count = len(weights)
    expected = count * weights / weights.sum()
    edges = _running(_table(jnp.floor(expected))).astype(jnp.int32)
    places = _running(_table(jnp.ones(count, jnp.int32))).ravel()
    return jnp.where(
        places <= edges[-1, -1], _from_edges(edges, count), multinomial(key, expected % 1)
    )


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}


def evenly(weights: Array, count: int, offset: Array | float = 0.5) -> Array:
    """`count` particles at even steps through the weights."""
    return _from_edges((_reach(weights, count) + (1 - 1e-9) * offset).astype(jnp.int32), count)


def _table(vector: Array) -> Array:
    return vector.reshape(math.gcd(len(vector), _ROWS), -1)


def _running(table: Array) -> Array:
    """The cumulative sums of a table, in the order that runs down each column in turn."""
    rows = list(itertools.accumulate(table))
    before = once((jnp.cumsum(rows[-1]) - rows[-1]).astype(float))
    return jnp.stack(rows) + before.astype(table.dtype)


def _reach(weights: Array, count: int) -> Array:
    """By particle, how many children it and those before it can expect, as a table."""
    sums = _running(_table(weights))
    return sums * (count * (1 + 1e-15) / sums[-1, -1])  # Rounding must leave no child out.


def _from_edges(edges: Array, count: int) -> Array:
    """Each child's ancestor, where `edges` counts the children up to and including each particle.

    A scatter and a cumulative sum are faster than a binary search.
    """
    children, edges = math.gcd(count, _ROWS), edges.astype(jnp.uint32)
    places = jnp.where(edges < count, _position(edges, children, count), count)
    steps = jnp.zeros(count, jnp.uint32).at[places.ravel()].add(1, mode="drop")
    ranks = jnp.minimum(_running(_table(steps)).ravel(), edges.size - 1)
    return _position(ranks, len(edges), edges.size)


def _position(rank: Array, rows: int, size: int) -> Array:
    """The index in memory of the entry that has this rank in the order down the columns."""
    return (rank & (rows - 1)) * (size // rows) + (rank >> rows.bit_length() - 1)
