"""A likelihood's model, methods and options, on other data."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, Error, muted
from jaxdsge.likelihood import exactness
from jaxdsge.likelihood.file_estimation import dated, file_scales, row_of
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.specification import Specification, table_for_state_space
from jaxdsge.likelihood.state_space.suitability import space_properties
from jaxdsge.readers.observations import as_table, observations


def on_data(
    specification: Specification, data: Any, first_obs: int | str | None = None
) -> Specification:
    """The specification with a sample made from `data`. See `Likelihood.with_data`."""
    model, old = specification.model, specification.sample
    if specification.solver is None:
        table = table_for_state_space(data, list(old.data))
        periods = specification.source.periods  # type: ignore[attr-defined]
        if periods not in (None, len(table)):
            raise DataError(f"noise_covariance has {periods} periods, but the data {len(table)}.")
    else:
        table = dated(as_table(data, model.observables), model.file_options)
    position = _first_position(old, table, first_obs)
    table = observations(table.iloc[position:], model.structure)
    first_row = max(old.first_row if first_obs is None else 1, position + 1)
    sample = Sample.of(table, old.presample, old.means is not None, old.logged, first_row)
    sample = sample._replace(in_logs=old.in_logs)
    if specification.observation.trends or any(part is not None for part in old.scales):
        sample = _on_the_same_clock(specification, sample)
    if specification.solver is not None:  # It refuses data that would make the density singular.
        space_properties(model, specification.base_values, specification.properties.linear, table)
    return _with_suited_filter(specification._replace(sample=sample))


def _first_position(old: Sample, table: pd.DataFrame, first_obs: int | str | None) -> int:
    """Where in `table` the new sample begins, counted from 0.

    Unless `first_obs` is given, the rows that were kept out of the old sample stay out.
    """
    if first_obs is not None:
        row = row_of("first_obs", first_obs, table.index, 1)
        if not 1 <= row <= len(table):
            raise DataError(f"first_obs is {first_obs}, but the data have {len(table)} rows.")
        return row - 1
    start = old.data.index[0]
    if old.first_row == 1 or start not in table.index or table.index[0] == start:
        return 0
    if not isinstance(table.index, pd.RangeIndex):
        return int(np.argmax(table.index == start))
    # Row numbers cannot tell the whole file from one that was cut, but the values may.
    for position in (table.index.get_loc(start), 0):
        if _is_same_row(old.original.iloc[0], table.iloc[position]):
            return position
    raise DataError(
        f"The old sample began in row {old.first_row} of its file, and these data have no dates. "
        "Say in which of their rows it begins, with first_obs."
    )


def _is_same_row(old: pd.Series, new: pd.Series) -> bool:
    values = pd.to_numeric(new.reindex(old.index), errors="coerce")
    return np.allclose(values, old, equal_nan=True)


def _old_rows(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """For each new row, the position of the same period among the old rows, or -1."""
    has_dates = [not isinstance(table.index, pd.RangeIndex) for table in (old, new)]
    if all(has_dates):
        return old.index.get_indexer(new.index)
    if not (any(has_dates) or _is_same_row(old.iloc[0], new.iloc[0])):
        # Row numbers serve as dates if the values bear them out, as in a rolling window.
        rows = old.index.get_indexer(new.index)
        first = np.argmax(rows >= 0)
        if rows[first] >= 0 and _is_same_row(old.iloc[rows[first]], new.iloc[first]):
            return rows
        if new.index[0] > old.index[0]:
            raise DataError(
                f"These data begin in row {new.index[0] + 1}, and their values do not show which "
                "period of the old sample that is. Its trends and scales need dates in both."
            )
    return np.where(np.arange(len(new)) < len(old), np.arange(len(new)), -1)


def _on_the_same_clock(specification: Specification, sample: Sample) -> Sample:
    """The new sample, with the trends and scales that the old one has for the same periods."""
    old, index = specification.sample, sample.data.index
    rows = _old_rows(old.original, sample.original)
    shared = np.flatnonzero(rows >= 0)
    if not len(shared):
        raise DataError(
            f"These data begin in {index[0]}, and share no date with the old sample, which begins "
            f"in {old.data.index[0]}. Its trends and scales need one, to be carried over."
        )
    first_row = old.first_row + int(rows[shared[0]] - shared[0])
    sample = sample._replace(first_row=first_row, scales=old.scales.in_rows(rows))
    if old.scales.shock_stderrs is None:
        return sample
    # They are the file's, which may have some for the new rows.
    return sample._replace(scales=file_scales(specification.model, sample, specification.init))


def _with_suited_filter(specification: Specification) -> Specification:
    """Keep the filter. If it was a default, and these data rule it out, choose another."""
    is_default = specification.filter_is_default
    try:
        with muted():  # Any warning was given when the filter was first named.
            return specification.with_filter(specification.filter)._replace(
                filter_is_default=is_default
            )
    except Error:
        if not is_default:
            raise
    exact = next(exactness.exact_alternatives(specification), None)
    return exact or exactness.with_default_filter(specification.with_filter(None))
