"""Find a table's dates, and make sure that its rows are consecutive periods."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError
from jaxdsge.readers.tables import date_labels
from jaxdsge.readers.tables.countdown import counts_down
from jaxdsge.readers.tables.date_forms import (
    from_days,
    from_numbers,
    from_texts,
    is_readable,
    looks_like_date,
    no_date,
)
from jaxdsge.readers.tables.headers import DATE_HEADERS, PART_HEADERS, YEAR_HEADERS, header_key
from jaxdsge.readers.tables.long_format import to_wide

# Under these headers, R, pandas and Stata save the numbers of the rows.
_ROW_NUMBER_HEADERS = ("", "unnamed: 0", "index")


def in_time_order(table: pd.DataFrame, series: Collection[str] = ()) -> pd.DataFrame:
    """The table with its dates as the index, oldest first. Columns in `series` are no dates."""
    ordered = ordered_by_dates(table, series)
    return checked_undated(table, series) if ordered is None else ordered


def ordered_by_dates(table: pd.DataFrame, series: Collection[str] = ()) -> pd.DataFrame | None:
    """As `in_time_order`, but None if the table has no dates and is not in long format."""
    if len(table) == 0:
        return None
    wide = to_wide(table, series)
    table = table if wide is None else wide
    if (dated := _with_date_index(table, series)) is not None:
        dated = dated if wide is None else dated.sort_index()
        dated = dated.iloc[:: _direction(dated.index)]
        if not (isinstance(dated.index, pd.PeriodIndex) or _counts_years(dated.index, True)):
            # A counter may number the rows of the file, and not the periods.
            for values in _candidates(dated.reset_index(drop=True), series):
                _refuse_countdown(values)
        return dated
    # Dates in an unknown form or under an unknown header give no index, but show order and gaps.
    for values in _candidates(table, series):
        key = header_key(values.name)
        if _are_labels(values):
            step = date_labels.direction(_texts(values))
        elif _are_date_codes(values) or (key not in DATE_HEADERS and _counts_years(values, False)):
            step = _direction(_numbered_dates(values, key))
            # Dates tend to stand first, or to have no name.
            usual = (*DATE_HEADERS, *_ROW_NUMBER_HEADERS, *map(header_key, table.columns[:1]))
            if step < 0 and key not in usual and not _are_date_codes(values):
                raise DataError(
                    f"Column '{values.name}' counts down like years. Name it 'date' if it holds "
                    "the dates, and take it out if not."
                )
        else:
            continue
        numbered = table.index.name is None and table.index.dtype.kind in "iu"
        return table.iloc[::step].reset_index(drop=True) if numbered else table.iloc[::step]
    return table if wide is not None else None


def checked_undated(table: pd.DataFrame, series: Collection[str] = ()) -> pd.DataFrame:
    """The table as it stands, unless something shows that its rows are not consecutive periods."""
    for values in _candidates(table, series):
        _refuse_countdown(values)
    first = [
        pd.Index(c)
        for name, c in table.iloc[:, :1].items()
        if header_key(name) in _ROW_NUMBER_HEADERS
    ]
    for values in (table.index, *(column for column in first if column.name not in series)):
        numbers = np.unique(_numbers(values))
        # Even steps are periods of another length, such as every third month.
        steps = np.diff(numbers)
        gaps = np.flatnonzero(steps > (steps.min() if len(steps) > 1 else 1))
        is_count = values.dtype.kind in "iu" if values is table.index else _is_count(numbers)
        if is_count and len(gaps):
            before, after = numbers[gaps[0] : gaps[0] + 2]
            raise DataError(
                f"The rows' numbers jump from {before:.0f} to {after:.0f}, as after dropna(). Keep "
                "each missing period as a row of NaN. If the rows are consecutive periods, drop "
                "their numbers, as reset_index(drop=True) does."
            )
    return table


def _is_count(numbers: np.ndarray) -> bool:
    """Whether sorted numbers could number rows: all are whole, and some are consecutive."""
    return bool((numbers % 1 == 0).all() and (np.diff(numbers) == 1).any())


def _candidates(table: pd.DataFrame, series: Collection[str]) -> list[pd.Index]:
    """The levels of the index, and the columns that are not among `series`."""
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    columns = (*levels, *(pd.Index(column) for _, column in table.items()))
    excluded = set(map(header_key, series))
    return [values for values in columns if header_key(values.name) not in excluded]


def _refuse_countdown(values: pd.Index) -> None:
    """Raise if a column suggests that the rows run backwards in time."""
    if values.name is None and pd.api.types.is_integer_dtype(values):
        return  # pandas' own numbering counts down once the user has put the rows in order.
    texts = _texts(values)
    if counts_down(texts) or (_are_labels(values) and date_labels.descend(texts)):
        column = f"Column '{values.name}'" if values.name else "The column without a name"
        raise DataError(
            f"{column} counts down from {texts[0]} to {texts[-1]}, so the rows may run backwards "
            "in time. If the newest is first, reverse them or give them dates; otherwise take "
            "that column out."
        )


def _direction(dates: pd.Index) -> int:
    """1 if the oldest comes first, and -1 if the newest. A gap or a duplicate is an error."""
    direction = -1 if dates[0] > dates[-1] else 1
    index = dates[::direction]

    def shown(row: np.intp) -> str:
        return _texts(index)[row]

    if index.has_duplicates:
        raise DataError(f"The date {shown(np.argmax(index.duplicated()))} appears more than once.")
    steps = np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(float))
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise DataError(f"The dates are out of order: {shown(row + 1)} follows {shown(row)}.")
    step = index.freq.n if isinstance(index, pd.PeriodIndex) else steps.min(initial=np.inf)
    if (steps > 1.4 * step).any():
        row = np.argmax(steps > 1.4 * step)
        raise DataError(
            f"The dates jump from {shown(row)} to {shown(row + 1)}. "
            "Give each missing period a row with empty cells."
        )
    return direction


def _with_date_index(table: pd.DataFrame, series: Collection[str]) -> pd.DataFrame | None:
    """The table indexed by its dates, in the rows' own order, or None if it has none.

    The candidates are tried in turn: written dates in the index and then in a column, a column of
    years with one of quarters or months, numbers under a header such as "date", and an index of
    years.
    """
    if isinstance(table.index, pd.MultiIndex):
        return _with_date_index(table.reset_index(allow_duplicates=True), series)
    if (dates := _written_dates(table.index, header_key(table.index.name))) is not None:
        return table.set_axis(dates.rename(table.index.name))
    # The index counts as a last column, since it may hold years or quarters.
    columns = [pd.Index(table.iloc[:, i]) for i in range(table.shape[1])] + [table.index]
    excluded = set(map(header_key, series))
    keys = {
        i: header_key(column.name)
        for i, column in enumerate(columns)
        if header_key(column.name) not in excluded
    }
    keys = dict(sorted(keys.items(), key=lambda item: item[1] not in DATE_HEADERS))

    def indexed(dates: pd.Index, *used: int) -> pd.DataFrame:
        return table.iloc[:, [i for i in range(table.shape[1]) if i not in used]].set_axis(dates)

    for i, key in keys.items():
        if (dates := _written_dates(columns[i], key)) is not None:
            return indexed(dates.rename(columns[i].name), i)
    year = next((i for i, key in keys.items() if key in YEAR_HEADERS), None)
    for i in sorted(keys, key=lambda i: keys[i] != "month"):
        if year is not None and keys[i] in PART_HEADERS | {"q"} and _is_part(columns[i]):
            return indexed(_joined(columns[year], columns[i], keys[i]), year, i)
    for i, key in keys.items():
        if key in DATE_HEADERS and not (
            _is_year_or_part_alone(columns[i], key) or _are_labels(columns[i])
        ):
            return indexed(_numbered_dates(columns[i], key), i)
    if header_key(table.index.name) not in DATE_HEADERS and _counts_years(
        table.index, is_index=True
    ):
        return indexed(_numbered_dates(table.index, "index"))
    return None


def _texts(values: pd.Index) -> list[str]:
    """The values as texts, with "" for a missing one and "1959" for 1959.0."""
    cells = zip(values, values.isna(), strict=True)
    return ["" if absent else re.sub(r"^(\d+)\.0$", r"\1", str(v).strip()) for v, absent in cells]


def _numbers(values: pd.Index) -> np.ndarray:
    """The values as floats, with NaN for what is not a number."""
    if pd.api.types.is_float_dtype(values) or pd.api.types.is_integer_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    return pd.to_numeric(pd.Series(_texts(values)), errors="coerce").to_numpy(float)


def _written_dates(values: pd.Index, key: str) -> pd.PeriodIndex | None:
    """The periods, if the values are dates that could be nothing else, and otherwise None.

    `key` is the column's header. If most values are dates, a bad one is an error.
    """
    if pd.api.types.is_numeric_dtype(values):
        return None
    # A column such as a download's date, the same in every row, is no time axis.
    if key not in (*DATE_HEADERS, "") and len(values) > 2 and len(set(_texts(values))) == 1:
        return None
    if isinstance(values, pd.PeriodIndex | pd.DatetimeIndex):
        if values.hasnans:
            raise no_date(values, int(np.argmax(values.isna())))
        return values if isinstance(values, pd.PeriodIndex) else from_days(values)
    texts = _texts(values)
    if 2 * sum(map(looks_like_date, texts)) < len(texts) or _are_labels(values):
        return None
    return from_texts(texts)


def _are_labels(values: pd.Index) -> bool:
    """Whether the values are dates in a form that only `date_labels` can check.

    If most can be read, the answer is no, and the others are mistakes.
    """
    if (
        pd.api.types.is_numeric_dtype(values)
        or not len(values)
        or np.isfinite(_numbers(values)).mean() > 0.5
    ):
        return False
    texts = _texts(values)
    readable = sum(map(is_readable, texts)) / len(texts)
    months = any(re.search(r"[^\W\d]{3}", text) for text in texts)  # Some are as in English.
    return readable < (0.9 if months else 0.5) and date_labels.are_dates(texts)


def _is_part(values: pd.Index) -> bool:
    """Whether these could be the quarters or months of a year."""
    parts = (
        re.fullmatch(r"[QM]?(0?[1-9]|1[0-2])|[A-Z]+", t, re.IGNORECASE) for t in _texts(values)
    )
    return 2 * sum(map(bool, parts)) > len(values)


def _joined(years: pd.Index, parts: pd.Index, key: str) -> pd.PeriodIndex:
    """The periods from a column of years and one of quarters or months, headed `key`."""
    mark = {"month": "M", "period": ":"}.get(key, "Q")
    # A year is often written only beside its first quarter.
    pairs = zip(_texts(pd.Index(years.to_series().ffill())), _texts(parts), strict=True)
    return from_texts([f"{year}{mark if part.isdigit() else ' '}{part}" for year, part in pairs])


def _is_year_or_part_alone(values: pd.Index, key: str) -> bool:
    """Whether a column holds just the years, or just the quarters or months, of successive rows."""
    numbers = _numbers(pd.Index([text.lstrip("Qq") for text in _texts(values)]))
    if len(set(numbers)) == len(numbers) or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    if key in PART_HEADERS:
        return any(numbers.max() <= n and (steps % n == 1).all() for n in (4, 12))
    runs = np.unique(numbers, return_counts=True)[1]
    whole = any(runs.max() == n and (runs[1:-1] == n).all() for n in (4, 12))
    return key in YEAR_HEADERS and whole and set(steps) <= {0, 1}


def _counts_years(values: pd.Index, is_index: bool) -> bool:
    """Whether the values are years, whatever their header.

    They must lie between 1600 and 2200. Unless they are the index, most must also step by a year or
    a quarter.
    """
    numbers = _numbers(values)
    if isinstance(values, pd.RangeIndex) and values.step == 1:
        return False
    numbers = numbers[np.isfinite(numbers)]
    if 2 * len(numbers) <= len(values) or not 1600 < numbers.min() <= numbers.max() < 2200:
        return False
    steps = np.abs(np.diff(numbers)).round(2)
    regular = any(2 * np.sum(steps == step) > len(steps) > 1 for step in (1, 0.25, 0.1))
    return is_index or regular


def _are_date_codes(values: pd.Index) -> bool:
    """Whether the values are numbers such as 195904 that mostly step by a month or a quarter."""
    numbers = _numbers(values)
    if not ((numbers > 16_000) & (numbers < 22_000_000)).all():
        return False
    regular = np.isin(np.abs(np.diff(numbers)), (1, 3, 100, 300))
    return 2 * regular.sum() > len(regular) > 2 and from_numbers(numbers) is not None


def _numbered_dates(values: pd.Index, key: str) -> pd.Index:
    """The periods that numbers such as 195904 stand for. Others, such as years, stay numbers."""
    numbers = _numbers(values)
    if not np.isfinite(numbers).all():
        texts, row = _texts(values), int(np.argmin(np.isfinite(numbers)))
        if not texts[row]:
            raise no_date(texts, row)
        from_texts([texts[row]])  # This raises a better message if the cell is no date either.
        raise DataError(f"Column '{key}' mixes dates and numbers.")
    periods = from_numbers(numbers)
    if periods is not None:
        return periods.rename(values.name)
    return values if pd.api.types.is_numeric_dtype(values) else pd.Index(numbers, name=values.name)
