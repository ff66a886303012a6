"""What one cell holds, and how a column of cells becomes numbers."""

import math
import re
import unicodedata

import pandas as pd

from jaxdsge.errors import DataError

# A line's number and its cells. A blank line has none.
Row = tuple[int, list[str]]

_MISSING = {"", ".", "..", ":", "na", "n.a.", "nan", "n/a", "#n/a", "#na", "#nv", "<na>", "null"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_DIGITS = r"[+-]?(?:[0-9]++(?:[%s][0-9]*+)?|[%s][0-9]++)(?:[eEdD][+-]?[0-9]++)?"
_PLAIN = {mark: re.compile(_DIGITS % (mark, mark)) for mark in ".,"}
_GROUPS = r"[+-]?[1-9][0-9]{0,2}([%s '\u2019])[0-9]{3}(?>\1[0-9]{3})*+(?:[%s][0-9]*+)?"
_GROUPED = {".": re.compile(_GROUPS % (",", ".")), ",": re.compile(_GROUPS % (".", ","))}
_PERIOD = re.compile(r"[12]\d{3}\.(0?[1-9]|1[0-2])")  # Its point says nothing about decimals.
_OTHER = {".": ",", ",": "."}


def cleaned(cell: str) -> str:
    """The cell without surrounding or invisible characters, and in ASCII if it is a number."""
    if not cell.isascii():
        plain = unicodedata.normalize("NFKC", cell).translate(_INVISIBLE).strip()
        number = re.sub("[\u2212\u2013]", "-", plain)
        # Only widths and kinds of space are evened out: a raised footnote mark is no digit.
        same_digits = sum(map(str.isdecimal, cell)) == sum(map(str.isdecimal, plain))
        cell = number if same_digits and is_number(number) else cell.translate(_INVISIBLE)
    return cell.strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def columns_of(columns: list[list[str]], semicolons: bool) -> list[pd.Series]:
    """Convert columns of cells to numbers. Other cells stay text, an error only if observed.

    A column's decimal mark is the one that its own cells prove, as 1,5 does; failing that, the one
    that the other columns prove; and failing that, the point. `semicolons` says whether those
    separate the file's cells.
    """
    marks = [list(map(_marks, column)) for column in columns]
    # A cell that is a number with only one of the two marks proves that mark.
    proven = [{".", ","}.intersection(seen) for seen in marks]
    dated = [all(_PERIOD.fullmatch(cell) for cell in column if cell) for column in columns]
    in_file = set().union(*(seen for seen, skip in zip(proven, dated, strict=True) if not skip))
    if not in_file:
        for column in columns:
            _refuse_ambiguous(column, semicolons)
    return [
        _column(column, seen, shown or in_file or {"."})
        for column, seen, shown in zip(columns, marks, proven, strict=True)
    ]


def _marks(cell: str) -> str:
    """The decimal marks with which this is a number."""
    return "".join(m for m in ".," if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell))


def _is_ambiguous(cell: str) -> bool:
    """Whether the cell's separator could mark decimals or thousands, as in 1,234 or 1.234."""
    return ("." in cell or "," in cell) and len(_marks(cell)) == 2


def _refuse_ambiguous(column: list[str], semicolons: bool) -> None:
    """Raise for an ambiguous cell, in a file where nothing proves the decimal mark.

    A point passes as a decimal point, unless the file has semicolons or the column has numbers like
    998 beside 1.004.
    """
    hundreds = any(re.fullmatch(r"[+-]?[1-9]\d\d", cell) for cell in column)
    for cell in filter(_is_ambiguous, column):
        if "," in cell or semicolons or hundreds:
            raise DataError(
                f"the {'comma' if ',' in cell else 'point'} in '{cell}' could mark decimals or "
                "thousands. Write the numbers without thousands separators, and if it marks "
                f"decimals, write '{cell}0' once."
            )


def _column(cells: list[str], marks: list[str], usual: set[str]) -> pd.Series:
    """Convert a column. `marks` has each cell's possible decimal marks; `usual`, the column's."""
    # Only a cell such as 1,234.5 or 1,234,567 shows that its column marks thousands.
    grouped = any(len(m) == 1 and _OTHER[m] in cell for cell, m in zip(cells, marks, strict=True))

    def value(cell: str, possible: str) -> float | str:
        if not possible:
            return math.nan if is_missing(cell) else cell
        mark = possible[0]
        if len(possible) == 2 and ("." in cell or "," in cell):
            mark = min(usual)
            if len(usual) > 1 or not (mark in cell or grouped):
                return cell
        digits = re.sub(f"[{_OTHER[mark]} '\u2019]", "", cell)
        return float(digits.replace(",", ".").lower().replace("d", "e"))

    return pd.Series(list(map(value, cells, marks)))
