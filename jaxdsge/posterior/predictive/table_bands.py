"""Decompositions across draws of the parameters: their means, with bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.errors import require_number
from jaxdsge.likelihood.smoothing.decomposition import Decomposer, Decomposition
from jaxdsge.report import checks, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _quantile(draws: np.ndarray, q: float) -> np.ndarray:
    require_number("q", q, "from 0 to 1", lambda x: 0 <= x <= 1)
    return np.quantile(draws, q, axis=0)


def _ends(level: float) -> tuple[float, float]:
    require_number("level", level, "from 0 to 1", lambda x: 0 <= x <= 1)
    return (1 - level) / 2, (1 + level) / 2


class DecompositionBands(Decomposition):
    """The mean historical decomposition. Its parts add up, and their quantiles do not."""

    def __init__(self, draws: np.ndarray, decomposer: Decomposer, observables: tuple[str, ...]):
        super().__init__(dict(decomposer.named(draws.mean(axis=0))), observables)
        self._draws, self._decomposer = draws, decomposer

    def quantile(self, q: float) -> Decomposition:
        return self._decomposer.named(_quantile(self._draws, q))

    def band(self, level: float = 0.9) -> tuple[Decomposition, ...]:
        """The lower and upper ends of the interval with equal tails."""
        return tuple(map(self.quantile, _ends(level)))


class ShareBands:
    """A variance decomposition. `mean` and the quantiles are tables of variables by shocks.

    Attributes:
        standard_error: Of `mean`, from the finite number of draws and any simulation.
        is_simulated: Whether each draw's shares come from a simulation, and not a closed form.
    """

    def __init__(self, tables: Sequence[pd.DataFrame], is_simulated: bool = False):
        self._draws, self.is_simulated = np.array(tables), is_simulated
        self.mean = pd.DataFrame(self._draws.mean(axis=0), tables[0].index, tables[0].columns)
        errors = self._draws.std(axis=0) / np.sqrt(max(len(tables) - 1, 1))
        self.standard_error = pd.DataFrame(errors, *self.mean.axes)

    def quantile(self, q: float) -> pd.DataFrame:
        return pd.DataFrame(_quantile(self._draws, q), self.mean.index, self.mean.columns)

    def band(self, level: float = 0.9) -> tuple[pd.DataFrame, ...]:
        """The lower and upper ends of the interval with equal tails."""
        return tuple(map(self.quantile, _ends(level)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each variable and shock."""
        tables = {"mean": self.mean, "5%": self.quantile(0.05), "95%": self.quantile(0.95)}
        rows = pd.MultiIndex.from_product(self.mean.axes, names=["variable", "shock"])
        return pd.DataFrame({name: np.ravel(table) for name, table in tables.items()}, rows)

    def plot(self) -> "Figure":
        return checks.shares(self.mean, "Mean shares of the variance, percent")

    def __repr__(self) -> str:
        return repr(self.mean)

    def _repr_html_(self) -> str:
        return page.to_html("", self.mean, "Means. See to_frame() and band() for their spread.")
