"""Data saved for MATLAB: a .mat file, or an .m script that computes the series."""

import contextlib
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
from jaxdsge.readers.mat_file import variables_in
from jaxdsge.readers.matlab.frames import Jump
from jaxdsge.readers.matlab.interpreter import Interpreter
from jaxdsge.readers.matlab.statements import clauses, nested
from jaxdsge.readers.matlab.values import Cell
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.dates import in_time_order
from jaxdsge.readers.tables.xlsread import xlsread

# The key in a table's `attrs` for the lengths of the vectors that did not fit in.
OTHER_LENGTHS = "other_lengths"


def read_mat(raw: bytes) -> pd.DataFrame:
    """The series in a .mat file: its vectors, those in its structs, or a data set of Dynare's."""
    variables = variables_in(raw)
    variables = _fields_of_structs(variables) | variables
    names, matrix = _strings(variables.get("NAMES__")), variables.get("DATA__")
    if isinstance(matrix, np.ndarray) and matrix.shape[1:] == (len(names),):
        variables |= dict(zip(names, matrix.T, strict=True))
    variables = {name: value for name, value in variables.items() if name != "DATA__"}
    return _table(variables, "".join(_strings(variables.get("INIT__"))))


def _fields_of_structs(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the structs, as if they were variables.

    If there are vectors outside structs, only series of their length are taken. Two structs that
    hold the same series are never mixed: both are ignored, or refused if there is nothing else.
    """
    structs = {
        name: {field: value[field].item() for field in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    }
    length = _usual_length(_vectors(variables))
    series = {
        name: {field for field, held in _vectors(fields).items() if length in (None, len(held))}
        for name, fields in structs.items()
    }
    for (one, held), (other, theirs) in itertools.combinations(series.items(), 2):
        if held & theirs:
            if length:
                return {}
            raise DataError(
                f"the structs {one} and {other} both hold {min(held & theirs)}. Save only one."
            )
    return {
        field: value
        for name, fields in structs.items()
        for field, value in fields.items()
        if field in series[name] or field not in _vectors(fields)
    }


def read_m(text: str, folder: Path) -> pd.DataFrame:
    """The series that an .m script computes. `folder` holds the files that it may read."""
    evaluator = Interpreter(Folder(folder), {"xlsread": xlsread})
    try:
        statements, evaluator.base.functions = nested(clauses(text, range(1, text.count("\n") + 2)))
        with contextlib.suppress(Jump):
            evaluator.run(statements)
    except ModelError as problem:
        raise DataError(str(problem)) from None
    for reason in evaluator.unfollowed[:1]:
        raise DataError(
            f"line {reason.line}: this needs MATLAB ({reason.reason}). Run it there, and save the "
            "data as .mat or CSV."
        )
    # Dynare saves a data set with its first date under this name.
    first_date = evaluator.base.variables.get("INIT__")
    return _table(evaluator.base.variables, first_date if isinstance(first_date, str) else "")


def _strings(value: Any) -> list[str]:
    """The texts in a character matrix or a cell array. Any other value has none."""
    if isinstance(value, Cell):
        return [item if isinstance(item, str) else "" for item in value.flat]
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
    table = pd.DataFrame({name: held for name, held in vectors.items() if len(held) == length})
    table = in_time_order(table)
    start = re.fullmatch(r"([12]\d{3})(?:Q([1-4])|M(0?[1-9]|1[0-2]))", first_date)
    if start and isinstance(table.index, pd.RangeIndex):
        month = f"{start[1]}-{start[3] or 3 * int(start[2])}"
        table.index = pd.period_range(month, periods=length, freq=first_date[4])
    if left_out := {name: len(held) for name, held in vectors.items() if len(held) != length}:
        table.attrs[OTHER_LENGTHS] = left_out
    return table
