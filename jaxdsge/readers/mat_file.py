"""Read a MATLAB .mat file, after checking what it would unpack to."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import scipy.io

from jaxdsge.errors import DataError
from jaxdsge.readers import limits

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17  # classes of a matrix
_COMPLEX = 0x800


def variables_in(raw: bytes) -> dict[str, Any]:
    """The file's variables by name, as `scipy.io.loadmat` gives them."""
    if raw.startswith(b"# Created by Octave"):
        raise DataError("it is in Octave's text format. Save with the option -v7.")
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DataError("version 7.3 files cannot be read. Save with the option -v7.")
    try:
        if 0 not in raw[:4]:  # Version 4 has a zero there, and no compression.
            _check(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            saved = scipy.io.loadmat(io.BytesIO(raw))
    except DataError:
        raise
    except Exception as problem:  # SciPy raises errors of many kinds for a damaged file.
        raise DataError(f"it cannot be read as a MATLAB file: {problem}") from None
    return {name: value for name, value in saved.items() if not name.startswith("__")}


def _check(raw: bytes) -> None:
    """Check a file's sizes and type codes. SciPy trusts them, and a wrong one can crash Python."""
    if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] not in (b"IM", b"MI"):
        raise ValueError("it does not begin like one.")
    order, unpacked = "<" if raw[_HEADER_BYTES - 2] == ord("I") else ">", 0
    for kind, content in _elements(memoryview(raw)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            room = limits.UNPACKED.most + 1 - unpacked
            content = memoryview(zlib.decompressobj().decompress(content, room))
            unpacked += len(content)
            limits.UNPACKED.check(unpacked, error=DataError)
            kind, content = next(_elements(content, order))
        if kind == _MATRIX:
            _check_matrix(content, order, depth=1)


def _check_matrix(content: memoryview, order: str, depth: int) -> None:
    """Check one matrix, whose elements are its flags, shape, name and data, and any inside it."""
    limits.NESTING.check(depth, error=DataError)
    parts = list(_elements(content, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    matrix_class, sound = flags & 0xFF, len(parts[0][1]) == 8
    if matrix_class not in (_SPARSE, _OPAQUE):
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        sound &= len(shape) >= 2 and min(shape) >= 0 and math.prod(shape) <= len(content)
    if _CHARACTERS <= matrix_class <= _LAST_NUMERIC:
        needed = (6 if matrix_class == _SPARSE else 4) + bool(flags & _COMPLEX)
        sound &= len(parts) == needed and all(kind != _MATRIX for kind, _ in parts)
    if not sound or any(kind not in (*_PLAIN_TYPES, _MATRIX) for kind, _ in parts):
        raise ValueError("it is damaged.")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order, depth + 1)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the data of each element. `order` is the byte order, as in `struct`."""
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # A small element holds its size and its data in the same eight bytes.
            yield kind & 0xFFFF, content[position + 4 : position + 8][: kind >> 16]
            position += 8
        else:
            yield kind, content[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
