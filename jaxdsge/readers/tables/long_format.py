"""Spread a table that has a row for each value, as SDMX files do, into a column for each series."""

import itertools
from collections.abc import Collection

import pandas as pd

from jaxdsge.errors import DataError
from jaxdsge.readers import limits
from jaxdsge.readers.tables.date_forms import looks_like_date
from jaxdsge.readers.tables.headers import DATE_HEADERS, OTHER_NAMES, header_key, series_names

_VALUE_HEADERS = ("obs_value", "value", "values")


def to_wide(table: pd.DataFrame, series: Collection[str]) -> pd.DataFrame | None:
    """A column for each series of a table in long format, or None for any other table.

    The dates stay columns, and the rows are not sorted. `series` names the columns that are known
    to be series of their own.
    """
    if set(map(header_key, table.columns)) & set(map(header_key, series)):
        return None
    named = any(name is not None for name in table.index.names)
    table = table.reset_index(drop=not named, allow_duplicates=True)
    table = table.loc[:, table.notna().any().to_numpy() & ~table.columns.duplicated()]
    numeric = [name for name in table if table[name].dtype.kind in "fiu"]
    times = [name for name in table if header_key(name) in DATE_HEADERS] or [
        name
        for name in table
        if name not in numeric
        and looks_like_date(str(table[name].iloc[0]))
        and table[name].nunique() > 1
    ][:1]
    others = [name for name in table if name not in times]
    values = [name for key in _VALUE_HEADERS for name in others if header_key(name) == key][:1]
    values = values or [name for name in others if name in numeric]
    if not times or len(values) != 1:
        return None
    labels = table[[n for n in others if n not in numeric + values]].astype(object).fillna("")
    labels, period = labels.map(str), table.groupby(times, sort=False, dropna=False).ngroup()
    # A few repeated dates are a slip in an ordinary table, and are reported as one.
    is_long = header_key(values[0]) == _VALUE_HEADERS[0] or 3 * period.nunique() <= 2 * len(table)
    if not is_long or not (keys := _identifying(labels, period)):
        return None
    number = labels.groupby(keys, sort=False).ngroup()
    limits.CELLS.check(number.nunique() * period.nunique(), error=DataError)
    by_series = labels.groupby(number)
    constant = [name for name in labels if by_series[name].nunique().max() == 1]
    names, other_names = series_names([list(by_series[name].first()) for name in constant])
    wide = table[values[0]].set_axis([period, number]).unstack().set_axis(names, axis=1)
    dates = table[times].set_axis(period)[~period.duplicated().to_numpy()]
    wide = pd.concat([dates, wide.infer_objects()], axis=1).reset_index(drop=True)
    wide.attrs[OTHER_NAMES] = other_names
    return wide


def _identifying(labels: pd.DataFrame, period: pd.Series) -> list:
    """The fewest labels that leave one row for each period of each series, if any do.

    The others describe the series or, like a flag for provisional values, single rows.
    """
    ranked = sorted(labels, key=lambda name: labels[name].nunique())
    varying = [name for name in ranked if labels[name].nunique() > 1]
    if not period.duplicated().any():
        return ranked[:1] if len(varying) < len(ranked) else []
    for count in (1, 2, 3):
        for keys in itertools.combinations(varying[:20], count):
            if period.groupby([period, *(labels[key] for key in keys)]).ngroups == len(period):
                return list(keys)
    return []
