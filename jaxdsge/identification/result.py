"""The result of `jd.identify`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report import checks, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Sets = list[set[str]]


def in_words(sets: Sets) -> str:
    """A clause for each set of parameters that is not identified."""

    def one(names: list[str]) -> str:
        if len(names) == 1:
            return f"{names[0]} has no effect"
        return f"{', '.join(names[:-1])} and {names[-1]} cannot be told apart"

    return "; ".join(one(sorted(names)) for names in sets)


@dataclass(frozen=True, repr=False)
class Identification:
    """What `jd.identify` found.

    Over the prior, a set counts if it fails at half the draws, and the table has medians.

    Attributes:
        unidentified: Sets of parameters that can move together, or one alone, and leave the
            likelihood unchanged. Empty if all is well.
        unidentified_by_moments: The same for the means and autocovariances alone. None if the
            observables have no moments, or if there is no model but a state space.
        only_by_risk: The parameters that this solution identifies, and the linear one does not.
        shares: For each set that failed anywhere, the share of the points at which it did.
    """

    unidentified: Sets
    unidentified_by_moments: Sets | None
    only_by_risk: set[str]
    shares: dict[frozenset[str], float]
    _table: pd.DataFrame
    _draws: int | None

    @property
    def weak(self) -> list[str]:
        """The identified parameters whose relative error is above 1, weakest first."""
        lost = set().union(*self.unidentified)
        return [
            name for name, x in self._table["relative error"].items() if x > 1 and name not in lost
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter, weakest first.

        The standard error is what a sample like the data's would give. The relative error is that
        over the prior's s.d., or over the parameter's size where it has no prior. Collinearity is
        the multiple correlation of its score with those of the others.
        """
        return self._table.copy()

    def plot(self) -> "Figure":
        """A bar for each parameter's relative error."""
        return checks.relative_errors(self._table["relative error"])

    @property
    def verdict(self) -> str:
        """The findings in a few sentences."""
        where = f"over {self._draws} prior draws" if self._draws else "at these values"
        lines = [f"Every parameter is locally identified {where}."]
        if self.unidentified:
            lines = [f"NOT IDENTIFIED {where}: {in_words(self.unidentified)}."]
        rare = ((set(names), share) for names, share in self.shares.items() if share < 0.5)
        lines += [f"At {share:.0%} of the draws, {in_words([names])}." for names, share in rare]
        if self.only_by_risk:
            names = ", ".join(sorted(self.only_by_risk))
            lines.append(
                f"Identified only by risk or curvature, and so not at first order: {names}."
            )
        if extra := [s for s in self.unidentified_by_moments or () if s not in self.unidentified]:
            lines.append(f"From means and autocovariances alone, {in_words(extra)}.")
        if self.weak:
            lines.append(f"Weakly identified, weakest first: {', '.join(self.weak)}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        table = self._table.replace(np.inf, np.nan).to_string(
            float_format="{:.4g}".format, na_rep=""
        )
        return f"{table}\n\n{self.verdict}"

    def _repr_html_(self) -> str:
        return page.table_and_verdict(self._table, repr(self), ".4g")
