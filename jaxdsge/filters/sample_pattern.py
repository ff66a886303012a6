"""Where a sample has missing values, and where its shocks or errors change in size."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class SamplePattern(NamedTuple):
    """What a filter may know of the sample when it is compiled. It holds none of the numbers.

    It only guides the choice of a method: a filter is right on data of any other pattern too.

    Attributes:
        missing: The period and the observable of each missing value.
        changes: The periods whose shocks or errors differ in size from those of the period before.
    """

    missing: tuple[tuple[int, int], ...] = ()
    changes: tuple[int, ...] = ()

    @classmethod
    def of(cls, data: np.ndarray, scales: Iterable[np.ndarray | None]) -> "SamplePattern | None":
        """The pattern of arrays with a row for each period, or None without gaps and scales."""
        tables = [np.nan_to_num(table, nan=-1.0) for table in scales if table is not None]
        missing = tuple((row, column) for row, column in np.argwhere(np.isnan(data)).tolist())
        if not tables:
            return cls(missing) if missing else None
        changed = np.diff(np.hstack(tables), axis=0).any(axis=1)
        return cls(missing, tuple((np.flatnonzero(changed) + 1).tolist()))
