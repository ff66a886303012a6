"""Read a table of observations from a file."""

import csv
import io
import math
import os
import re
import zipfile
from pathlib import Path

import pandas as pd

from jaxdsge.errors import DataError, warn
from jaxdsge.readers.dates import in_time_order
from jaxdsge.readers.matlab_data import read_m, read_mat
from jaxdsge.readers.text import read_text

_EXCEL = (".xlsx", ".xlsm", ".xls")
_MISSING = {"", ".", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null"}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")

# A line's number and its cells.
_Row = tuple[int, list[str]]


def read_data(path: str | os.PathLike, *, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, .mat or .m file. Dates become the index, oldest first.

    `sheet` is an Excel sheet's name, or its position from 0. The default is the first.
    """
    suffix = Path(path).suffix.lower()
    if not Path(path).is_file():
        raise DataError(f"There is no data file '{path}'.")
    if sheet is not None and suffix not in _EXCEL:
        raise DataError(f"'{path}' is not an Excel file, so it has no sheet {sheet!r}.")
    text = "" if suffix in (*_EXCEL, ".mat") else read_text(path, DataError)
    try:
        if suffix in (".mat", ".m"):
            return in_time_order(
                read_mat(path) if suffix == ".mat" else read_m(text, Path(path).parent)
            )
        return in_time_order(_table(_excel_rows(path, sheet) if suffix in _EXCEL else _split(text)))
    except (DataError, csv.Error) as problem:
        raise DataError(f"{path}: {problem}") from None


def _excel_rows(path: str | os.PathLike, sheet: str | int | None) -> list[_Row]:
    try:
        cells = pd.read_excel(path, sheet or 0, header=None, dtype=object, keep_default_na=False)
    except ImportError:
        raise DataError("reading Excel files needs: pip install openpyxl xlrd") from None
    except (ValueError, KeyError, OSError, zipfile.BadZipFile) as problem:
        raise DataError(f"it cannot be read as a workbook: {problem}") from None
    return [
        (line, [str(cell).strip() for cell in row]) for line, row in enumerate(cells.to_numpy(), 1)
    ]


def _table(rows: list[_Row]) -> pd.DataFrame:
    first = next((i for i, (_, cells) in enumerate(rows) if _mostly_numbers(cells)), None)
    if first is None:
        raise DataError("there is no row of numbers. Separate cells by commas, semicolons or tabs.")
    headers = [i for i in range(first) if _mostly_names(rows[i][1])]
    if not headers:
        raise DataError("there is no header row with the names of the columns.")
    names, body = rows[headers[-1]][1], rows[headers[-1] + 1 :]
    while not any(body[-1][1]):
        body.pop()
    for line, cells in body:
        if not cells and len(names) == 1:
            raise DataError(f"line {line} is empty. Write NA for a missing period, or delete it.")
        if cells and (any(cells[len(names) :]) or any(names[len(cells) :])):
            raise DataError(f"line {line} has {len(cells)} cells, but the header has {len(names)}.")
    filled = [(cells + [""] * len(names))[: len(names)] for _, cells in body if cells]
    columns = [list(column) for column in zip(*filled, strict=True)]
    decimal_comma = _has_decimal_commas(columns)
    table = pd.concat([_column(cells, decimal_comma) for cells in columns], axis=1, keys=names)
    # Where rows are labelled, an empty one is a spacer. Otherwise it is a period with no data.
    labelled = not all(map(pd.api.types.is_numeric_dtype, table.dtypes))
    if labelled:
        return table[[any(cells) for cells in filled]].reset_index(drop=True)
    empty = [str(line) for line, cells in body if cells and not any(cells)]
    if empty:
        warn(
            f"Each row of empty cells (line {', '.join(empty)}) is read as a period with no data. "
            "Delete it if it is only a spacer; write NA to say that it is not."
        )
    return table


def _split(text: str) -> list[_Row]:
    last_lines = [line for line in text.split("\n") if line.strip()][-5:]
    delimiter = next((d for d in "\t;,|" if all(d in line for line in last_lines)), None)
    delimiter = delimiter or max(",;\t", key=text.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = [(reader.line_num, [c.strip().replace("\u2212", "-") for c in row]) for row in reader]
    lines = text.split("\n")
    return [(line, cells if lines[line - 1].strip(" \xa0") else []) for line, cells in rows]


def _mostly_numbers(cells: list[str]) -> bool:
    numbers = sum(1 for cell in cells if _NUMBER.fullmatch(cell))
    return numbers > 0 and not _mostly_names(cells)


def _mostly_names(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in _MISSING]
    has_numbers = any(map(_NUMBER.fullmatch, present))
    return not has_numbers and any(re.match(r"[^\W\d]{2}|[^\W\dQ]|Q\d*$", c) for c in present)


def _has_decimal_commas(columns: list[list[str]]) -> bool:
    numbers = [cell for column in columns for cell in column if _NUMBER.fullmatch(cell)]
    with_comma = [cell for cell in numbers if "," in cell]
    if with_comma and all(map(_COULD_BE_THOUSANDS.fullmatch, with_comma)):
        raise DataError(
            f"the comma in '{with_comma[0]}' could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separators."
        )
    return bool(with_comma)


def _column(cells: list[str], decimal_comma: bool) -> pd.Series:
    """Numbers if every cell is one. Otherwise the odd cells stay text, for the error message."""

    def parsed(cell: str) -> float | str:
        if cell.lower() in _MISSING:
            return math.nan
        if _NUMBER.fullmatch(cell) and not (decimal_comma and "." in cell):
            return float(cell.replace(",", "."))
        return cell

    return pd.Series([parsed(cell) for cell in cells])
