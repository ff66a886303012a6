"""The data as a filter sees them, and the way back to the user's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, require_count, suggestion


class Sample(NamedTuple):
    """`data` is what is left after taking logarithms, if `logged`, and then taking out `means`."""

    data: pd.DataFrame
    presample: int = 0
    means: np.ndarray | None = None
    logged: bool = False
    first_row: int = 1  # in the data file: observation trends count time from its first row
    error_scales: np.ndarray | None = None  # periods x observables: they multiply the errors
    in_logs: frozenset[str] = frozenset()  # the variables without data that the filter has in logs

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        presample: int,
        prefilter: bool,
        logged: bool = False,
        first_row: int = 1,
    ) -> "Sample":
        require_count("presample", presample, 0)
        if presample >= len(data):
            raise DataError(f"A presample of {presample} leaves none of the {len(data)} rows.")
        if logged and (negative := [str(n) for n in data if (data[n] <= 0).any()]):
            raise DataError(
                f"The option loglinear takes the logarithm of the data, but {', '.join(negative)} "
                "is not always positive. If they are logarithms already, add the option logdata."
            )
        data = np.log(data) if logged else data
        if not prefilter:
            return cls(data, presample, None, logged, first_row)
        means = data.mean()
        return cls(data - means, presample, means.to_numpy(), logged, first_row)

    def with_error_scales(self, scales: Any) -> "Sample":
        """From a table with the data's dates, or a mapping to a value for each row."""
        if not isinstance(scales, pd.DataFrame | Mapping):
            raise DataError("error_scales must be a DataFrame, or map observables to arrays.")
        table = pd.DataFrame(1.0, self.data.index, self.data.columns)
        for name, column in scales.items():
            if name not in table:
                hint = suggestion(name, table.columns)
                raise DataError(f"error_scales: '{name}' is no observable.{hint}")
            try:
                table[name] = column  # A series is matched by its dates.
                values = table[name].to_numpy(dtype=float)
            except (TypeError, ValueError):
                raise DataError(
                    f"error_scales: '{name}' needs a number for each of the {len(table)} rows."
                ) from None
            if len(bad := table.index[~((values > 0) & (values < np.inf))]):
                raise DataError(
                    f"error_scales: '{name}' needs a positive number for each row of the data, "
                    f"under the same date or label, but has none for {bad[0]}."
                )
        return self._replace(error_scales=table.to_numpy(dtype=float))

    def is_logged(self, name: str) -> bool:
        """Whether the filter has the logarithm of what the user gives and gets."""
        return self.logged if name in self.data else name in self.in_logs

    @property
    def trend_origin(self) -> float:
        """The first row's time. Demeaned data go with a demeaned trend."""
        return float(self.first_row) if self.means is None else (1 - len(self.data)) / 2

    @property
    def original(self) -> pd.DataFrame:
        data = self.data if self.means is None else self.data + self.means
        return np.exp(data) if self.logged else data
