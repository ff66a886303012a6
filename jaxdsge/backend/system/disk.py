"""Writing files so that nothing is lost."""

import contextlib
import glob
import itertools
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxdsge.errors import Error


@contextlib.contextmanager
def atomically(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A file to write. Whatever happens, the path then holds what it held, or all of that file.

    Unless `overwrite`, a path that is taken raises FileExistsError.
    """
    partial = path.with_name(f".{path.name[:200]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _linked(partial, path):
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _linked(partial: Path, path: Path) -> bool:
    """Give `partial` the name `path` by a hard link. False means that links are not supported.

    Linking fails if another process took the name meanwhile, where renaming would overwrite it.
    """
    try:
        os.link(partial, path)
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(path) from None
        return False  # This file system has no links.
    return True


def remove_partial_files(path: Path) -> None:
    """Delete the temporary files that a killed process left behind while writing `path`."""
    path = path.resolve()
    for partial in path.parent.glob(f".{glob.escape(path.name[:200])}.{'?' * 8}.partial"):
        partial.unlink(missing_ok=True)


def lock_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.lock")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other processes from working on this file. Only a killed one leaves the lock behind."""
    import filelock

    lock = filelock.FileLock(lock_of(path.resolve()), is_singleton=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise Error(
            f"Another jaxdsge is working on '{path}'. Wait for it, or use a copy."
        ) from None
    except (OSError, NotImplementedError):
        pass  # The disk is full or has no locks. Checkpoints still notice another writer.
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with contextlib.suppress(OSError):
                Path(lock.lock_file).unlink()
        lock.release()


def unused_path(stem: str | Path, suffix: str = "") -> Path:
    """The first of stem, stem-2, stem-3 and so on that is free."""
    counters = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (Path(f"{stem}{counter}{suffix}") for counter in counters)
    return next(path for path in paths if not os.path.lexists(path))
