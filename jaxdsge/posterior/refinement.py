"""Draws reweighted under a more accurate likelihood."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.backend.keys import Key
from jaxdsge.errors import ConvergenceWarning, SolveError, warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.report import checks, page
from jaxdsge.solution.results import ByName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Below either, a few draws carry the result, and the true spread of the weights is unknown.
_LEAST_ESS, _LEAST_SHARE = 100, 0.1


class Refinement:
    """The result of `Posterior.refine`.

    Attributes:
        draws, weights: The draws used, by parameter, and their weights, which sum to 1.
        ess: The effective number of draws that the weights leave.
        reliable: Whether the chains converged, and that is at least 100 and a tenth of the draws.
        log_ratio: What the new likelihood adds to the log marginal likelihood.
    """

    def __init__(
        self, draws: pd.DataFrame, log_weights: np.ndarray, before: pd.DataFrame, converged: bool
    ):
        self.draws, self._before = ByName(dict(draws.reset_index(drop=True).items())), before
        self.weights = special.softmax(log_weights)
        self.ess = float(1 / np.sum(self.weights**2))
        self._converged, self._even = converged, self.ess >= _LEAST_SHARE * len(draws)
        self.reliable = converged and self._even and self.ess >= _LEAST_ESS
        self.log_ratio = float(special.logsumexp(log_weights) - math.log(len(draws)))

    def summary(self) -> pd.DataFrame:
        """A row for each parameter. `shift` is the mean's move, in its old standard deviations."""
        rows = {}
        for name, series in self.draws.items():
            values = np.asarray(series)
            mean = self.weights @ values
            ends = np.quantile(values, [0.05, 0.95], weights=self.weights, method="inverted_cdf")
            shift = (mean - self._before["mean"][name]) / self._before["sd"][name]
            rows[name] = [mean, np.sqrt(self.weights @ (values - mean) ** 2), *ends, shift]
        return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "5%", "95%", "shift"])

    def to_frame(self) -> pd.DataFrame:
        return self.draws.to_frame().assign(weight=self.weights)

    def plot(self) -> "Figure":
        """Each parameter's histogram, with the weights and without."""
        title = f"{self.ess:,.0f} effective draws of {len(self.weights):,}"
        return checks.reweighted(
            self.draws, self.weights, title + ": NOT RELIABLE" * (not self.reliable)
        )

    def _repr_html_(self) -> str:
        return page.table_and_verdict(self.summary(), repr(self))

    def __repr__(self) -> str:
        verdict = "Reliable" if self.reliable else "NOT RELIABLE"
        return (
            f"{self.summary().to_string(float_format='{:.5g}'.format)}\n\n{verdict}: the weights "
            f"leave {self.ess:,.0f} effective draws of {len(self.weights):,}. "
            f"The log marginal likelihood moves by {self.log_ratio:+.2f}."
        )

    def warn_if_doubtful(self) -> None:
        """If the result is not reliable, warn with the reason."""
        left = f"{self.ess:.1f} effective draws of {len(self.weights):,}"
        if not self._even:
            reason = (
                f"the weights are too uneven, and leave {left}. Sample again with this likelihood"
            )
        elif not self._converged:
            reason = "the chains did not converge"
        else:
            reason = f"there are only {left}. Raise draws"
        if not self.reliable:
            warn(f"NOT RELIABLE: {reason}.", ConvergenceWarning)


def refined(
    draws: pd.DataFrame,
    likelihood: AbstractLikelihood,
    key: Key,
    before: pd.DataFrame,
    converged: bool,
) -> Refinement:
    """Reweight the draws by the new posterior over the old.

    `draws` has a column for each parameter, and then the old log posterior. `before` is the old
    posterior's summary.
    """
    table, old = draws.iloc[:, :-1], draws.iloc[:, -1].to_numpy()
    values = {name: column.to_numpy() for name, column in table.items()}
    new = likelihood.batch(values, key=key) + np.asarray(likelihood.model.log_prior(values))
    if not np.isfinite(new).any():
        status = likelihood.status(before["best"].to_dict())
        raise SolveError(f"The new likelihood fails at every draw. {status.advice}")
    if not np.isfinite(new).all():
        warn(
            f"The new likelihood fails at {np.sum(~np.isfinite(new)):,} of {len(new):,} "
            "draws, which get no weight."
        )
    refinement = Refinement(table, new - old, before, converged)
    refinement.warn_if_doubtful()
    return refinement
