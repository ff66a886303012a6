"""Keep JAX's cache of compiled code sound and bounded."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import wrapt

LIMIT = 2**30  # bytes


def trim(folder: Path, limit: int = LIMIT) -> None:
    """Delete the least recently used files, until the rest fit in `limit` bytes.

    JAX's own limit on the cache would not count the traces that are kept in the same folder.
    """
    with contextlib.suppress(OSError):  # Another process may be doing the same.
        files = [(path, path.stat()) for path in folder.rglob("*") if path.is_file()]
        files.sort(key=lambda file: max(file[1].st_atime, file[1].st_mtime), reverse=True)
        for path, status in files:
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def replace_damaged_entries(config: Any) -> None:
    """Make JAX delete a cache entry that it cannot read, so that the entry is written again.

    JAX writes an entry in place, and would otherwise warn at every run of one that a kill cut
    short.
    """

    def read(wrapped: Callable, _: object, arguments: tuple, options: dict) -> Any:
        try:
            return wrapped(*arguments, **options)
        except Exception:
            Path(config.values["jax_compilation_cache_dir"], f"{arguments[0]}-cache").unlink()
            return None, None

    with contextlib.suppress(ImportError, AttributeError):  # JAX does not promise this name.
        wrapt.wrap_function_wrapper("jax._src.compilation_cache", "get_executable_and_time", read)
