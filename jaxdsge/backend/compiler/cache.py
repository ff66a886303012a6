"""Keep JAX's cache of compiled code sound and bounded."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import wrapt

LIMIT = 2**30  # bytes


def trim(folder: Path, limit: int = LIMIT) -> None:
    """Delete what was used longest ago, until the rest fits. JAX's own limit would miss traces."""
    with contextlib.suppress(OSError):  # Another process may be doing the same.
        files = [(path, path.stat()) for path in folder.rglob("*") if path.is_file()]
        files.sort(key=lambda file: max(file[1].st_atime, file[1].st_mtime), reverse=True)
        for path, status in files:
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def replace_damaged_entries(config: Any) -> None:
    """JAX writes an entry in place, and would warn of one that a kill cut short at every run."""

    def read(wrapped: Callable, _: object, arguments: tuple, options: dict) -> Any:
        try:
            return wrapped(*arguments, **options)
        except Exception:
            Path(config.values["jax_compilation_cache_dir"], f"{arguments[0]}-cache").unlink()
            return None, None

    with contextlib.suppress(ImportError, AttributeError):  # JAX does not promise this name.
        wrapt.wrap_function_wrapper("jax._src.compilation_cache", "get_executable_and_time", read)
