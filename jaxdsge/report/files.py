"""Files for other programs. None replaces an existing file unless it is asked to."""

import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.backend.system import disk, processes
from jaxdsge.errors import Error, require_flag

FilePath = str | os.PathLike
# Where a spreadsheet would start a formula. In some countries it splits cells at semicolons.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_LONGEST_MATLAB_NAME = 63
_MATLAB_KEYWORDS = frozenset(
    """break case catch classdef continue do else elseif end for function global if otherwise parfor
    persistent return spmd switch try until while""".split()  # noqa: SIM905
)


def write(content: bytes, path: FilePath, overwrite: bool = False) -> None:
    """Write a file atomically: after a failure, any earlier file is as it was."""
    require_flag("overwrite", overwrite)
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise Error(f"path must be the name of a file, not {path!r}.")
    processes.from_writer(lambda: _write(content, path, overwrite))


def _write(content: bytes, path: FilePath, overwrite: bool) -> None:
    try:
        with disk.atomically(Path(path).expanduser(), overwrite) as file:
            file.write(content)
    except FileExistsError:
        raise Error(f"'{path}' exists. Choose another name, or pass overwrite=True.") from None
    except OSError as problem:
        raise Error(f"Cannot write '{path}': {problem.strerror}.") from None


def write_csv(
    table: pd.DataFrame, path: FilePath, overwrite: bool = False, index_label: str | None = None
) -> None:
    write(csv_bytes(table, index_label), path, overwrite)


def csv_bytes(table: pd.DataFrame, index_label: str | None = None) -> bytes:
    """The table as CSV, with every digit.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    safe = table.rename_axis(index_label) if index_label else table.copy()
    for i, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(i, safe.iloc[:, i].map(_as_words))
    safe.index, safe.columns = _labels_as_words(safe.index), _labels_as_words(safe.columns)
    text = safe.to_csv()
    # Excel takes a file for UTF-8 only if it has the byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_words(value: Any) -> Any:
    """A cell with an apostrophe wherever a spreadsheet would start a formula."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", value)


def _labels_as_words(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        labels = labels.set_levels([_labels_as_words(level) for level in labels.levels])
    elif any(isinstance(label, str) for label in labels):
        labels = labels.map(_as_words)
    return labels.set_names([_as_words(name) for name in labels.names])


def matlab_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct MATLAB identifier for each name. A name that is valid stays as it is."""
    plain = {name: _identifier(name) for name in names}
    taken, found = {name for name in plain if plain[name] == name}, {}
    for name, stem in plain.items():
        candidate, count = stem, 1
        while candidate != name and candidate in taken:
            count += 1
            candidate = f"{stem[: _LONGEST_MATLAB_NAME - 1 - len(str(count))]}_{count}"
        found[name] = candidate
        taken.add(candidate)
    return found


def _identifier(name: str) -> str:
    letters = re.sub(r"[^A-Za-z0-9_]+", "_", name)
    usable = letters[:1].isalpha() and letters not in _MATLAB_KEYWORDS
    return (letters if usable else f"x{letters}")[:_LONGEST_MATLAB_NAME]


def write_mat(variables: Mapping[str, Any], path: FilePath, overwrite: bool = False) -> None:
    """A mapping becomes a struct, as does a table, by column. Lists of words become cell arrays."""
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, _for_matlab(variables), long_field_names=True, oned_as="column")
    write(content.getvalue(), path, overwrite)


def _for_matlab(value: Any) -> Any:
    if isinstance(value, Mapping | pd.DataFrame):
        return {field: _for_matlab(value[name]) for name, field in matlab_names(value).items()}
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    # MATLAB rounds all arithmetic in which an integer takes part.
    return array.astype(float if array.dtype.kind in "fiub" else object)
