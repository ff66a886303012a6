"""The ways in which people write dates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ROMAN = ("i", "ii", "iii", "iv")
_YEAR, _GAP = r"(?P<year>[12]\d{3})", r"[-\s:/._,]{0,3}"
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_MONTH, _DAY = r"(?P<month>0?[1-9]|1[0-2])", r"(?P<day>\d\d?)"
_TIME = r"(?:[t ]\d\d?:\d\d(?::[\d.]{2,12})? ?(?:z|utc|[ap]m|[+-]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(rf"{form}(?: \[yr\w+\])?", re.IGNORECASE | re.ASCII)  # as in 1960Q1 [YR1960Q1]
    for form in (
        rf"{_YEAR}{_GAP}q0?(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}(?P<quarter>i{{1,3}}|iv)",
        rf"{_YEAR}{_GAP}m{_MONTH}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_TIME}",
        rf"{_NAME}{_GAP}{_DAY}[-\s,]{{1,2}}{_YEAR}{_TIME}",
        rf"{_YEAR}(?:[ya]|(?= \[))",
        # A part is a quarter, unless some part is above 4.
        rf"{_YEAR}[-/:](?P<part>0?[1-9]|1[0-2])",
        rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}{_TIME}",
    )
]
# Dates that cannot be read, but must not be passed over as plain text.
_UNREADABLE = re.compile(
    rf"\d\d{_GAP}q[1-4]|q[1-4]{_GAP}\d\d|[1-4]q{_GAP}\d\d|(\d\d?{_GAP})?{_NAME}{_GAP}\d\d"
    rf"|\d\d?([-/.])\d\d?\3\d\d|[12]\d{{3}}{_GAP}[qmhsw]\d\d?|\d\d:[1-4]",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    """Whether the text is a date, including forms that cannot be read, such as 'Jan-60'."""
    return bool(_fields(text) or _UNREADABLE.fullmatch(text))


def is_readable(text: str) -> bool:
    return bool(_fields(text))


def from_texts(texts: list[str]) -> pd.PeriodIndex:
    """The periods that written dates stand for. All must have the same fields."""
    fields = list(map(_fields, texts))
    for row, (text, parsed) in enumerate(zip(texts, fields, strict=True)):
        if not text:
            raise no_date(texts, row)
        if not parsed or parsed.keys() != fields[0].keys():
            raise ambiguous_date(text)
    table = pd.DataFrame(fields)
    if "first" in table:
        return _day_or_month_first(table, texts)
    if "part" in table:
        # 1959-04 is a month, even in a sample that ends in April.
        as_month = r"[-/]|^0" if table.year.nunique() == 1 else r"[-/]0|^0"
        short = not table.part.duplicated().any() and re.search(as_month, texts[0])
        table["month" if table.part.max() > 4 or short else "quarter"] = table.part
    if "quarter" in table:
        return _days(table.year, 3 * table.quarter, 1).to_period("Q")
    days = _days(table.year, table.get("month", 1), table.get("day", 1))
    if days.hasnans:
        raise ambiguous_date(texts[np.argmax(days.isna())])
    return from_days(days)


def from_numbers(numbers: np.ndarray) -> pd.PeriodIndex | None:
    """The periods of dates such as 1959.2, 1959.04, 19592, 195904 or 19590401, or else None."""
    forms = (
        ("{:.1f}", r"([12]\d{3})\.([1-4])", r"\1Q\2"),
        ("{:.2f}", r"([12]\d{3})\.(0[1-9]|1[0-2])", r"\1:\2"),
        ("{:.0f}", r"(1[6-9]\d\d|2[01]\d\d)([1-4])", r"\1Q\2"),
        ("{:.0f}", r"([12]\d{3})(0[1-9]|1[0-2])", r"\1:\2"),
        ("{:.0f}", r"([12]\d{3})(0[1-9]|1[0-2])([0-3]\d)", r"\1-\2-\3"),
    )
    for layout, pattern, date in forms:
        texts = []
        for number in numbers:
            match = re.fullmatch(pattern, layout.format(number))
            if match is None or abs(float(match[0]) - number) > 1e-4:
                break
            texts.append(match.expand(date))
        else:
            return from_texts(texts)
    return None


def from_days(days: pd.DatetimeIndex) -> pd.PeriodIndex:
    """The periods that contain the days. The shortest step between them sets the frequency."""
    days = days.tz_localize(None)
    shortest = np.diff(np.unique(days)).min() if days.nunique() > 1 else np.timedelta64(90, "D")
    length = shortest / np.timedelta64(1, "D")
    lengths = (("Y", 360), ("2Q", 175), ("Q", 85), ("M", 26), ("W", 7), ("D", 0))
    return days.to_period(next(frequency for frequency, least in lengths if length >= least))


def _fields(text: str) -> dict[str, int]:
    """A date's numbers by the names of the groups in `_FORMS`. Empty if it has no known form."""
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {name: _count(part) for name, part in match.groupdict().items()} if match else {}


def _count(part: str) -> int:
    names = _ROMAN if part.lower() in _ROMAN else _MONTHS
    return int(part) if part.isdigit() else names.index(part.lower()) + 1


def _days(year: pd.Series, month: pd.Series | int, day: pd.Series | int) -> pd.DatetimeIndex:
    """The days with these parts, and NaT where there is no such day."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def _day_or_month_first(table: pd.DataFrame, texts: list[str]) -> pd.PeriodIndex:
    """Read dates such as 1/4/1959, if only one order of day and month gives valid or even dates."""
    pair = (table["first"], table["second"])
    readings = [_days(table.year, *pair), _days(table.year, *reversed(pair))]
    found = [from_days(days) for days in readings if not days.hasnans]
    if len(found) == 2 and not found[0].equals(found[1]):
        # With a gap, the reading that is not daily lets the message name it.
        even = [periods for periods in found if len(set(np.diff(periods.asi8))) == 1]
        found = even or [p for p in found if p.freqstr != "D" and table.year.nunique() > 1]
        found = found if len(found) == 1 else []
    if not found:
        raise ambiguous_date(texts[np.argmax(readings[0].isna() | readings[1].isna())])
    return found[0]


def no_date(dates: Sequence, row: int) -> DataError:
    which = f"row after {dates[row - 1]}" if row else "first row"
    return DataError(f"The {which} has no date. Give it one, or delete it if it is no period.")


def ambiguous_date(text: str) -> DataError:
    return DataError(
        f"The date {text!r} is ambiguous, or unlike the others. "
        "Write dates as 1959Q2, 1959-04 or 1959-04-01."
    )
