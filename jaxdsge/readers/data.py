"""Read a table of observations from a file."""

import gzip
import io
import os
import zlib
from pathlib import Path

import pandas as pd

from jaxdsge.errors import DataError, import_extra
from jaxdsge.readers import limits
from jaxdsge.readers.tables.dates import in_time_order
from jaxdsge.readers.tables.delimited import split
from jaxdsge.readers.tables.excel import read_workbook
from jaxdsge.readers.tables.layout import table_of
from jaxdsge.readers.tables.matlab import read_m, read_mat
from jaxdsge.readers.tables.workbooks import is_workbook
from jaxdsge.readers.text import decode, read_bytes


def read_data(
    path: str | os.PathLike, *, sheet: str | int | None = None, cells: str | None = None
) -> pd.DataFrame:
    """Read a text, Excel, Stata, Parquet, .mat or .m file. Dates become the index, oldest first.

    Args:
        path: The file, which may be compressed by gzip.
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
    if raw.startswith(b"\x1f\x8b"):
        raw, path = _unzipped(raw), path.with_name(path.stem) if path.suffixes[1:] else path
    if is_workbook(raw):
        return read_workbook(raw, sheet, cells)
    if sheet is not None:
        raise DataError(f"it is not an Excel file, so it has no sheet {sheet!r}.")
    if cells is not None:
        raise DataError(f"it is not an Excel file, so it has no range {cells!r}.")
    if path.suffix.lower() == ".mat":
        return read_mat(raw)
    if raw.startswith(b"PAR1") or path.suffix.lower() == ".dta":
        return in_time_order(_read_by_pandas(raw))
    text = decode(raw, DataError)
    return read_m(text, path.parent) if path.suffix.lower() == ".m" else table_of(split(text))


def _unzipped(raw: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.DATA_FILE.most + 1)
    except (OSError, EOFError, zlib.error) as problem:
        raise DataError(f"it cannot be unpacked by gzip: {problem}") from None
    limits.DATA_FILE.check(len(content), error=DataError)
    return content


def _read_by_pandas(raw: bytes) -> pd.DataFrame:
    kind = "Parquet" if raw.startswith(b"PAR1") else "Stata"
    if kind == "Parquet":
        import_extra("pyarrow", "parquet", "Reading a Parquet file")
    try:
        return (pd.read_parquet if kind == "Parquet" else pd.read_stata)(io.BytesIO(raw))
    except Exception as problem:  # A damaged file raises errors of many kinds.
        raise DataError(f"it cannot be read as a {kind} file: {problem}") from None
