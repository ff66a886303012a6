"""A digest of kernels and their inputs that is the same in every process, as `hash` is not."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Mapping, Set
from numbers import Number
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import numpy as np
import sympy

_PLAIN = (type(None), bool, int, float, str, bytes)
_ATOMS = (sympy.Symbol, sympy.Number, sympy.NumberSymbol)
_UNKNOWN_OBJECT_DEPTH = 6  # how many levels of users' objects `fingerprint` looks into


class _Opaque(Exception):
    """A value holds something whose behaviour its digest could not determine."""

    pass


def exact_digest(*values: Any) -> bytes | None:
    """A digest that differs whenever the values do, and so is safe as the key of a cache.

    It is None if they hold a user's function or an unknown type. Of a traced array, only the shape
    and type count.
    """
    try:
        return _digest(values, None)
    except (_Opaque, RecursionError):
        return None


def fingerprint(*values: Any) -> bytes:
    """A digest of any values, which may miss a difference inside users' functions and objects.

    That is enough to catch a mistake, but not to key a cache.
    """
    return _digest(values, _UNKNOWN_OBJECT_DEPTH)


def _digest(value: Any, depth: int | None) -> bytes:
    """Digest one value, looking `depth` levels into unknown objects. None refuses any."""
    kind, of_part = type(value), functools.partial(_digest, depth=depth)
    if kind in _PLAIN:
        return _joined(kind, repr(value).encode())
    if isinstance(value, jax.core.Tracer):
        return _joined(jax.Array, of_part((value.shape, str(value.dtype), value.weak_type)))
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufU":
        return _joined(kind, of_part((value.shape, str(value.dtype))), value.tobytes())
    if isinstance(value, sympy.Basic):
        return _expression(value, depth is None)
    if kind is frozenset:
        return _joined(kind, *sorted(map(of_part, value)))
    if kind is dict:
        return _joined(kind, *map(of_part, value.items()))
    if kind in (tuple, list) or (isinstance(value, tuple) and _is_ours(kind)):
        return _joined(kind, *map(of_part, value))
    if _is_ours(kind) and _is_defined_by_fields(kind):
        return _joined(kind, *map(of_part, _fields(value)))
    if kind is FunctionType and _is_ours(value) and "<" not in value.__qualname__:
        return _joined(value)  # It closes over nothing, so the package's source decides it.
    if depth is None:
        raise _Opaque
    parts = [_digest(part, depth - 1) for part in _known_parts(value)] if depth else []
    return _joined(kind, *(sorted(parts) if isinstance(value, Set | Mapping) else parts))


def _is_ours(kind: Any) -> bool:
    return str(kind.__module__).startswith("jaxdsge.")


def _is_defined_by_fields(kind: type) -> bool:
    options = getattr(kind, "__dataclass_params__", None)
    return issubclass(kind, eqx.Module) or bool(options and options.frozen and options.eq)


def _fields(value: Any) -> list:
    return [getattr(value, field.name, None) for field in dataclasses.fields(value)]


def _known_parts(value: Any) -> list:
    """The parts of an unknown object that are known to decide its results, if any.

    An object can name them itself, in an attribute `decisive_parts`.
    """
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return [np.asarray(jax.random.key_data(value) if is_key else value)]
    if isinstance(value, Number):
        return [repr(value)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list | Set):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        closure, code = inspect.getclosurevars(value), value.__code__
        around = {**closure.globals, **closure.nonlocals}.values()
        numbers = [each for each in around if isinstance(each, np.ndarray | jax.Array | Number)]
        return [code.co_code, code.co_consts, value.__defaults__, *numbers]
    if dataclasses.is_dataclass(value):
        return _fields(value)
    return list(getattr(value, "decisive_parts", ()))


def _expression(root: sympy.Basic, strict: bool) -> bytes:
    """Digest a SymPy expression. If `strict`, a function class of the user's is refused."""

    @functools.cache
    def digest(node: sympy.Basic) -> bytes:
        kind = type(node)
        if strict and not (str(kind.__module__).startswith("sympy.") or _is_ours(kind)):
            raise _Opaque
        if isinstance(node, _ATOMS):
            return _joined(kind, sympy.srepr(node).encode())
        return _joined(kind, *map(digest, node.args))

    return digest(root)


def _joined(kind: Any, *parts: bytes) -> bytes:
    name = f"{kind.__module__}.{kind.__qualname__}:".encode()
    return hashlib.sha256(b"".join([name, *parts])).digest()
