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
    """See `Likelihood.with_data`."""
    model, old = specification.model, specification.sample
    if specification.solver is None:
        table = table_for_state_space(data, list(old.data))
        periods = specification.source.periods  # type: ignore[attr-defined]
        if periods not in (None, len(table)):
            raise DataError(f"noise_covariance has {periods} periods, but the data {len(table)}.")
    else:
        table = dated(as_table(data, model.observables), model.file_options)
    table = table.iloc[_first_position(old, table, first_obs) :]
    table = observations(table, model.structure)
    sample = Sample.of(table, old.presample, old.means is not None, old.logged, old.first_row)
    sample = sample._replace(in_logs=old.in_logs)
    if specification.observation.trends or any(part is not None for part in old.scales):
        sample = _on_the_same_clock(specification, sample)
    if specification.solver is not None:  # It refuses data that would make the density singular.
        space_properties(model, specification.base_values, specification.properties.linear, table)
    return _with_suited_filter(specification._replace(sample=sample))


def _first_position(old: Sample, table: pd.DataFrame, first_obs: int | str | None) -> int:
    """Rows that `first_obs` kept out of the old sample stay out."""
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
    first = old.original.iloc[0]
    for position in (table.index.get_loc(start), 0):
        row = pd.to_numeric(table.iloc[position].reindex(first.index), errors="coerce")
        if np.allclose(row, first, equal_nan=True):
            return position
    raise DataError(
        f"The old sample began in row {old.first_row} of its file, and these data have no dates. "
        "Say in which of their rows it begins, with first_obs."
    )


def _on_the_same_clock(specification: Specification, sample: Sample) -> Sample:
    """With the trends and scales that the old sample has for the same dates."""
    old, index = specification.sample, sample.data.index
    if isinstance(index, pd.RangeIndex) or isinstance(old.data.index, pd.RangeIndex):
        rows = np.where(np.arange(len(index)) < len(old.data), np.arange(len(index)), -1)
    else:
        rows = old.data.index.get_indexer(index)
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
    """The same filter. If the library chose one that these data rule out, it chooses again."""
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
