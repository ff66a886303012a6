"""A digest of all that decides how a kernel is traced, or none where that cannot be known.

`fingerprint` does its best with anything, to catch a mistake. This one must never be equal for two
kernels that differ, so it gives up on a user's function and on any type that it does not know.
"""

import dataclasses
import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
import sympy

_PLAIN = (type(None), bool, int, float, str, bytes)
_ATOMS = (sympy.Symbol, sympy.Number, sympy.NumberSymbol)


class _Opaque(Exception):
    pass


def identity(*values: Any) -> bytes | None:
    """Of a traced array, only the shape and type count."""
    try:
        return _digest(values)
    except (_Opaque, RecursionError):
        return None


def _digest(value: Any) -> bytes:
    kind = type(value)
    if kind in _PLAIN:
        return _joined(kind, repr(value).encode())
    if isinstance(value, jax.core.Tracer):
        return _joined(jax.Array, _digest((value.shape, str(value.dtype), value.weak_type)))
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufU":
        return _joined(kind, _digest((value.shape, str(value.dtype))), value.tobytes())
    if isinstance(value, sympy.Basic):
        return _expression(value)
    if kind is frozenset:
        return _joined(kind, *sorted(map(_digest, value)))
    if kind is dict:
        return _joined(kind, *map(_digest, value.items()))
    if kind in (tuple, list) or (isinstance(value, tuple) and _is_ours(kind)):
        return _joined(kind, *map(_digest, value))
    if _is_ours(kind) and _is_its_fields(kind):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _joined(kind, *map(_digest, fields))
    raise _Opaque


def _is_ours(kind: type) -> bool:
    return str(kind.__module__).startswith("jaxdsge.")


def _is_its_fields(kind: type) -> bool:
    options = getattr(kind, "__dataclass_params__", None)
    return issubclass(kind, eqx.Module) or bool(options and options.frozen and options.eq)


def _expression(root: sympy.Basic) -> bytes:
    @functools.cache
    def digest(node: sympy.Basic) -> bytes:
        kind = type(node)
        if not (str(kind.__module__).startswith("sympy.") or _is_ours(kind)):
            raise _Opaque
        if isinstance(node, _ATOMS):
            return _joined(kind, sympy.srepr(node).encode())
        return _joined(kind, *map(digest, node.args))

    return digest(root)


def _joined(kind: type, *parts: bytes) -> bytes:
    name = f"{kind.__module__}.{kind.__qualname__}:".encode()
    return hashlib.sha256(b"".join([name, *parts])).digest()
