"""Read a table from an Excel workbook: choose the sheet, and cut out a range of its cells."""

import collections
import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import pandas as pd

from jaxdsge.errors import DataError, Error, suggestion, warn
from jaxdsge.readers import limits
from jaxdsge.readers.tables.cells import Row, cleaned, is_number
from jaxdsge.readers.tables.layout import Sheet, table_of
from jaxdsge.readers.tables.workbooks import Sheets, sheets_of

# The key in a table's `attrs` of a sentence that names its sheet and the other ones.
OTHER_SHEETS = "other sheets"

_CORNER = r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6})?"
_PREVIEW = 200  # rows, from which it is judged what a sheet holds
_SHORTEST_SERIES = 3


class NameOrNumber(str):
    """A sheet as a command line gives it: by its name or, if no sheet has that, its number."""


def read_workbook(raw: bytes, sheet: str | int | None, cells: str | None) -> pd.DataFrame:
    """The table in one sheet of a workbook. `sheet` and `cells` are as in `read_data`."""
    rows, columns = _range(cells)
    with _reading():
        sheets = sheets_of(raw)
        name = _sheet_with_data(sheets) if sheet is None else _named(sheet, list(sheets))
        values = itertools.islice(sheets[name](), rows.start, rows.stop)
        found = _rows((list(row)[columns] for row in values), rows.start + 1)
    choice = f" That is in the sheet '{name}'. The sheets are: {', '.join(sheets)}."
    choice = choice if len(sheets) > 1 else ""
    try:
        table = table_of(Sheet(found))
    except DataError as problem:
        raise DataError(f"{f'in the range {cells}, ' if cells else ''}{problem}{choice}") from None
    if choice:
        table.attrs[OTHER_SHEETS] = choice
    return table


def cell_values(raw: bytes, sheet: str | int, cells: str | None) -> list[list[Any]]:
    """The rows of a range as they stand, with None or "" for an empty cell."""
    rows, columns = _range(cells)
    with _reading():
        sheets, found, width = sheets_of(raw), [], 0
        for row in itertools.islice(sheets[_named(sheet, list(sheets))](), rows.start, rows.stop):
            found.append(list(row)[columns])
            width = max(width, len(found[-1]))
            limits.CELLS.check(len(found) * width, error=DataError)
    return [row + [None] * (width - len(row)) for row in found]


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """Inside, any failure of the Excel libraries becomes a DataError."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
            yield
    except (Error, Warning, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as problem:  # A damaged file raises many kinds, and panics in calamine.
        raise DataError(f"it cannot be read as a workbook: {problem}") from None


def _range(cells: str | None) -> tuple[slice, slice]:
    """The rows and the columns of a range such as B2:D100, or B:D."""
    if cells is None:
        return slice(0, None), slice(0, None)
    match = re.fullmatch(f"{_CORNER}:{_CORNER}", str(cells).replace(" ", "").upper())
    if match is None or bool(match[2]) != bool(match[4]):
        raise DataError(f"{cells!r} is not a range of cells. Write two corners, as in 'B2:D100'.")
    left, right = sorted(
        sum((ord(letter) - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))
        for letters in (match[1], match[3])
    )
    top, bottom = sorted(map(int, (match[2], match[4]))) if match[2] else (1, None)
    return slice(top - 1, bottom), slice(left - 1, right)


def _named(sheet: str | int, names: list[str]) -> str:
    """The name of the sheet that the user chose, by name or by position."""
    if sheet in names:
        return str(sheet)
    if isinstance(sheet, Integral) and -len(names) <= int(sheet) < len(names):
        return names[int(sheet)]
    if isinstance(sheet, NameOrNumber) and sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    for name in names:  # Excel does not tell upper from lower case in a sheet's name.
        if isinstance(sheet, str) and name.casefold() == sheet.casefold():
            return name
    raise DataError(f"it has no sheet {sheet!r}.{suggestion(sheet, names)}")


def _sheet_with_data(sheets: Sheets) -> str:
    """The first sheet, as in Dynare, unless it holds no series: then the only one that does."""
    first = next(iter(sheets))
    if len(sheets) == 1:
        return first
    tops = {name: _rows(itertools.islice(rows(), _PREVIEW), 1) for name, rows in sheets.items()}
    lengths = {name: _longest_series(top) for name, top in tops.items()}
    needed = min(max(lengths.values()), _SHORTEST_SERIES)
    with_data = [name for name, length in lengths.items() if length >= needed]
    choose = "Choose one with sheet=, --sheet or the model file's xls_sheet."
    if first not in with_data and len(with_data) > 1:
        raise DataError(f"several sheets hold data: {', '.join(with_data)}. {choose}")
    header = _header(tops[with_data[0]])
    if alike := [name for name in with_data[1:] if header and _header(tops[name]) == header]:
        warn(
            f"The workbook's first sheet, '{first}', is read, but the same columns are in "
            f"{', '.join(map(repr, alike))}. {choose}"
        )
    return with_data[0]


def _longest_series(rows: list[Row]) -> int:
    """The most numbers in one column or row."""
    lines = collections.Counter(
        line
        for row, cells in rows
        for column, cell in enumerate(cells)
        if is_number(cell)
        for line in (("row", row), ("column", column))
    )
    return max(lines.values(), default=0)


def _header(rows: list[Row]) -> set[str]:
    """The words just above the first numbers."""
    above = itertools.takewhile(lambda row: not any(map(is_number, row[1])), rows)
    return next((set(cells) - {""} for _, cells in reversed(list(above)) if any(cells)), set())


def _rows(values: Iterable[Iterable], first_line: int) -> list[Row]:
    """A sheet's values as numbered rows of texts of one width, without empty rows at the end."""
    rows, count = list[list[str]](), 0
    for row in values:
        rows.append(list(map(_text, row)))
        count += len(rows[-1]) or 1
        limits.CELLS.check(count, error=DataError)
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    limits.CELLS.check(width * len(rows), error=DataError)
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, first_line)]


def _text(value: Any) -> str:
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for 1234.
        return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"
    return "" if value is None else cleaned(str(value))
