"""MATLAB's xlsread, for the scripts that compute an estimation's series from a workbook."""

import math
from numbers import Real

import numpy as np

from jaxdsge.errors import DataError
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.evaluator import Evaluator
from jaxdsge.readers.matlab.values import Cell, Unknown, Value
from jaxdsge.readers.tables.excel import cell_values


def xlsread(evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
    """The numbers and the texts, each without the outer rows and columns that hold none."""
    name, given = values.text(arguments[0]), arguments[1:3]
    found = (
        evaluator.files.binary(name + suffix, evaluator.folders) for suffix in ("", ".xls", ".xlsx")
    )
    if (raw := next(filter(None, found), None)) is None:
        raise Unknown(f"{name} is not beside the script")
    cells = given.pop() if given and isinstance(given[-1], str) and ":" in given[-1] else None
    sheet = given[0] if given else values.as_value(1)
    try:
        rows = cell_values(
            raw, sheet if isinstance(sheet, str) else values.integer(sheet) - 1, cells
        )
    except DataError as problem:
        raise Unknown(f"{name}: {str(problem).rstrip('.')}") from None
    if any(not isinstance(cell, Real | str | None) for row in rows for cell in row):
        raise Unknown("xlsread gives dates as texts on some systems, and as numbers on others")
    numbers = np.array(
        [[c if isinstance(c, Real) else math.nan for c in row] for row in rows], float
    )
    texts = np.array([[c if isinstance(c, str) else "" for c in row] for row in rows], object)
    return [_trimmed(numbers, ~np.isnan(numbers)), Cell(_trimmed(texts, texts != ""))]


def _trimmed(array: np.ndarray, filled: np.ndarray) -> np.ndarray:
    if not filled.any():
        return np.empty((0, 0), array.dtype)
    rows, columns = np.nonzero(filled)
    return array[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
