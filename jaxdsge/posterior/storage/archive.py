"""A document of plain values and arrays, as a zip file of JSON and .npy members."""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdsge.backend.system import disk
from jaxdsge.errors import Error
from jaxdsge.posterior.storage.migrations import migrated

FORMAT = 3
IN_FOLDER = "run.jaxdsge"  # The command line's name for it.
_INDEX, _KIND = "run.json", "jaxdsge run"
_MOST_EXPANSION = 1000  # An archive that unpacks to more than this many times its size is refused.

Document = dict[str, Any]
# What reading a damaged file can raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, MemoryError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError),
)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise Error(f"A saved run is named by a path, not by {path!r}.")
    return Path(path).expanduser()


def require_writable(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise Error(f"'{path}' is a folder. Name a file for the run.")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise Error(f"The folder '{path.parent}' does not exist, or cannot be written to.")


def write(path: Path, document: Document, overwrite: bool) -> None:
    """Write the document atomically: the path holds either what it held, or all of the new."""
    require_writable(path, overwrite)
    path, arrays = path.resolve(), dict[str, np.ndarray]()
    index = {"kind": _KIND, "format": FORMAT} | _without_arrays(document, "", arrays)
    try:
        with disk.atomically(path, overwrite) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_INDEX, json.dumps(index, indent=1, allow_nan=False))
            for name, array in arrays.items():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as problem:
        raise Error(f"'{path}' could not be written: {problem.strerror or problem}.") from problem


def checksums(path: Path) -> tuple[int, ...] | None:
    """The members' checksums, which tell two versions of a file apart whatever their times.

    They are None if the file is gone, and empty if it is damaged.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            return tuple(member.CRC for member in archive.infolist())
    except OSError:
        return None
    except _DAMAGE:
        return ()


def located(path: Path) -> Path:
    """The run's file, given either that or a folder of the command line's."""
    return path / IN_FOLDER if path.is_dir() else path


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as problem:
        raise Error(f"No saved run can be read from '{path}': {problem.strerror}.") from None


def parse(content: bytes, path: Path) -> Document:
    """The document in these bytes, brought to the present format. `path` is for messages."""
    if not content.startswith(b"PK"):
        raise Error(f"'{path}' is not a saved jaxdsge run, or is damaged.")
    with damage_reported(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_EXPANSION * len(content):
            raise ValueError("it would unpack to far more than a run does")
        index = json.loads(archive.read(_INDEX)) if _INDEX in archive.namelist() else {}
        if index.get("kind") != _KIND:
            raise Error(f"'{path}' is not a saved jaxdsge run, or is damaged.")
        if index["format"] > FORMAT:
            raise Error(
                f"'{path}' has format {index['format']}, from a newer jaxdsge. This one reads "
                f"formats up to {FORMAT}: upgrade it."
            )
        return migrated(_with_arrays(index, archive))


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into an error that says so."""
    try:
        yield
    except _DAMAGE as problem:
        cause = f"it lacks {problem}" if isinstance(problem, KeyError) else problem
        raise Error(f"The saved run '{path}' is damaged: {cause}.") from problem


def _exists(path: Path) -> Error:
    return Error(
        f"'{path}' exists. Choose another name, or pass overwrite=True to replace it. "
        "To go on with a saved run, use jd.resume."
    )


def _without_arrays(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """The value as JSON can hold it. Its arrays move into `arrays`, by their member names."""
    if isinstance(value, Mapping):
        return {key: _without_arrays(item, f"{name}/{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(item, f"{name}/{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays[f"{name[1:]}.npy"] = value
        return {"$array": f"{name[1:]}.npy"}
    finite = not isinstance(value, float) or math.isfinite(value)
    return value if finite else {"$number": str(value)}


def _with_arrays(value: Any, archive: zipfile.ZipFile) -> Any:
    """The inverse of `_without_arrays`."""
    if isinstance(value, list):
        return [_with_arrays(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if list(value) == ["$array"]:
        return np.load(io.BytesIO(archive.read(value["$array"])), allow_pickle=False)
    if list(value) == ["$number"]:
        return float(value["$number"])
    return {key: _with_arrays(item, archive) for key, item in value.items()}
