"""Work on many rows in bounded memory, inside compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxdsge.backend.machine import machine
from jaxdsge.backend.sharding import Sharding

_BLOCK, _ACCELERATOR_BLOCK = 2048, 2**18


def in_chunks(function: Callable[..., Any], most: int, *arrays: ArrayLike) -> Any:
    """`vmap(function)(*arrays)`, on at most this many rows at a time.

    The last chunk is padded, where `lax.map` would compile the function a second time for it.
    Reverse-mode derivatives recompute each chunk, and so stay within the same memory.
    """
    rows = jnp.shape(arrays[0])[0]
    if rows <= most:
        return jax.vmap(function)(*arrays)
    count = -(-rows // max(most, 1))
    size = -(-rows // count)
    index = jnp.minimum(jnp.arange(count * size), rows - 1).reshape(count, size)
    chunk = jax.checkpoint(lambda chunks: jax.vmap(function)(*chunks))
    results = lax.map(chunk, [jnp.asarray(array)[index] for array in arrays])
    return jax.tree.map(lambda r: r.reshape(count * size, *r.shape[2:])[:rows], results)


def in_blocks(function: Callable[[Any, Any, int], Any], count: int, sharding: Sharding) -> Any:
    """Arrays with `count` rows, filled block by block by `function(block, first, size)`.

    The function gets a block's number, its first row and its length, and returns a pytree of arrays
    with `size` rows. Blocks bound the memory of intermediate results, and each device computes a
    run of them. The last block overlaps the one before if it must, and replaces it there.
    """
    largest = _ACCELERATOR_BLOCK if machine().is_accelerator else _BLOCK
    blocks = -(-count // largest)
    if blocks == 1:
        return function(0, 0, count)
    size = min(count, 8 * -(-count // (8 * blocks)))
    block_of = jax.jit(lambda block, first: function(block, first, size))  # traced once

    share, alone = -(-blocks // sharding.devices), sharding.devices == 1

    def fill(turn: Any, filled: Any) -> Any:
        block = jnp.minimum(sharding.index * share + turn, blocks - 1)
        first = jnp.minimum(block * size, count - size)
        place = first if alone else turn * size
        return jax.tree.map(
            lambda all, part: lax.dynamic_update_slice_in_dim(all, part, place, axis=0),
            filled,
            block_of(block, first),
        )

    def in_order(parts: Any) -> Any:
        whole = jnp.concatenate(parts)[: blocks * size]
        return jnp.concatenate([whole[: count - size], whole[-size:]])

    shapes = jax.eval_shape(block_of, jnp.asarray(0), jnp.asarray(0))
    rows = count if alone else share * size
    empty = jax.tree.map(lambda part: jnp.zeros((rows, *part.shape[1:]), part.dtype), shapes)
    filled = lax.fori_loop(0, share, fill, empty)
    if alone:
        return filled
    # In one message, since each exchange makes the devices wait for each other.
    message, unpack = ravel_pytree(filled)
    shares = map(unpack, sharding.whole(message[None], sharding.devices))
    return jax.tree.map(lambda *parts: in_order(parts), *shares)
