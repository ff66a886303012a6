"""Read a sheet of an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import pandas as pd

from jaxdsge.errors import DataError, Error, import_extra, suggestion
from jaxdsge.readers import limits
from jaxdsge.readers.tables.cells import Row, cleaned
from jaxdsge.readers.tables.layout import Sheet, table_of

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_XLSX, _XLS))


def read_workbook(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
            names, values = (_xlsx if raw.startswith(_XLSX) else _xls)(raw, sheet)
            rows = _rows(values)
    except Error:
        raise
    except Exception as problem:  # A damaged file raises errors of many kinds.
        raise DataError(f"it cannot be read as a workbook: {problem}") from None
    try:
        return table_of(Sheet(rows))
    except DataError as problem:
        if sheet is not None or len(names) == 1:
            raise
        raise DataError(
            f"{problem} That is in the first sheet. Choose with sheet= from: {', '.join(names)}."
        ) from None


def _xlsx(raw: bytes, sheet: str | int | None) -> tuple[list[str], Iterable]:
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
    # The zipfile module never unpacks more of a member than its stated size.
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    limits.UNPACKED.check(sum(member.file_size for member in members), error=DataError)
    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=flag).worksheets
        for flag in (True, False)
    )
    names = [own.title for own in results]
    pair = [sheets[_position(sheet, names)] for sheets in (results, formulas)]
    for own in pair:
        own.reset_dimensions()  # The stated ones are often wrong.

    def values() -> Iterator[Iterable]:
        for row, written in zip(*pair, strict=True):
            # A formula that was never calculated stays text, and so is not taken for missing.
            yield [
                formula.value if cell.value is None and cell.data_type == "n" else cell.value
                for cell, formula in zip(row, written, strict=True)
            ]

    return names, values()


def _xls(raw: bytes, sheet: str | int | None) -> tuple[list[str], Iterable]:
    xlrd = import_extra("xlrd", "excel", "Reading an Excel file")
    book = xlrd.open_workbook(
        file_contents=raw, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    names = book.sheet_names()
    rows = book.sheet_by_index(_position(sheet, names)).get_rows()
    return names, (map(value, row) for row in rows)


def _position(sheet: str | int | None, names: list[str]) -> int:
    if sheet in names:
        return names.index(str(sheet))
    if sheet is None or (isinstance(sheet, Integral) and -len(names) <= int(sheet) < len(names)):
        return int(sheet or 0)
    raise DataError(f"it has no sheet {sheet!r}.{suggestion(sheet, names)}")


def _rows(values: Iterable[Iterable]) -> list[Row]:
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
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]


def _text(value: Any) -> str:
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for 1234.
        return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"
    return "" if value is None else cleaned(str(value))
