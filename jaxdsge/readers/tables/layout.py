"""Find the table among a file's rows: its header, its body, and the titles and notes around it."""

import itertools
import re
import statistics
from typing import NamedTuple

import pandas as pd

from jaxdsge.errors import DataError, warn
from jaxdsge.readers import limits
from jaxdsge.readers.tables import date_labels
from jaxdsge.readers.tables.cells import Row, columns_of, is_missing, is_number
from jaxdsge.readers.tables.countdown import counts_down
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.dates import checked_undated, ordered_by_dates
from jaxdsge.readers.tables.headers import (
    DATE_HEADERS,
    OTHER_NAMES,
    header_key,
    is_word,
    likeness_to_names,
)
from jaxdsge.readers.tables.series_in_rows import transposed

PERCENT = re.compile(r"[+-]?[\d.,]*\d\s?%")
PERCENT_ADVICE = (
    "With a percent sign, 2.1% could mean 2.1 or 0.021. Remove the percent signs, and write the "
    "numbers in the model's units."
)

_UNIT = re.compile(
    r"[(\[].*|\W*|(%|per ?cent|pct|index|units?|usd|eur|gbp|[bm]illions?|thousands?)\b.*|%.*"
    r"|\d{4}\w{0,3} ?= ?100|\d{4} (dollars|prices|usd|euros?)",
    re.IGNORECASE,
)
_NOTE = re.compile(r"\W*+(sources?|notes?)\b", re.IGNORECASE)
# A row of words that begins with one of these describes the series, and does not name them.
_DESCRIBES = re.compile(r"(source|unit|freq|transform|seasonal|scale|type|note)", re.IGNORECASE)
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_LAST_DATE_COLUMN, _SAMPLE = 10, 200  # among which columns and rows the dates are sought


class Sheet(NamedTuple):
    """The cells of a text file or of one sheet of a workbook."""

    rows: list[Row]
    semicolons: bool = False  # If they separate the cells, a point may well mark thousands.


def table_of(sheet: Sheet) -> pd.DataFrame:
    """The table among a sheet's rows, with any dates as its index, oldest first."""
    if turned := transposed(sheet.rows):
        names, body, other_names = turned
        table = _table(names, body, [], sheet.semicolons)
    else:
        names, body, remarks, others = _header_and_body(sheet.rows)
        table = _table(names, body, remarks, sheet.semicolons)
        other_names = {n: [row[i] for row in others if row[i:]] for i, n in enumerate(names)}
    if any(other_names.values()):
        table.attrs.setdefault(OTHER_NAMES, other_names)
    return table


def _table(names: list[str], body: list[Row], remarks: list[Row], semicolons: bool) -> pd.DataFrame:
    """Convert the body's cells and order its rows. `remarks` are the rows that were left out.

    Without dates or labels, nothing shows whether an empty row or a remark is a period, so those
    draw warnings.
    """
    limits.CELLS.check(len(names) * len(body), error=DataError)
    rows = [(line, (cells + [""] * len(names))[: len(names)]) for line, cells in body if cells]
    columns = zip(names, *(cells for _, cells in rows), strict=True)
    kept = [column for column in columns if any(column)]
    headers = [column[0] for column in kept]
    series = columns_of([list(column[1:]) for column in kept], semicolons)
    table = pd.concat(series, axis=1).set_axis(headers, axis=1)
    # Among dates or other labels, an empty row is a spacer. Otherwise it is a period with no data.
    filled = table[[any(cells) for _, cells in rows]].reset_index(drop=True)
    if (dated := ordered_by_dates(filled)) is not None:
        return dated
    if any(all(isinstance(cell, str) for cell in column) for _, column in filled.items()):
        return checked_undated(filled)
    checked_undated(filled)
    for line, cells in body:
        if not cells and len(headers) == 1:
            raise DataError(f"line {line} is empty. Write NA for a missing period, or delete it.")
    if doubtful := [str(line) for line, cells in remarks if _could_be_a_period(cells, names)]:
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


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row], list[Row], list[list[str]]]:
    """Split the rows into the columns' names, the body, the remarks and any further header rows.

    The remarks are the captions and notes that were taken from the body's two ends.
    """
    numeric = _rows_of_numbers(rows)
    metadata = _metadata(rows, numeric)
    numeric = [i for i in numeric if rows[i][0] not in metadata]
    width = statistics.median_high(_extent(rows[i][1]) for i in numeric)
    first, last = numeric[0], numeric[-1]
    above = [i for i in range(first) if _is_names(rows[i][1])]
    if not above:
        raise DataError("there is no header row with the names of the columns.")
    wide = [i for i in above if _extent(rows[i][1]) >= width] or above[-1:]
    named = not is_number(rows[first][1][0])  # Only then can a row of units have a name.
    units = [i for i in wide if i - 1 in above and _is_units(rows[i][1], named)]
    headers = [i for i in wide if i not in units] or wide
    # Only rows that follow each other can be names and descriptions. Those further up are titles.
    headers = [i for i in headers if all(any(cells) for _, cells in rows[i : headers[-1]])]
    naming = [
        i for i in headers if rows[i][0] not in metadata or not _DESCRIBES.match(rows[i][1][0])
    ]
    header = max(reversed(naming or headers), key=lambda i: likeness_to_names(rows[i][1]))
    names, body, remarks = rows[header][1], rows[header + 1 :], []
    body = [row for row in body if row[0] not in metadata]
    while body[0][0] < rows[first][0] and _is_caption(body[0][1]):
        remarks.append(body.pop(0))
    while body[-1][0] > rows[last][0] and _is_note(body, names):
        remarks.append(body.pop())
    if next(filter(None, body[-1][1]), "").lower().rstrip(":") in _SUMMARIES:
        raise DataError(f"line {body[-1][0]} is a total or a mean, and no period. Delete it.")
    if _has_row_names(body, names):
        names = ["", *names]
    _require_width(body, names)
    return names, body, remarks, [rows[i][1] for i in headers if i != header]


def _rows_of_numbers(rows: list[Row]) -> list[int]:
    """The positions of the rows with numbers, except remarks such as "Source: FRED, 2024"."""
    numeric = [i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    if not any(any(cells) for _, cells in rows):
        raise DataError("it is empty.")
    percentages = [line for line, cells in rows if any(re.search(r"\d\s?%", c) for c in cells)]
    if len(percentages) > 2 * len(numeric):
        raise DataError(
            f"its numbers have percent signs, from line {percentages[0]}. {PERCENT_ADVICE}"
        )
    if not numeric:
        raise DataError("there is no row of numbers. Separate cells by commas, semicolons or tabs.")
    width = statistics.median_high(_extent(rows[i][1]) for i in numeric)
    labelled = 2 * sum(is_word(rows[i][1][0]) for i in numeric) > len(numeric)

    numbers_first = 2 * sum(is_number(rows[i][1][0]) for i in numeric) > len(numeric)
    top = next((i for i, (_, c) in enumerate(rows) if _extent(c) >= width and _is_names(c)), 0)

    def is_remark(i: int) -> bool:
        cells = rows[i][1]
        if _NOTE.match(cells[0]) or (_extent(cells) == 2 < width and is_word(cells[0])):
            return True
        # Below the header, "about 2.1" beside numbers is a period with one bad cell.
        is_period = numbers_first and i > top and _extent(cells) == width
        return _is_phrase(cells[0]) and not (labelled or is_period)

    return [i for i in numeric if not is_remark(i)] or numeric


def _metadata(rows: list[Row], numeric: list[int]) -> set[int]:
    """The lines above the first period that have a word in place of a date, such as "transform".

    They can be told from periods only if a column holds dates or counts the rows. A word with a
    number in it may be a mistyped date, which is an error later.
    """
    for column in range(min(_extent(rows[numeric[-1]][1]), _LAST_DATE_COLUMN)):
        cells = [own[column] if own[column:] else "" for _, own in rows]
        labels = [cells[i] for i in numeric if cells[i] and not is_word(cells[i])][:_SAMPLE]
        if labels and (
            any(header_key(cell) in DATE_HEADERS for cell in cells[: numeric[0]])
            or 2 * sum(map(looks_like_date, labels)) > len(labels)
            or date_labels.are_dates([label for label in labels if not is_number(label)])
            or (column == 0 and (counts_down(labels) or counts_down(labels[::-1])))
        ):
            above = rows[: cells.index(labels[0], numeric[0])]
            words = (
                (line, cell or own[0])
                for (line, own), cell in zip(above, cells, strict=False)
                if own
            )
            return {line for line, word in words if is_word(word) and not re.search(r"\d\d", word)}
    return set()


def _has_row_names(body: list[Row], names: list[str]) -> bool:
    """Whether each row begins with a date, number or label that has no header, as R writes them."""
    rows = [cells for _, cells in body if cells]
    if not all(len(cells) == len(names) + 1 for cells in rows) or not any(c[-1] for c in rows):
        return False
    labels = [cells[0] for cells in rows]
    if not all(label.isdecimal() and len(label) < 10 for label in labels):
        return all(looks_like_date(label) or is_word(label) for label in labels)
    steps = [int(after) - int(before) for before, after in itertools.pairwise(labels)]
    return any(min(s * sign for s in steps or [0]) == 1 for sign in (1, -1))


def _require_width(body: list[Row], names: list[str]) -> None:
    needed = _extent(names)
    for line, cells in body:
        if any(cells[len(names) :]) or (any(cells) and len(cells) < needed):
            raise DataError(f"line {line} has {len(cells)} cells, but the header has {len(names)}.")


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_phrase(cell: str) -> bool:
    """Whether the cell is prose: words with a space or a colon, or the start of a note."""
    return is_word(cell) and bool(re.search(r"[\s:]", cell) or _NOTE.match(cell))


def _is_names(cells: list[str]) -> bool:
    """Whether a row could be a header: it has a word, and no number or date."""
    is_data = any(is_number(cell) or looks_like_date(cell) for cell in cells)
    return not is_data and any(is_word(cell) and cell[0] != "#" for cell in cells)


def _is_units(cells: list[str], named: bool = True) -> bool:
    """Whether a row holds units, or one word repeated. If `named`, its first cell is ignored."""
    filled = [cell for cell in cells if cell]
    repeats = len(filled) > 1 and len(set(filled)) == 1
    return repeats or all(map(_UNIT.fullmatch, cells[named:] or cells))


def _is_caption(cells: list[str]) -> bool:
    """Whether a row above the first numbers is a rule, units or descriptions, and not a period."""
    filled = [cell for cell in cells if cell]
    if set(filled) <= {"-"} or any(is_missing(cell) or looks_like_date(cell) for cell in filled):
        return False
    return _is_phrase(filled[0]) or all(
        _UNIT.fullmatch(cell) or (is_word(cell) and cell[0] != "#") for cell in filled
    )


def _is_note(body: list[Row], names: list[str]) -> bool:
    """Whether the last row is empty, or a remark such as "Source: ..." below the table."""
    cells = body[-1][1]
    filled = [cell for cell in cells if cell]
    if not filled or filled[0].startswith("```"):
        return True
    if not is_word(filled[0]) or any(map(is_missing, filled)):
        return False
    return _is_phrase(filled[0]) or not any(body[-2][1]) or len(cells) < _extent(names)


def _could_be_a_period(cells: list[str], names: list[str]) -> bool:
    """Whether a remark's words or dashes could be marks for a period's missing values."""
    filled = [cell for cell in cells if cell]
    marks = all(re.fullmatch(r"--|[^\W\d]+", cell) for cell in filled)
    row = _extent(cells) == _extent(names) and (len(set(filled)) == 1 or any(map(is_number, cells)))
    row = row and is_word(cells[0])
    known = any(
        cell[:1].isalpha() and (_UNIT.fullmatch(cell) or _NOTE.match(cell)) for cell in cells
    )
    return any(cells) and (marks or row) and not known
