"""Read a text file, however it was saved."""

import os
import re

import charset_normalizer

from jaxdsge.errors import Error
from jaxdsge.readers.limits import Limit


def read_bytes(path: str | os.PathLike, limit: Limit, error: type[Error]) -> bytes:
    """The file's content. A file that cannot be read, or that passes `limit`, raises `error`."""
    try:
        with open(path, "rb") as file:
            limit.check(os.fstat(file.fileno()).st_size, error=error)
            raw = file.read(limit.most + 1)  # A pipe has no size to ask for.
    except (OSError, ValueError) as problem:
        raise error(f"Cannot read it: {getattr(problem, 'strerror', problem)}.") from None
    limit.check(len(raw), error=error)
    return raw


def decode(raw: bytes, error: type[Error]) -> str:
    # Formulas and tables look so unlike prose that the default threshold rejects valid UTF-8.
    match = charset_normalizer.from_bytes(raw, threshold=1.0).best()
    if match is None:
        raise error("it is not a text file. Save it as UTF-8.")
    if "\0" in (text := normalise(str(match))):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise error(f"it is not a text file: line {line} has a NUL character. Save it as UTF-8.")
    return text


def normalise(text: str) -> str:
    """The text with Unix line ends, and without byte-order marks or padding at its end."""
    text = re.sub(r"(?<!\r)\r++\n|[\r\x85\u2028\u2029]", "\n", text)
    return text.replace("\ufeff", "").rstrip("\0\x1a")
