"""The cells of an Excel workbook: .xlsx by openpyxl, and the older .xls by calamine."""

import functools
import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxdsge.errors import DataError
from jaxdsge.readers import limits

# By name, in the workbook's order: a function that gives the sheet's rows, from cell A1 on.
Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Records of the .xls format: the start of a worksheet, an error, and a formula that gave one.
_XLS_WORKSHEET = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x10\x00")
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(....)..(.)\x01|\x06\x00..(....)..\x02.(.)...\xff\xff", re.DOTALL
)
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_XLSX, _XLS))


def sheets_of(raw: bytes) -> Sheets:
    return _xlsx(raw) if raw.startswith(_XLSX) else _xls(raw)


def _xlsx(raw: bytes) -> Sheets:
    import openpyxl

    # The zipfile module never unpacks more of a member than its stated size.
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    limits.UNPACKED.check(sum(member.file_size for member in members), error=DataError)
    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=flag)
        for flag in (True, False)
    )

    def rows(name: str) -> Iterator[list]:
        pair = results[name], formulas[name]
        for sheet in pair:
            sheet.reset_dimensions()  # The stated ones are often wrong.
        for row, written in zip(*pair, strict=True):
            # A formula that was never calculated stays text, and so is not taken for missing.
            yield [
                formula.value if cell.value is None and cell.data_type == "n" else cell.value
                for cell, formula in zip(row, written, strict=True)
            ]

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in results.worksheets}


def _xls(raw: bytes) -> Sheets:
    import python_calamine

    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    worksheet = python_calamine.SheetTypeEnum.WorkSheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
    records = dict(zip(names, _XLS_WORKSHEET.split(raw)[1:], strict=False))

    def rows(name: str) -> list[list]:
        sheet = book.get_sheet_by_name(name)
        last_row, last_column = sheet.end or (0, 0)
        limits.CELLS.check((last_row + 1) * (last_column + 1), error=DataError)
        cells: list[list] = sheet.to_python(skip_empty_area=False)
        # calamine gives an error as an empty cell, which would pass for a missing value.
        for match in _XLS_ERROR.finditer(records.get(name, b"")):
            place, code = filter(None, match.groups())
            row, column = struct.unpack("<HH", place)
            if row < len(cells) and cells[row][column : column + 1] == [""]:
                cells[row][column] = _ERRORS.get(code[0], "")
        return cells

    return {name: functools.partial(rows, name) for name in names}
