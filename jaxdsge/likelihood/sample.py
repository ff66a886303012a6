"""The data as a filter sees them, and the way back to the user's units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, require_count
from jaxdsge.likelihood.scales import Scales


class Sample(NamedTuple):
    """The data in the filter's units, with what is needed to restore the user's.

    `data` is what is left after taking logarithms, if `logged`, and then taking out `means`.
    """

    data: pd.DataFrame
    presample: int = 0
    means: np.ndarray | None = None
    logged: bool = False
    first_row: int = 1  # in the data file: observation trends count time from its first row
    scales: Scales = Scales()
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
        """The sample for data in the user's units. With `prefilter`, their means are taken out."""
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

    def is_logged(self, name: str) -> bool:
        """Whether the filter has the logarithm of what the user gives and gets."""
        return self.logged if name in self.data else name in self.in_logs

    @property
    def trend_origin(self) -> float:
        """The first row's time in the observation trends. Demeaned data get a demeaned trend."""
        return float(self.first_row) if self.means is None else (1 - len(self.data)) / 2

    @property
    def original(self) -> pd.DataFrame:
        data = self.data if self.means is None else self.data + self.means
        return np.exp(data) if self.logged else data
