"""Pick a model's observables out of a table."""

import math
import os
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, listed, warn
from jaxdsge.model.structure import Structure
from jaxdsge.readers.data import read_data
from jaxdsge.readers.tables.dates import in_time_order
from jaxdsge.readers.tables.excel import OTHER_SHEETS
from jaxdsge.readers.tables.headers import OTHER_NAMES
from jaxdsge.readers.tables.layout import PERCENT, PERCENT_ADVICE
from jaxdsge.readers.tables.matlab import OTHER_LENGTHS

Data: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike


def observations(data: Data, structure: Structure, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """A float column for each observable, or each of `names`: oldest first, NaN if missing."""
    names = names or structure.observables
    table = as_table(data, names)
    if len(table) == 0:
        raise DataError("The data have no rows.")
    for equation in structure.euler_errors:
        if equation.name in table.columns:
            warn(
                f"The data's column '{equation.name}' is not used: on line {equation.line} the "
                "name starts with R, which makes it an Euler error. To observe it, rename it."
            )
    variables = {*names, *structure.variables, *structure.shocks}
    served: dict[int, str] = {}
    for name in names:
        position = _position(table, name, variables)
        if served.setdefault(position, name) != name:
            raise DataError(
                f"The column '{table.columns[position]}' is headed both '{served[position]}' and "
                f"'{name}'. Give each observable a column."
            )
    columns = {name: _numbers(table.iloc[:, position], name) for position, name in served.items()}
    return pd.DataFrame(columns, index=table.index)


def as_table(data: Data, series: Collection[str] = ()) -> pd.DataFrame:
    """Any form of data as a DataFrame, oldest row first. Columns in `series` are not dates."""
    if isinstance(data, str | os.PathLike):
        return read_data(data)
    if isinstance(data, pd.Series) and data.name is not None:
        data = data.to_frame()
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except (TypeError, ValueError) as problem:
            raise DataError(f"The data's series do not make a table: {problem}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a DataFrame with a column for each observable, a mapping from "
            f"names to series, or a file's path, not {type(data).__name__}."
        )
    return in_time_order(data, series)


def _position(table: pd.DataFrame, name: str, variables: Collection[str]) -> int:
    """The position of the column for the observable `name`.

    An exact header is preferred. Another letter case serves only if no other variable could be
    meant. Last, the column's other labels are tried, such as those of a second header row.
    """
    headers = [str(header).strip() for header in table.columns]
    others = table.attrs.get(OTHER_NAMES, {})
    matches = [i for i, header in enumerate(headers) if header == name]
    similar = [i for i, header in enumerate(headers) if header.lower() == name.lower()]
    rivals = sorted(other for other in variables if other != name and other.lower() == name.lower())
    if not (matches or rivals):
        matches = similar
    matches = matches or [
        i
        for i, header in enumerate(headers)
        if name in others.get(header, ()) and header not in variables
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        which = listed(dict.fromkeys(headers[i] for i in matches if headers[i] != name))
        raise DataError(
            f"The data have {len(matches)} columns named '{name}'{f' ({which})' * bool(which)}."
        )
    if length := table.attrs.get(OTHER_LENGTHS, {}).get(name):
        raise DataError(f"The series '{name}' has {length} values, but most have {len(table)}.")
    missing = f"The data have no column '{name}', which the model observes."
    if similar:
        raise DataError(
            f"{missing} Their column '{headers[similar[0]]}' is not taken for it, since the model "
            f"also has a variable '{rivals[0]}'."
        )
    raise DataError(
        f"{missing} Their columns are: {listed(headers)}.{table.attrs.get(OTHER_SHEETS, '')}"
    )


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    """The column as floats, or an error that names its first cell that is not a finite number."""
    if column.isna().all():
        raise DataError(f"Column '{name}' has no values.")
    for row, (label, value) in enumerate(column.items()):
        number = isinstance(value, Real) and not isinstance(value, bool)
        if pd.isna(value) is not True and not (number and math.isfinite(value)):
            where = f"data row {row + 1}" if isinstance(column.index, pd.RangeIndex) else label
            doubtful = isinstance(value, str) and re.fullmatch(r"[+-]?\d{1,3}[.,]\d{3}", value)
            hint = " Its separator could mark decimals or thousands." if doubtful else ""
            if isinstance(value, str) and PERCENT.fullmatch(value):
                hint = f" {PERCENT_ADVICE}"
            raise DataError(f"Column '{name}' has {value!r} at {where}, not a finite number.{hint}")
    return np.array([np.nan if pd.isna(value) else value for value in column], dtype=float)
