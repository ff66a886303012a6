"""Read a text file, however it was saved."""

import codecs
import os
import re
from pathlib import Path

from jaxdsge.errors import Error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike, error: type[Error]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as problem:
        raise error(f"Cannot read '{path}': {problem.strerror}.") from None


def read_text(path: str | os.PathLike, error: type[Error]) -> str:
    raw = read_bytes(path, error)
    try:
        text = _decode(raw)
    except UnicodeDecodeError as problem:
        raise error(f"'{path}' is not valid {problem.encoding} text.") from None
    if "\0" in text:
        raise error(f"'{path}' is not a text file.")
    return normalise(text)


def normalise(text: str) -> str:
    """Unix line ends, and no byte-order mark or end-of-file character."""
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    for zeros, encoding in ((raw[1::2], "utf-16-le"), (raw[::2], "utf-16-be")):
        if zeros.count(0) > len(raw) / 3:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Names and numbers are ASCII, so the wrong code page can only garble comments.
        return raw.decode("cp1252", errors="replace")
