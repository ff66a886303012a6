"""Statistics of samples that were drawn from a model, beside those of the data."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdsge.posterior.predictive.bands import Bands
from jaxdsge.report import distributions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def statistics_of(
    samples: np.ndarray, series: Iterable[str], demeaned: bool, pairs: bool = True
) -> dict[str, np.ndarray]:
    """By statistic, its value in each sample: means, s.d.s, autocorrelations, correlations.

    `samples` is samples x periods x series, and NaN is missing. Data that are `demeaned` have no
    means to compare, and without `pairs` there are no correlations.
    """
    names, count = list(series), (~np.isnan(samples)).sum(axis=1)
    with np.errstate(all="ignore"):
        mean = np.nansum(samples, axis=1) / count
        gaps = np.nan_to_num(samples - mean[:, None], posinf=np.inf, neginf=np.inf)
        products = gaps.swapaxes(1, 2) @ gaps
        squares = np.diagonal(products, axis1=1, axis2=2)
        columns = {} if demeaned else {"mean": mean}
        columns["sd"] = np.sqrt(squares / count)
        columns["autocorrelation"] = np.sum(gaps[:, 1:] * gaps[:, :-1], axis=1) / squares
        found = {f"{k} of {y}": x[:, i] for k, x in columns.items() for i, y in enumerate(names)}
        for i, j in itertools.combinations(range(len(names) * pairs), 2):
            correlation = products[:, i, j] / np.sqrt(squares[:, i] * squares[:, j])
            found[f"correlation of {names[i]} and {names[j]}"] = correlation
    return found


class SampleStatistics(Bands):
    """By statistic, its distribution over the model's samples; `data` has the data's own."""

    def __init__(self, draws: Mapping[str, np.ndarray], data: Mapping[str, float] | None):
        super().__init__(draws)
        self.data = None if data is None else pd.Series(data)[list(draws)]

    def comparison(self) -> pd.DataFrame:
        """Each statistic's quantiles, the data's value, and the share of samples below that."""
        table = self.summary()[["5%", "50%", "95%"]]
        if self.data is None:
            return table
        below = (self.draws.to_frame() < self.data).mean()
        return table.assign(data=self.data, **{"share below": below.where(table["5%"].notna())})

    def to_frame(self) -> pd.DataFrame:
        return self.comparison()

    def plot(self, names: Any = None, levels: Any = (), title: str = "") -> "Figure":
        """Each statistic's histogram, with a line at the data's value."""
        draws = {name: self.draws[name] for name in self.chosen_names(names)}
        return distributions.histograms(
            draws, None if self.data is None else dict(self.data), title
        )
