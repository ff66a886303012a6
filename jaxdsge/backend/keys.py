"""Random keys: as users give them, and split for independent uses."""

import functools
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error

Key = int | Array | np.ndarray
_KINDS_BY_SHAPE = {(2,): "threefry2x32", (4,): "rbg"}  # of a key's raw data
_KEYS_AT_ONCE = 256  # Making too many costs far less than compiling for each count.


def as_key(key: Any) -> Array:
    """A typed JAX key from an integer, a typed key or a key's raw data. Integers give Threefry."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        return jax.random.key(int(key), impl=_KINDS_BY_SHAPE[2,])
    if isinstance(key, Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape in _KINDS_BY_SHAPE:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_KINDS_BY_SHAPE[key.shape])
        if np.issubdtype(key.dtype, np.integer) and key.shape == ():
            return jax.random.key(key, impl=_KINDS_BY_SHAPE[2,])
    raise Error(f"key must be an integer or one JAX key, not {key!r}.")


def as_generator(key: Key) -> np.random.Generator:
    """A host generator, for draws that are too few to repay compiling."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def split(key: Any, count: int, first: int = 0) -> Any:
    """The data of `count` independent Threefry keys, numbered from `first`.

    Outside compiled code they are a NumPy array, from which a row is taken at no cost.
    """
    data = key if np.shape(key) == (2,) else _threefry(as_key(key))
    keys = _numbered(data, first, -(-count // _KEYS_AT_ONCE) * _KEYS_AT_ONCE)
    return (keys if isinstance(keys, jax.core.Tracer) else np.asarray(keys))[:count]


def _threefry(key: Array) -> Array:
    """The data of a Threefry key: this key's own, or bits drawn from a key of another kind."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


@functools.partial(jax.jit, static_argnums=2)
def _numbered(key: Array, first: Any, count: int) -> Array:
    numbers = first + jnp.arange(count)
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(as_key(key), numbers))
