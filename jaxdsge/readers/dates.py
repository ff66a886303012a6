"""Recognise a table's dates, and make sure that its rows are consecutive periods."""

import re

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError

_DATE_HEADERS = {"date", "dates", "time", "period", "quarter", "month", "year", "observation_date"}
_QUARTER = re.compile(r"(?P<year>\d{4})[-\s:/]?Q(?P<part>[1-4])", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"Q(?P<part>[1-4])[-\s:/]?(?P<year>\d{4})", re.IGNORECASE)
_MONTH = re.compile(r"(?P<year>\d{4})(?:[-/]|:?M)(?P<part>0?[1-9]|1[0-2])", re.IGNORECASE)
_NUMBERED = re.compile(r"(?P<year>\d{4}):(?P<part>0?[1-9]|1[0-2])")
_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{4}")
_ISO_DAY = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([T ]00:00(:00)?)?")


def in_time_order(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its dates as the index, oldest first. A gap or a duplicate is an error."""
    dated = _with_date_index(table)
    if dated is None:
        return table
    if len(dated) > 1 and dated.index.is_monotonic_decreasing:
        dated = dated.iloc[::-1]
    index = dated.index
    if index.has_duplicates:
        raise DataError(f"The date {index[index.duplicated()][0]} appears more than once.")
    steps = np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(float))
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise DataError(f"The dates are out of order: {index[row + 1]} follows {index[row]}.")
    step = index.freq.n if isinstance(index, pd.PeriodIndex) else steps.min(initial=np.inf)
    if (steps > 1.5 * step).any():
        row = np.argmax(steps > 1.5 * step)
        raise DataError(
            f"The dates jump from {index[row]} to {index[row + 1]}. "
            "Give each missing period a row with empty cells."
        )
    return dated


def _with_date_index(table: pd.DataFrame) -> pd.DataFrame | None:
    index = table.index
    dates = _dates(index, "year" if _could_be_years(index) else str(index.name))
    if dates is not None:
        return table.set_axis(dates)
    headers = [str(header).strip().lower() for header in table.columns]
    for part, letter in (("quarter", "Q"), ("month", "M")):
        if {"year", part} <= set(headers):
            used = [headers.index("year"), headers.index(part)]
            texts = (
                table.iloc[:, used].map(lambda cell: re.sub(r"^Q|\.0$", "", str(cell))).to_numpy()
            )
            if (dates := _periods(pd.Index([letter.join(row) for row in texts]))) is not None:
                return table.drop(columns=table.columns[used]).set_axis(dates)
    for position, header in enumerate(headers):
        dates = _dates(pd.Index(table.iloc[:, position]), header)
        if dates is not None:
            others = [i for i in range(table.shape[1]) if i != position]
            return table.iloc[:, others].set_axis(dates)
    return None


def _could_be_years(index: pd.Index) -> bool:
    numbers = pd.api.types.is_numeric_dtype(index) and not isinstance(index, pd.RangeIndex)
    return numbers and 1600 < index.min() <= index.max() < 2200


def _dates(values: pd.Index, header: str) -> pd.Index | None:
    """Periods, or plain numbers under a header such as "year"; None if these are no dates."""
    periods, header = _periods(values), header.strip().lower()
    if periods is not None or len(values) == 0:
        return periods
    if pd.api.types.is_numeric_dtype(values):
        # A year that repeats, or a quarter, is only part of a date.
        if header not in _DATE_HEADERS or (
            header in ("year", "quarter", "month") and values.has_duplicates
        ):
            return None
        if values.hasnans:
            raise DataError(f"Column '{header}' has a row with no date.")
        return values
    if header not in _DATE_HEADERS and not _YEAR_LAST.fullmatch(str(values[0])):
        return None
    odd = next((text for text in values if _periods(pd.Index([text])) is None), values[-1])
    raise DataError(
        f"The date {odd!r} is ambiguous, or unlike the others. "
        "Write dates as 1959Q2, 1959-04 or 1959-04-01."
    )


def _from_year_last(texts: list[str]) -> pd.PeriodIndex | None:
    """Day first or month first, if only one reading gives dates, or evenly spaced ones."""
    plain = [re.sub(r"[-.]", "/", text) for text in texts]
    readings = [
        pd.to_datetime(plain, format=order, errors="coerce") for order in ("%d/%m/%Y", "%m/%d/%Y")
    ]
    found = [_from_days(days) for days in readings if not days.hasnans]
    if len(found) == 2 and not found[0].equals(found[1]):
        found = [periods for periods in found if len(set(np.diff(periods.asi8))) == 1]
        return found[0] if len(found) == 1 else None
    return found[0] if found else None


def _periods(values: pd.Index) -> pd.PeriodIndex | None:
    if isinstance(values, pd.MultiIndex):
        return None
    if isinstance(values, pd.PeriodIndex | pd.DatetimeIndex):
        if values.hasnans:
            raise DataError("A row of the data has no date.")
        return values if isinstance(values, pd.PeriodIndex) else _from_days(values)
    if len(values) == 0 or pd.api.types.is_numeric_dtype(values):
        return None
    texts = [str(value).strip() for value in values]
    if all(map(_ISO_DAY.fullmatch, texts)):
        days = pd.to_datetime(texts, format="mixed", yearfirst=True, errors="coerce")
        return None if days.hasnans else _from_days(days.rename(values.name))
    if all(map(_YEAR_LAST.fullmatch, texts)):
        return _from_year_last(texts)
    for pattern in (_QUARTER, _QUARTER_FIRST, _MONTH, _NUMBERED):
        matches = [match for match in map(pattern.fullmatch, texts) if match]
        if len(matches) == len(texts):
            years, parts = (np.array([int(m[key]) for m in matches]) for key in ("year", "part"))
            monthly = pattern is _MONTH or parts.max() > 4
            months = parts if monthly else 3 * parts
            days = pd.to_datetime({"year": years, "month": months, "day": 1})
            index = pd.DatetimeIndex(days, name=values.name)
            return _from_days(index) if monthly else index.to_period("Q")
    return None


def _from_days(days: pd.DatetimeIndex) -> pd.PeriodIndex:
    """Periods as long as the shortest step between the days."""
    days = days.tz_localize(None)
    shortest = np.diff(np.unique(days)).min() if days.nunique() > 1 else np.timedelta64(90, "D")
    length = shortest / np.timedelta64(1, "D")
    lengths = (("Y", 360), ("2Q", 175), ("Q", 85), ("M", 26), ("W", 7), ("D", 0))
    return days.to_period(next(frequency for frequency, least in lengths if length >= least))
