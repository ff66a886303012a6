"""Data saved for MATLAB: a .mat file, or an .m file of plain assignments."""

import itertools
import re
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, ModelError
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.matlab import Matlab
from jaxdsge.readers.dynare.statements import Scanner
from jaxdsge.readers.dynare.workspace import Workspace
from jaxdsge.readers.mat_file import variables_in
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.dates import in_time_order

# Dynare saves a data set with such lines about it. INIT__ is the first date.
_ABOUT = re.compile(r"(?:FREQ|NAMES|TEX|OPS|TAGS)__\b.*|INIT__ ?= ?'([^']*)' ?;?")
# The key in a table's `attrs` for the lengths of the vectors that did not fit in.
OTHER_LENGTHS = "other_lengths"
_HOUSEKEEPING = re.compile(r"(?:(?:clear|close|clc|format)\b[\w ]*+[;,]? ?)++")


def read_mat(raw: bytes) -> pd.DataFrame:
    variables = variables_in(raw)
    variables = _fields_of_structs(variables) | variables
    names, matrix = _strings(variables.get("NAMES__")), variables.get("DATA__")
    if isinstance(matrix, np.ndarray) and matrix.shape[1:] == (len(names),):
        variables |= dict(zip(names, matrix.T, strict=True))
    variables = {name: value for name, value in variables.items() if name != "DATA__"}
    return _table(variables, "".join(_strings(variables.get("INIT__"))))


def _fields_of_structs(variables: Mapping[str, Any]) -> dict[str, Any]:
    """They never outvote the vectors outside structs, and two structs' series are never mixed."""
    structs = {
        name: {field: value[field].item() for field in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    }
    length = _usual_length(_vectors(variables))
    series = {
        name: {field for field, own in _vectors(fields).items() if length in (None, len(own))}
        for name, fields in structs.items()
    }
    for (one, own), (other, theirs) in itertools.combinations(series.items(), 2):
        if own & theirs:
            if length:
                return {}
            raise DataError(
                f"the structs {one} and {other} both hold {min(own & theirs)}. Save only one."
            )
    return {
        field: value
        for name, fields in structs.items()
        for field, value in fields.items()
        if field in series[name] or field not in _vectors(fields)
    }


def read_m(text: str, folder: Path) -> pd.DataFrame:
    workspace, first_date = Workspace([]), ""
    matlab = Matlab(workspace, Folder(folder))
    try:
        for statement in Scanner(_without_block_comments(text), lambda name: False):
            piece = statement.whole
            if about := _ABOUT.fullmatch(piece.flat):
                first_date = about[1] or first_date
                continue
            tidying = _HOUSEKEEPING.match(piece.flat)
            code = piece.part(piece.flat[tidying.end() :]) if tidying else piece
            if statement.keyword or not matlab.run(code):
                raise piece.error(
                    "this needs MATLAB. Run it there, and save the data as .mat or CSV."
                )
    except ModelError as problem:
        raise DataError(str(problem)) from None
    return _table(workspace.values, first_date)


def _without_block_comments(text: str) -> list[tuple[int, str]]:
    lines, depth = [], 0
    for number, line in enumerate(text.split("\n"), 1):
        depth += line.strip() == "%{"
        lines.append((number, "" if depth else line))
        depth -= depth > 0 and line.strip() == "%}"
    return lines


def _strings(value: Any) -> list[str]:
    """Those of a character matrix or a cell array."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UO":
        return []
    if value.dtype.kind == "U":
        return [text.strip() for text in value.ravel().tolist()]
    return ["".join(_strings(cell)) for cell in value.ravel()]


def _vectors(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value.ravel()
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "fiu"
        and 1 < value.size == max(value.shape)
    }


def _usual_length(vectors: Mapping[str, Any]) -> int | None:
    return statistics.mode(map(len, vectors.values())) if vectors else None


def _table(variables: Mapping[str, Any], first_date: str) -> pd.DataFrame:
    """The numeric vectors of the most common length, and any dates."""
    vectors = _vectors(variables)
    if (length := _usual_length(vectors)) is None:
        raise DataError("there is no vector of numbers. Save each series under its own name.")
    for name, value in variables.items():
        if any(map(looks_like_date, texts := _strings(value))):
            vectors[name] = texts
    table = pd.DataFrame({name: own for name, own in vectors.items() if len(own) == length})
    table = in_time_order(table)
    start = re.fullmatch(r"([12]\d{3})(?:Q([1-4])|M(0?[1-9]|1[0-2]))", first_date)
    if start and isinstance(table.index, pd.RangeIndex):
        month = f"{start[1]}-{start[3] or 3 * int(start[2])}"
        table.index = pd.period_range(month, periods=length, freq=first_date[4])
    if left_out := {name: len(own) for name, own in vectors.items() if len(own) != length}:
        table.attrs[OTHER_LENGTHS] = left_out
    return table
