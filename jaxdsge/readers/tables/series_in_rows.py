"""Transpose a table that has its dates along a row, and a series in each row below."""

import itertools
import re
from typing import NamedTuple

from jaxdsge.errors import DataError
from jaxdsge.readers import limits
from jaxdsge.readers.tables.cells import Row, is_number
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.headers import is_word, series_names

_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_PART = re.compile(r"[QM]?(0?[1-9]|1[0-2])|I{1,3}|IV|[A-Z]{3,9}", re.IGNORECASE)
_MOST_TITLE_ROWS, _FEWEST_PERIODS = 50, 3


class Transposed(NamedTuple):
    names: list[str]
    body: list[Row]
    other_names: dict[str, list[str]]


def transposed(rows: list[Row]) -> Transposed | None:
    """The table with a row for each period, or None if its dates do not run along a row."""
    for position, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        below = rows[position + 1][1] if rows[position + 1 :] else []
        if not (found := _years_above_parts(cells, below) or _dates(cells)):
            continue
        span, times = found
        width = max(len(cells), span.stop)
        series = [row for row in rows[position + len(times) :] if any(row[1][span])]
        if not series and not any(is_number(cell) for _, own in rows[:position] for cell in own):
            raise DataError(f"line {rows[position][0]} has dates, but no series are below them.")
        # Under a title or a row of start dates, an upright table has a header or dated rows.
        outside = [own[: span.start] + own[span.stop :] + [""] * width for _, own in series]
        labelled = sum(any(map(is_word, labels)) for labels in outside)
        if 2 * labelled <= len(series) or all(map(is_word, series[0][1][span])):
            return None
        limits.CELLS.check(width * len(series), error=DataError)
        for line, own in series:
            if any(own[width:]) or len(own) < span.stop:
                raise DataError(f"line {line} has {len(own)} cells, but the header has {width}.")
        labels = zip(*outside, strict=False)
        names, others = series_names([kind for kind in labels if any(map(is_word, kind))])
        periods = zip(*times.values(), *(own[span] for _, own in series), strict=True)
        return Transposed([*times, *names], list(enumerate(map(list, periods), 1)), others)
    return None


def _dates(cells: list[str]) -> tuple[slice, dict[str, list[str]]] | None:
    """The columns of the periods and their dates, if this row has them."""
    dates = [cell for cell in cells if looks_like_date(cell)]
    years = [int(cell) for cell in cells if _YEAR.fullmatch(cell)]
    yearly = sum(abs(after - before) == 1 for before, after in itertools.pairwise(years))
    if len(set(dates)) < _FEWEST_PERIODS and 2 * yearly < max(len(years), _FEWEST_PERIODS):
        return None
    # A mistyped date at either end stays among the dates, where it is an error.
    places = [
        i
        for i, cell in enumerate(cells)
        if looks_like_date(cell) or _YEAR.fullmatch(cell) or (i and re.search(r"\d\d", cell))
    ]
    span = slice(places[0], places[-1] + 1)
    return span, {"date": cells[span]}


def _years_above_parts(
    cells: list[str], below: list[str]
) -> tuple[slice, dict[str, list[str]]] | None:
    """As `_dates`, for a row of years above a row of their quarters or months.

    A year may stand above each of its parts, or only above the first.
    """
    start = next((i for i, cell in enumerate(cells) if _YEAR.fullmatch(cell)), 0)
    parts = list(itertools.takewhile(bool, below[start:]))
    years = (cells + [""] * len(below))[start : start + len(parts)]
    if not start or len(parts) < _FEWEST_PERIODS or len({*years} - {""}) == len(years):
        return None
    if not all(map(_PART.fullmatch, parts)) or not all(_YEAR.fullmatch(y) for y in years if y):
        return None
    return slice(start, start + len(parts)), {"year": years, "period": parts}
