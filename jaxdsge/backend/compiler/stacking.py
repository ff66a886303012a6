"""From single entries to arrays and back. XLA cancels the two where one undoes the other."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def stack(entries: Sequence[Any], shape: tuple[int, ...] | None = None) -> Array:
    """A float array from any number of scalars; without a shape, a vector."""
    scalars = [entry if _is_float(entry) else jnp.asarray(entry, dtype=float) for entry in entries]
    result = jnp.stack(scalars) if scalars else jnp.zeros(0)
    return result if shape is None else result.reshape(shape)


def unstack(array: Any) -> list[Array]:
    """The entries, row by row."""
    if not isinstance(array, jax.core.Tracer):
        return list(array.ravel() if isinstance(array, Array | np.ndarray) else array)
    return list(jnp.unstack(array.ravel())) if array.size else []


def _is_float(entry: Any) -> bool:
    return isinstance(entry, jax.core.Tracer) and entry.dtype == float and not entry.weak_type
