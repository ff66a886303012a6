"""A digest of kernels and their inputs that is the same in every process, as `hash` is not."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Mapping, Set
from numbers import Number
from types import FunctionType
from typing import Any

import jax
import numpy as np
import sympy

_DEEPEST = 16


def fingerprint(*values: Any) -> bytes:
    return _digest(values, 0)


def _digest(value: Any, depth: int) -> bytes:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        text = _array(value)
    elif isinstance(value, sympy.Basic):
        text = _expression(value)
    elif isinstance(value, str | bytes | Number | None):
        text = repr(value).encode()
    else:
        parts = [_digest(part, depth + 1) for part in _parts(value)] if depth < _DEEPEST else []
        ordered = sorted(parts) if isinstance(value, Set | Mapping) else parts
        text = b"".join([type(value).__name__.encode(), *ordered])
    return hashlib.blake2b(text, digest_size=16).digest()


def _array(value: Any) -> bytes:
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return repr(array.shape).encode() + (b"" if array.dtype.hasobject else array.tobytes())


@functools.lru_cache(maxsize=4096)
def _expression(expression: sympy.Basic) -> bytes:
    return str(expression).encode()


def _parts(value: Any) -> list:
    """What is known to decide a result. Of any other object only the type counts."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list | Set):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        code = value.__code__
        return [code.co_code, code.co_consts, value.__defaults__, *_captured(value)]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return list(getattr(value, "decisive_parts", ()))


def _captured(function: FunctionType) -> list:
    """The numbers that a user's function takes from its surroundings."""
    closure = inspect.getclosurevars(function)
    around = {**closure.globals, **closure.nonlocals}.values()
    return [value for value in around if isinstance(value, np.ndarray | jax.Array | Number)]
