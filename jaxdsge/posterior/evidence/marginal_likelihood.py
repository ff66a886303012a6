"""The marginal likelihood as users see it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.posterior.storage import records
from jaxdsge.report import checks, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MarginalLikelihood(float):
    """The log marginal likelihood, as a float.

    Attributes:
        method: "geweke" or "smc".
        standard_error: From Monte Carlo noise alone.
        table: The estimates behind it: Geweke's by p, or SMC's by chain.
    """

    method: str
    standard_error: float
    table: pd.DataFrame

    def __new__(
        cls, value: float, method: str, standard_error: float, table: pd.DataFrame
    ) -> "MarginalLikelihood":
        result = super().__new__(cls, value)
        result.method, result.standard_error, result.table = method, float(standard_error), table
        return result

    def __reduce__(self) -> tuple:
        return MarginalLikelihood, (float(self), self.method, self.standard_error, self.table)

    def plus(self, log_ratio: float) -> "MarginalLikelihood":
        """The estimate for a likelihood that is larger by `log_ratio`, with the same posterior."""
        table = self.table.copy()
        table["log marginal likelihood"] += log_ratio
        return MarginalLikelihood(self + log_ratio, self.method, self.standard_error, table)

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def plot(self) -> "Figure":
        """The estimates behind it, which should agree."""
        return checks.marginal_likelihoods(self.table, float(self))

    def _repr_html_(self) -> str:
        method = {"geweke": "Geweke", "smc": "SMC"}[self.method]
        verdict = f"Log marginal likelihood ({method}): {self:.2f}"
        verdict += f", with standard error {self.standard_error:.2g}."
        return page.to_html("", page.Table(self.table.reset_index(), labelled=False), verdict)

    def to_record(self) -> dict[str, Any]:
        record = {
            "value": float(self),
            "method": self.method,
            "standard_error": self.standard_error,
        }
        return record | {"table": records.of_table(self.table)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "MarginalLikelihood":
        return cls(**record | {"table": records.table_from(record["table"])})


def of_tempering(log_evidence: np.ndarray) -> MarginalLikelihood:
    """The mean of SMC's chains' estimates. Each is unbiased in levels, so levels are averaged."""
    count = len(log_evidence)
    table = pd.DataFrame({"log marginal likelihood": log_evidence}).rename_axis("chain")
    value = special.logsumexp(log_evidence) - math.log(count)
    return MarginalLikelihood(value, "smc", log_evidence.std(ddof=1) / math.sqrt(count), table)
