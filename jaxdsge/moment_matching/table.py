"""The data's statistics beside the model's."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.moment_matching.statistics import Label
from jaxdsge.report import matching, page
from jaxdsge.solution.results import ByName

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MomentTable:
    """The data's statistics beside the model's: a fit's `moments`, or `moments(params)`.

    Attributes:
        data, model: The statistics, by name.
    """

    def __init__(
        self,
        labels: tuple[Label, ...],
        data: np.ndarray,
        model: np.ndarray,
        errors: np.ndarray,
        inflation: float,
    ):
        self._labels, names = labels, pd.Index(map(str, labels), name="moment")
        gaps = (data - model) / (errors * np.sqrt(inflation))
        self._frame = pd.DataFrame({"data": data, "model": model, "se": errors, "t": gaps}, names)
        self.data, self.model = (
            ByName(self._frame[column].to_dict()) for column in ("data", "model")
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each statistic: `data`, `model`, the data's standard error `se`, and `t`.

        `t` is the gap over its own standard error, as if the parameters were known.
        """
        return self._frame.copy()

    def plot(self) -> "Figure":
        """Each gap in standard errors; and each response, within two standard errors' band."""
        labelled = self._frame.assign(
            path=[label.name for label in self._labels],
            period=[label.period or 0 for label in self._labels],
        )
        paths = labelled[labelled["period"] > 0].groupby("path", sort=False)
        tables = {str(name): table.set_index("period") for name, table in paths}
        return matching.moments(self._frame[labelled["period"] == 0], tables)

    def __repr__(self) -> str:
        return self.displayed.text()

    def _repr_html_(self) -> str:
        return page.to_html("", self.displayed)

    @property
    def displayed(self) -> page.Table:
        return page.Table(self._frame.rename_axis(None), ".5g", missing="")
