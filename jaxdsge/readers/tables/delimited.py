"""Cut text into rows of cells, finding out what separates them."""

import csv
import io
import re

from jaxdsge.errors import DataError
from jaxdsge.readers import limits
from jaxdsge.readers.tables.cells import Row, cleaned, is_number
from jaxdsge.readers.tables.layout import Sheet

_DELIMITERS = "\t;,|"  # in the order of preference
_SAMPLE = 20_000  # characters at the end of the text, from which the delimiter is judged


def split(text: str) -> Sheet:
    """The rows of delimited text, each with its line's number and its cleaned cells."""
    limits.CELLS.check(text.count("\n"), error=DataError)
    delimiter = _delimiter(text)
    if delimiter == " ":
        text = "\n".join(re.sub(" +", " ", line.strip()) for line in text.split("\n"))
    limits.CELLS.check(text.count("\n") + text.count(delimiter), error=DataError)
    lines, rows, line = text.split("\n"), list[Row](), 1
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_swallowed_rows(lines[line : reader.line_num], delimiter, line)
            blank = not lines[line - 1].strip(" \xa0")
            rows.append((line, [] if blank else list(map(cleaned, cells))))
            line = reader.line_num + 1
    except csv.Error as problem:
        raise DataError(f"line {line}: {problem}. Is a quotation mark left open?") from None
    return Sheet(rows, semicolons=delimiter == ";")


def _delimiter(text: str) -> str:
    """The delimiter that a first line `sep=` declares, or else that which isolates most numbers."""
    if declared := re.match(r'"?sep=([\t;,|])', text, re.IGNORECASE):
        return declared[1]
    lines = text[-_SAMPLE:].split("\n")

    def numbers(delimiter: str) -> int:
        rows = (next(csv.reader([line], delimiter=delimiter)) for line in lines if line)
        cells = (cleaned(cell).strip('"') for row in rows if len(row) > 1 for cell in row)
        return sum(map(is_number, cells))

    counts = {delimiter: numbers(delimiter) for delimiter in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    if not counts[best]:
        return " " if numbers(" ") > sum(is_number(cleaned(line)) for line in lines) else ","
    # One column with decimal commas has no comma in its header.
    if best == "," and all(is_number(cleaned(line)) for line in text.split("\n") if "," in line):
        return "\t"
    # Decimal commas also set numbers apart, at the ends of each line.
    return next(d for d in _DELIMITERS if counts[d] >= counts[best] / 2)


def _refuse_swallowed_rows(inner: list[str], delimiter: str, line: int) -> None:
    """Raise if a quoted cell runs on into lines with numbers: its quotation mark was left open."""
    quoted = [*inner[:-1], inner[-1].partition('"')[0]]
    if any(is_number(cleaned(cell)) for text in quoted for cell in text.split(delimiter)):
        raise DataError(f"line {line} opens a quotation mark that runs on into the next rows.")
