"""Which cells are words, and which of several rows or columns of them name the series."""

import re
from collections.abc import Sequence

from jaxdsge.readers.tables.cells import is_missing
from jaxdsge.readers.tables.date_forms import looks_like_date

# The key in a table's `attrs` of the other labels of each column, if it has several.
OTHER_NAMES = "other names"

YEAR_HEADERS = {"year", "years", "yr", "jahr"}
PART_HEADERS = {"month", "quarter", "qtr", "quartal", "period"}
DATE_HEADERS = {"date", "dates", "datum", "time", "time_period", "observation_date"}
DATE_HEADERS |= YEAR_HEADERS | PART_HEADERS

_INFINITE = re.compile(r"[+-]?(Inf|Infinity)|[+-]inf")  # Plain inf is a name for inflation.


def header_key(header: object) -> str:
    """A header in the form in which it is compared: stripped, and in lower case."""
    return "" if header is None else str(header).strip().lower()


def is_word(cell: str) -> bool:
    """Whether the cell begins with a letter, after any punctuation, and is no date or value."""
    is_value = is_missing(cell) or looks_like_date(cell) or _INFINITE.fullmatch(cell)
    return bool(re.match(r"\W*+[^\W\d]", cell)) and not is_value


def likeness_to_names(cells: Sequence[str]) -> tuple[int, int]:
    """A sort key that ranks variables' names above descriptions such as "Output" or "Real GDP"."""
    names = {cell for cell in cells if cell.isidentifier()}
    return len(names), -sum(bool(re.fullmatch(r"[A-Z][a-z]{3,}", name)) for name in names)


def series_names(labels: Sequence[Sequence[str]]) -> tuple[list[str], dict[str, list[str]]]:
    """A name for each series, and by that name all of its labels.

    Each item of `labels` holds one kind of label, such as the country, for all the series. If no
    kind tells them apart on its own, those that vary are joined, as in "USA gdp".
    """
    distinct = [kind for kind in labels if all(kind) and len(set(kind)) == len(kind)]
    varying = [kind for kind in labels if len(set(kind)) > 1] or labels
    chosen = [max(reversed(distinct), key=likeness_to_names)] if distinct else varying
    names = [" ".join(filter(None, parts)) for parts in zip(*chosen, strict=True)]
    return names, {name: [kind[i] for kind in labels] for i, name in enumerate(names)}
