"""Read a model from a file or from text, in either format."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxdsge.errors import ModelError
from jaxdsge.model.model import Model
from jaxdsge.readers.dge import parse_dge
from jaxdsge.readers.dynare.assemble import parse_mod
from jaxdsge.readers.text import normalise, read_text

SteadyState = Callable[[dict[str, Any]], Mapping[str, Any]]


def load(
    path: str | os.PathLike,
    *,
    steady_state: SteadyState | None = None,
    defines: Mapping[str, Any] | None = None,
) -> Model:
    """Read a model file, in the JBendge or the Dynare format.

    Args:
        path: The file.
        steady_state: For a Dynare file, in place of an external steady-state file: a function from
            the parameters, by name, to steady-state values and any parameters that they imply.
        defines: For a Dynare file, macro variables that are set before it is read.
    """
    text = read_text(path, ModelError)
    try:
        return _parse(text, Path(path), steady_state, defines)
    except ModelError as problem:
        raise ModelError(f"{path}: {problem}") from problem.__cause__


def parse(
    text: str, *, steady_state: SteadyState | None = None, defines: Mapping[str, Any] | None = None
) -> Model:
    """Read a model from the text of a model file. The options are those of `load`."""
    if not isinstance(text, str):
        raise ModelError(f"parse takes a model's text, not {text!r}. For a file, use load.")
    return _parse(normalise(text), Path("model"), steady_state, defines)


def _parse(
    text: str, path: Path, steady_state: SteadyState | None, defines: Mapping[str, Any] | None
) -> Model:
    try:
        if _is_dynare(text, path.suffix.lower()):
            return parse_mod(text, path.stem, path.parent, steady_state, defines or {})
        if steady_state is not None or defines:
            raise ModelError("steady_state and defines are for Dynare files.")
        return parse_dge(text, path.stem)
    except RecursionError:
        raise ModelError("An expression is nested too deeply to read.") from None


def _is_dynare(text: str, suffix: str) -> bool:
    if suffix in (".mod", ".dyn", ".dge"):
        return suffix != ".dge"
    if re.search(r"\$ModelSpec\b", text, re.IGNORECASE):
        return False
    return (
        re.search(r"(^|;)\s*(var\s|varexo\b|model\s*[;(]|@#)", text, re.MULTILINE | re.IGNORECASE)
        is not None
    )
