"""The distribution of a function of the parameters, known by its draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdsge.errors import Error, require_count, require_number
from jaxdsge.report import distributions, filtering, page
from jaxdsge.solution.results import ByName, Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Bands(ByName):
    """By name, the mean over the draws; with the uncertainty around it.

    Attributes:
        draws: By name, an array with a row for each draw.
        sd: The standard deviations, by name.
    """

    def __init__(self, draws: Mapping[str, np.ndarray], index: pd.Index | None = None):
        self.draws, self.index = ByName(draws), index
        super().__init__(self._each(np.mean), index)
        self.sd = self._each(np.std)

    def quantile(self, q: float) -> ByName:
        """By name, the value that this share of the draws are below."""
        require_number("q", q, "from 0 to 1", lambda x: 0 <= x <= 1)
        return self._each(np.quantile, q)

    def band(self, level: float = 0.9) -> tuple[ByName, ByName]:
        """The lower and upper ends of the interval with equal tails."""
        require_number("level", level, "from 0 to 1", lambda x: 0 <= x <= 1)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def summary(self) -> pd.DataFrame:
        """A row for each name and, where that is an array, each entry."""
        columns = {"mean": self, "sd": self.sd}
        columns |= {f"{q:.0%}": self.quantile(q) for q in (0.05, 0.5, 0.95)}
        tables = {
            name: pd.DataFrame(
                {c: np.ravel(column[name]) for c, column in columns.items()}, self.index
            )
            for name in self
        }
        table = pd.concat(tables)
        return table.droplevel(1) if self._shapes == {()} else table

    def to_frame(self) -> pd.DataFrame:
        """For paths, a column of means for each name. Otherwise the summary."""
        return super().to_frame() if self._are_paths else self.summary()

    def plot(
        self, names: str | Sequence[str] | None = None, levels: Sequence[float] = (0.5, 0.7, 0.9)
    ) -> "Figure":
        """Paths as means inside a fan of bands at these levels; numbers as histograms."""
        chosen = Bands({name: self.draws[name] for name in self.chosen_names(names)}, self.index)
        if chosen._shapes == {()}:
            return distributions.histograms(chosen.draws)
        if not chosen._are_paths:
            raise Error("plot needs names that are all numbers, or all paths of one length.")
        bands = {level: tuple(end.to_frame() for end in chosen.band(level)) for level in levels}
        return filtering.fans(chosen.to_frame(), bands, None)

    def _repr_html_(self) -> str:
        note = "Means. See summary(), band() and plot() for their spread." * self._are_paths
        return page.to_html("", self.to_frame(), note)

    @property
    def _shapes(self) -> set[tuple[int, ...]]:
        return {values.shape[1:] for values in self.draws.values()}

    @property
    def _are_paths(self) -> bool:
        return [len(shape) for shape in self._shapes] == [1]

    def _each(self, statistic: Callable[..., Any], *arguments: float) -> ByName:
        """This statistic over the draws, by name."""
        values = {name: statistic(draws, *arguments, axis=0) for name, draws in self.draws.items()}
        return (Paths if self._are_paths else ByName)(values, self.index)


class MomentBands:
    """Unconditional moments across draws of the parameters. Each is a `Bands` by variable."""

    def __init__(self, columns: Mapping[str, np.ndarray]):
        """`columns` has, by variable, draws x (mean, variance, autocorrelations from lag 1)."""
        count = next(iter(columns.values())).shape[1]
        self.mean, self.variance, *self._by_lag = (
            Bands({name: column[:, i] for name, column in columns.items()}) for i in range(count)
        )

    def autocorrelation(self, lag: int = 1) -> Bands:
        require_count("lag", lag, 1)
        if lag > len(self._by_lag):
            raise Error(f"Lag {lag} was not computed. Ask for moments(lags={lag}).")
        return self._by_lag[lag - 1]

    def to_frame(self) -> pd.DataFrame:
        return pd.concat({name: bands.summary() for name, bands in self._parts.items()})

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """A row of histograms for each variable."""
        draws = {
            f"{moment} of {name}": chosen.draws[name]
            for name in self.mean.chosen_names(names)
            for moment, chosen in self._parts.items()
        }
        return distributions.histograms(draws, columns=len(self._parts))

    @property
    def _parts(self) -> dict[str, Bands]:
        lags = {f"autocorrelation {lag}": bands for lag, bands in enumerate(self._by_lag, 1)}
        return {"mean": self.mean, "variance": self.variance} | lags

    def _repr_html_(self) -> str:
        return page.to_html("", self.to_frame())

    def __repr__(self) -> str:
        return repr(self.to_frame())
