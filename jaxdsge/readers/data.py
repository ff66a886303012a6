"""Read a table of observations from a file."""

import os
from pathlib import Path

import pandas as pd

from jaxdsge.errors import DataError
from jaxdsge.readers import limits
from jaxdsge.readers.tables.delimited import split
from jaxdsge.readers.tables.excel import read_workbook
from jaxdsge.readers.tables.layout import table_of
from jaxdsge.readers.tables.matlab import read_m, read_mat
from jaxdsge.readers.tables.workbooks import is_workbook
from jaxdsge.readers.text import decode, read_bytes


def read_data(
    path: str | os.PathLike, *, sheet: str | int | None = None, cells: str | None = None
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, .mat or .m file. Dates become the index, oldest first.

    Args:
        path: The file.
        sheet: An Excel sheet's name, or its position from 0. The default is the first sheet or,
            if that holds no data, the only one that does.
        cells: A range of the sheet, such as "B2:D100". As in Dynare's `xls_range`, it includes
            the row with the names of the series.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data takes a file's path, not {type(path).__name__}.")
    if not os.path.isfile(path):
        raise DataError(f"There is no data file '{path}'.")
    try:
        return _table(read_bytes(path, limits.DATA_FILE, DataError), Path(path), sheet, cells)
    except DataError as problem:
        raise DataError(f"{path}: {problem}") from None


def _table(raw: bytes, path: Path, sheet: str | int | None, cells: str | None) -> pd.DataFrame:
    # The content decides, since exports named .xls are often text.
    if is_workbook(raw):
        return read_workbook(raw, sheet, cells)
    if sheet is not None:
        raise DataError(f"it is not an Excel file, so it has no sheet {sheet!r}.")
    if cells is not None:
        raise DataError(f"it is not an Excel file, so it has no range {cells!r}.")
    if path.suffix.lower() == ".mat":
        return read_mat(raw)
    text = decode(raw, DataError)
    return read_m(text, path.parent) if path.suffix.lower() == ".m" else table_of(split(text))
