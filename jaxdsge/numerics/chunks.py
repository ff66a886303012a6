"""vmap in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike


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
