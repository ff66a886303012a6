"""Dates in a form that cannot be read, such as 'Jan-60' or '1. Quartal 1960'.

They give no index. But what stands beside the year comes round once a year, which shows the order
and any gap.
"""

import re

from jaxdsge.errors import DataError
from jaxdsge.readers.tables.date_forms import ambiguous_date, looks_like_date, no_date

_YEAR = re.compile(r"(?<!\d)(?:1[6-9]|2[01])\d\d(?!\d)")
_SHORT_YEAR = re.compile(r"^\d\d(?=\W{0,3}[qm]\d|:\d$)|\d\d$", re.IGNORECASE)
_LONGEST = 24
_IN_A_YEAR = (1, 2, 4, 12)


def are_dates(texts: list[str]) -> bool:
    """Whether most of the texts are short, distinct, and hold a year."""
    dated = {t for t in texts if len(t) <= _LONGEST and (_YEAR.search(t) or looks_like_date(t))}
    return 2 * len(dated) > max(len(texts), 2)


def descend(texts: list[str]) -> bool:
    """Whether the last label is of an earlier year than the first."""
    first, last = (_YEAR.search(t) or _SHORT_YEAR.search(t) for t in (texts[0], texts[-1]))
    return bool(first and last and 0 < (int(first[0]) - int(last[0])) % 100 <= len(texts) // 4 + 1)


def direction(texts: list[str]) -> int:
    """1 if the labels are consecutive periods from the oldest, -1 if from the newest, or raise."""
    years, parts = [], []
    for row, text in enumerate(texts):
        found = _YEAR.search(text) or _SHORT_YEAR.search(text)
        if found is None:
            raise ambiguous_date(text) if text else no_date(texts, row)
        years.append(int(found[0]))
        parts.append(text[: found.start()] + text[found.end() :])
    count = len(set(parts))
    if count not in _IN_A_YEAR or count >= len(texts):
        raise ambiguous_date(texts[0])
    step = -1 if (years[0] - years[count]) % 100 == 1 else 1
    for row in range(1, len(texts)):
        in_order = (years[row] - years[row - 1]) % 100 in (0, step % 100)
        if row < count:
            in_order &= parts[row] not in parts[:row]
        else:
            in_order &= parts[row] == parts[row - count]
            in_order &= (years[row] - years[row - count] - step) % 100 == 0
        if not in_order:
            raise DataError(
                f"The dates have a gap, a duplicate or the wrong order at '{texts[row]}' or in the "
                "year before. Give each period one row."
            )
    return step
