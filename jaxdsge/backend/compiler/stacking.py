"""From single entries to arrays and back, at no cost where one undoes the other."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The entries of the traced arrays that `stack` made, by identity, for as long as those live.
_stacked: dict[int, tuple[weakref.ref, list[Array]]] = {}


def stack(entries: Sequence[Any], shape: tuple[int, ...] | None = None) -> Array:
    """A float array from any number of scalars; without a shape, a vector."""
    scalars = [entry if _is_float(entry) else jnp.asarray(entry, dtype=float) for entry in entries]
    result = jnp.stack(scalars) if scalars else jnp.zeros(0)
    result = result if shape is None else result.reshape(shape)
    if isinstance(result, jax.core.Tracer):
        forget = functools.partial(_stacked.pop, id(result))
        _stacked[id(result)] = weakref.ref(result, forget), scalars
    return result


def unstack(array: Any) -> list[Array]:
    """The entries, row by row. After `stack` they are the very ones that went in.

    XLA would cancel the two as well, but not in reverse derivatives, and only after tracing.
    """
    if not isinstance(array, jax.core.Tracer):
        return list(array.ravel() if isinstance(array, Array | np.ndarray) else array)
    if id(array) in _stacked:
        return list(_stacked[id(array)][1])
    return list(jnp.unstack(array.ravel())) if array.size else []


def _is_float(entry: Any) -> bool:
    return isinstance(entry, jax.core.Tracer) and entry.dtype == float and not entry.weak_type
