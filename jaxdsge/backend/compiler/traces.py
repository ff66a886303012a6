"""Traced programs on disk. JAX's cache saves the compiling, but only after tracing again."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import jaxlib
import numpy as np
import scipy
import sympy

from jaxdsge.backend.compiler.flags import may_configure
from jaxdsge.backend.digest import exact_digest
from jaxdsge.backend.machine import machine
from jaxdsge.backend.system.disk import atomically

Result = TypeVar("Result")

_NO_MESH = jax.sharding.AbstractMesh((), ())
_CHECKSUM_BYTES = 32
_result_types: set[type] = {tuple, type(None)}


def _source() -> bytes | None:
    """A digest of the package's source, or None if it cannot be read.

    It is taken on import, so that it describes the code that runs even if the files change later.
    """
    package = Path(__file__).parents[2]
    try:
        files = [
            (path.relative_to(package).as_posix(), hashlib.sha256(path.read_bytes()).digest())
            for path in sorted(package.rglob("*.py"))
        ]
    except OSError:
        return None
    return exact_digest(files) if files else None


_SOURCE = _source()


def storable(kind: type[Result]) -> type[Result]:
    """Marks a named tuple that a remembered function may return."""
    jax.export.register_namedtuple_serialization(
        kind, serialized_name=f"{kind.__module__}.{kind.__qualname__}"
    )
    _result_types.add(kind)
    return kind


def remembered(function: Callable[..., Result], subject: Any, *arguments: Any) -> Result:
    """`function(*arguments)` while tracing, from an earlier process's trace if there is one.

    `function` must be the package's own, give no warning, and depend on nothing but `subject` and
    the arguments. The result is for jit and shard_map alone, and not for vmap or grad.
    """
    leaves, tree = jax.tree.flatten(arguments)
    if not all(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        path = _path(function, subject, arguments)
        program = path and _read(path)
        if path and not program:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in leaves]
            program = _export(path, flat, shapes)
    return program(*leaves) if program else function(*arguments)


def cache_folder() -> Path | None:
    """Where JAX keeps compiled code, if that is a local folder that we may write in too."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    allowed = may_configure() and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if allowed and folder and "://" not in str(folder) else None


def _path(function: Callable, subject: Any, arguments: tuple) -> Path | None:
    """The file for this trace, named by a digest of all that it depends on, or None for no file."""
    folder = cache_folder()
    if folder is None or _SOURCE is None:
        return None
    versions = [module.__version__ for module in (jax, jaxlib, equinox, np, scipy, sympy)]
    settings = repr(sorted(jax.config.values.items()))
    surroundings = _SOURCE, sys.version, versions, settings, machine().is_accelerator
    name = exact_digest(
        surroundings, function.__module__, function.__qualname__, subject, arguments
    )
    return folder / "traces" / name.hex() if name else None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> Callable | None:
    """The stored program, or None if its file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None
    return jax.export.deserialize(bytearray(content)).call


def _export(path: Path, function: Any, shapes: list) -> Callable:
    """Trace `function`, store it at `path` if JAX can export it, and return the program to call."""
    if not _is_storable(jax.tree.structure(function.eval_shape(*shapes))):
        return function
    try:
        content = bytes(jax.export.export(function)(*shapes).serialize())
    except (ValueError, NotImplementedError):  # It holds an operation that JAX will not export.
        return function
    with contextlib.suppress(OSError):  # A full or read-only disk costs time and nothing else.
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomically(path, overwrite=True) as file:
            file.write(_checksum(path, content) + content)
    # Not `function`: later processes must ask JAX's cache for the very same program.
    return jax.export.deserialize(bytearray(content)).call


def _is_storable(tree: Any) -> bool:
    node = tree.node_data()
    return node is None or (node[0] in _result_types and all(map(_is_storable, tree.children())))
