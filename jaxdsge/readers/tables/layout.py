"""Find the table among a file's rows: its header, its body, and the titles and notes around it."""

import re
import statistics
from typing import NamedTuple

import pandas as pd

from jaxdsge.errors import DataError, warn
from jaxdsge.readers import limits
from jaxdsge.readers.tables.cells import Row, columns_of, is_missing, is_number
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.dates import by_dates

_UNIT = re.compile(
    r"[(\[].*|\W*|(%|per ?cent|pct|index|units?|usd|eur|gbp|[bm]illions?|thousands?)\b.*|%.*",
    re.IGNORECASE,
)
_NOTE = re.compile(r"\W*+(sources?|notes?)\b", re.IGNORECASE)
_INFINITE = re.compile(r"[+-]?(Inf|Infinity)|[+-]inf")  # Plain inf is a name for inflation.
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


class Sheet(NamedTuple):
    rows: list[Row]
    semicolons: bool = False  # then a point may well mark thousands


def table_of(sheet: Sheet) -> pd.DataFrame:
    """With its dates as the index, oldest first."""
    names, body, remarks = _header_and_body(_upright(sheet.rows))
    limits.CELLS.check(len(names) * len(body), error=DataError)
    rows = [(line, (cells + [""] * len(names))[: len(names)]) for line, cells in body if cells]
    columns = zip(names, *(cells for _, cells in rows), strict=True)
    kept = [column for column in columns if any(column)]
    headers = [column[0] for column in kept]
    series = columns_of([list(column[1:]) for column in kept], sheet.semicolons)
    table = pd.concat(series, axis=1).set_axis(headers, axis=1)
    # Among dates or other labels, an empty row is a spacer. Otherwise it is a period with no data.
    filled = table[[any(cells) for _, cells in rows]].reset_index(drop=True)
    if (dated := by_dates(filled)) is not None:
        return dated
    if any(all(isinstance(cell, str) for cell in column) for _, column in filled.items()):
        return filled
    for line, cells in body:
        if not cells and len(headers) == 1:
            raise DataError(f"line {line} is empty. Write NA for a missing period, or delete it.")
    if doubtful := [str(line) for line, cells in remarks if _could_be_a_period(cells)]:
        warn(
            f"Line {', '.join(doubtful[:20])} is left out as a remark. If it is a period with no "
            "data, write NA in its cells; otherwise delete it."
        )
    if empty := [str(line) for line, cells in rows if not any(cells)]:
        warn(
            f"Each row of empty cells (line {', '.join(empty[:20])}) is read as a period with no "
            "data. Delete it if it is only a spacer; write NA to say that it is not."
        )
    return table


def _upright(rows: list[Row]) -> list[Row]:
    """Turn a table that has its dates along a row, and a series in each row below."""
    for position, (_, cells) in enumerate(rows):
        if any(map(is_number, cells)):
            break
        dates = [i for i, cell in enumerate(cells) if looks_like_date(cell)]
        if len({cells[i] for i in dates}) > max(2, _extent(cells) / 2) and dates[0] > 0:
            series = [row for row in rows[position + 1 :] if any(row[1][dates[0] :])]
            limits.CELLS.check(len(cells) * len(series), error=DataError)
            _require_width(series, cells)
            table = [[*cells[: dates[0] - 1], "date", *cells[dates[0] :]]]
            table += [own + [""] * len(cells) for _, own in series]
            return list(enumerate(map(list, zip(*table, strict=False)), 1))[dates[0] - 1 :]
    return rows


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row], list[Row]]:
    """Then the captions and notes that were taken from the body's two ends."""
    numeric = [i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    if not any(any(cells) for _, cells in rows):
        raise DataError("it is empty.")
    if not numeric:
        raise DataError("there is no row of numbers. Separate cells by commas, semicolons or tabs.")
    width = statistics.median_high(_extent(rows[i][1]) for i in numeric)
    # Lines such as "Base year, 2012" can stand above the header.
    first = next(i for i in numeric if not _is_label(rows[i][1], width))
    above = [i for i in range(first) if _is_names(rows[i][1])]
    if not above:
        raise DataError("there is no header row with the names of the columns.")
    wide = [i for i in above if _extent(rows[i][1]) >= width] or above
    named = not is_number(rows[first][1][0])  # Only then can a row of units have a name.
    units = [i for i in wide if i - 1 in above and _is_units(rows[i][1], named)]
    header = next((i for i in reversed(wide) if i not in units), wide[-1])
    names, body, remarks = rows[header][1], rows[header + 1 :], []
    while body[0][0] < rows[first][0] and _is_caption(body[0][1]):
        remarks.append(body.pop(0))
    last = rows[numeric[-1]][0]
    while body[-1][0] > last and _is_note(body, names):
        remarks.append(body.pop())
    if next(filter(None, body[-1][1]), "").lower().rstrip(":") in _SUMMARIES:
        raise DataError(f"line {body[-1][0]} is a total or a mean, and no period. Delete it.")
    # R leaves the dates' column out of the header.
    if all(len(c) == len(names) + 1 and looks_like_date(c[0]) and c[-1] for _, c in body if c):
        names = ["", *names]
    _require_width(body, names)
    return names, body, remarks


def _require_width(body: list[Row], names: list[str]) -> None:
    needed = _extent(names)
    for line, cells in body:
        if any(cells[len(names) :]) or (any(cells) and len(cells) < needed):
            raise DataError(f"line {line} has {len(cells)} cells, but the header has {len(names)}.")


def _extent(cells: list[str]) -> int:
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_word(cell: str) -> bool:
    is_value = is_missing(cell) or looks_like_date(cell) or _INFINITE.fullmatch(cell)
    return bool(re.match(r"\W*+[^\W\d]", cell)) and not is_value


def _is_label(cells: list[str], width: int) -> bool:
    return _extent(cells) == 2 < width and _is_word(cells[0])


def _is_names(cells: list[str]) -> bool:
    is_data = any(is_number(cell) or looks_like_date(cell) for cell in cells)
    return not is_data and any(_is_word(cell) and cell[0] != "#" for cell in cells)


def _is_units(cells: list[str], named: bool = True) -> bool:
    """The first cell may name the row. Names that repeat cannot be a header either."""
    filled = [cell for cell in cells if cell]
    repeats = len(filled) > 1 and len(set(filled)) == 1
    return repeats or all(map(_UNIT.fullmatch, cells[named:] or cells))


def _is_caption(cells: list[str]) -> bool:
    """Between the header and the first numbers: a rule, or units. A missing value is neither."""
    filled = [cell for cell in cells if cell]
    if not filled or any(is_missing(cell) or looks_like_date(cell) for cell in filled):
        return False
    signs = all(re.fullmatch(r"[-=_%$\u20ac\u00a3]+", cell) for cell in filled)
    return (signs and set(filled) != {"-"}) or (_is_names(cells) and _is_units(cells))


def _is_note(body: list[Row], names: list[str]) -> bool:
    """Whether the last row is empty, or a remark such as "Source: ..." below the table."""
    cells = body[-1][1]
    filled = [cell for cell in cells if cell]
    if not filled or filled[0].startswith("```"):
        return True
    if not _is_word(filled[0]) or any(map(is_missing, filled)):
        return False
    return bool(_NOTE.match(filled[0])) or not any(body[-2][1]) or len(cells) < _extent(names)


def _could_be_a_period(cells: list[str]) -> bool:
    """A short word or dash in each cell may be somebody's mark for a missing value."""
    marks = (re.fullmatch(r"--|[^\W\d]+", cell) for cell in cells if cell)
    known = any(
        cell[:1].isalpha() and (_UNIT.fullmatch(cell) or _NOTE.match(cell)) for cell in cells
    )
    return any(cells) and all(marks) and not known
