"""Read a text file, however it was saved."""

import codecs
import os
import re

from jaxdsge.errors import Error
from jaxdsge.readers.limits import Limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike, limit: Limit, error: type[Error]) -> bytes:
    try:
        with open(path, "rb") as file:
            limit.check(os.fstat(file.fileno()).st_size, error=error)
            raw = file.read(limit.most + 1)  # A pipe has no size to ask for.
    except (OSError, ValueError) as problem:
        raise error(f"Cannot read it: {getattr(problem, 'strerror', problem)}.") from None
    limit.check(len(raw), error=error)
    return raw


def decode(raw: bytes, error: type[Error]) -> str:
    try:
        text = _decoded(raw).rstrip("\0")
    except UnicodeDecodeError as problem:
        raise error(f"it is not valid {problem.encoding} text.") from None
    if "\0" in text:
        raise error("it is not a text file.")
    return normalise(text)


def normalise(text: str) -> str:
    """Unix line ends, and no byte-order mark or end-of-file character."""
    text = re.sub(r"(?<!\r)\r++\n|[\r\x85\u2028\u2029]", "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a")


def _decoded(raw: bytes) -> str:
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
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
