"""Read a model from a file or from text."""

import os
import re
from pathlib import Path

from jaxdsge.errors import ModelError
from jaxdsge.model.model import Model
from jaxdsge.readers.dge import parse_dge
from jaxdsge.readers.text import normalise, read_text


def load(path: str | os.PathLike) -> Model:
    """Read a model file."""
    text = read_text(path, ModelError)
    try:
        return _parse(text, Path(path).stem)
    except ModelError as problem:
        raise ModelError(f"{path}: {problem}") from None


def parse(text: str) -> Model:
    """Read a model from the text of a model file."""
    if not isinstance(text, str):
        raise ModelError(f"parse takes a model's text, not {text!r}. For a file, use load.")
    return _parse(normalise(text), "model")


def _parse(text: str, name: str) -> Model:
    if re.search(r"^\s*varexo\b", text, re.MULTILINE):
        raise ModelError("This looks like a Dynare file. Only the JBendge format can be read.")
    try:
        return parse_dge(text, name)
    except RecursionError:
        raise ModelError("An expression is nested too deeply to read.") from None
