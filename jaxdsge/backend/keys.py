"""Random keys as users give them."""

from numbers import Integral

import jax
import numpy as np
from jax import Array

from jaxdsge.errors import Error

Key = int | Array
_KINDS_BY_SHAPE = {(2,): "threefry2x32", (4,): "rbg"}  # of a key's raw data


def as_key(key: Key) -> Array:
    if isinstance(key, Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape in _KINDS_BY_SHAPE:
            return jax.random.wrap_key_data(key, impl=_KINDS_BY_SHAPE[key.shape])
        if np.issubdtype(key.dtype, np.integer) and key.shape == ():
            return jax.random.key(key)
    raise Error(f"key must be an integer or one JAX key, not {key!r}.")


def as_generator(key: Key) -> np.random.Generator:
    """A host generator, for draws that are too few to repay compiling."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
