"""Bayes factors and posterior model probabilities."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import DataError, Error
from jaxdsge.posterior.loading import PathLike, load_posterior
from jaxdsge.posterior.posterior import PosteriorDraws
from jaxdsge.report import checks, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(pd.DataFrame):
    """The result of `jd.compare`. Whatever pandas makes of it is a plain DataFrame."""

    _metadata: ClassVar[list[str]] = ["_notes"]  # by label: the standard error, and any caveats

    @classmethod
    def annotated(cls, columns: dict[str, np.ndarray], notes: pd.DataFrame) -> "Comparison":
        """A comparison with these columns. Its notes show only in its picture and in a notebook."""
        table = cls(columns, index=notes.index)
        object.__setattr__(table, "_notes", notes)
        return table

    def plot_factors(self) -> "Figure":
        """A bar for each model's log Bayes factor, with its probability."""
        table = self._annotated
        return checks.bayes_factors(table["log Bayes factor"], table["probability"], table["note"])

    @property
    def _annotated(self) -> pd.DataFrame:
        return self.join(self._notes.drop(columns=self.columns, errors="ignore"))

    def _repr_html_(self) -> str:
        table = self._annotated
        return page.to_html("", page.Table(table.loc[:, (table != "").any()]))


def compare(
    posteriors: Mapping[str, PosteriorDraws | PathLike], prior: Mapping[str, float] | None = None
) -> Comparison:
    """Compare models that were estimated on the same data.

    Model i has the probability w_i p_i(y) / sum_j w_j p_j(y), for prior weights w and marginal
    likelihoods p(y) (Kass and Raftery, 1995). The table's `plot_factors()` draws them.

    Args:
        posteriors: By a label for each model: results of `jd.sample`, or paths of saved runs.
        prior: The models' prior weights, by the same labels. By default they are equal.

    Returns:
        A row for each model. Bayes factors are against the best one. The last column is the log
        marginal likelihood with the prior rescaled to where the model has a solution.
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise Error("compare takes posteriors by label, as in {'global': one, 'linear': another}.")
    for label, given in posteriors.items():
        if not isinstance(given, PosteriorDraws | str | os.PathLike):
            raise Error(f"'{label}' is not a result of jd.sample, or the path of a saved one.")
    runs = {
        label: given
        if isinstance(given, PosteriorDraws)
        else load_posterior(given, None, PosteriorDraws)
        for label, given in posteriors.items()
    }
    labels = list(runs)
    for label in labels[1:]:
        if runs[label].run.subject.data_id != runs[labels[0]].run.subject.data_id:
            raise DataError(
                f"'{labels[0]}' and '{label}' were estimated on different data, or on different "
                "moments of them, so their marginal likelihoods cannot be compared."
            )
    prior = dict.fromkeys(labels, 1.0) if prior is None else prior
    if set(prior) != set(labels) or not all(0 < weight < np.inf for weight in prior.values()):
        raise Error(f"prior must give a positive weight to each of {', '.join(map(str, labels))}.")
    estimates = [runs[label].marginal_likelihood() for label in labels]
    evidence = np.array(estimates, float)
    columns = {
        "log marginal likelihood": evidence,
        "log Bayes factor": evidence - evidence.max(),
        "probability": special.softmax(evidence + np.log([prior[label] for label in labels])),
        "with the prior rescaled": evidence - np.log([runs[n].solvable_share for n in labels]),
    }
    notes = {
        "standard error": [estimate.standard_error for estimate in estimates],
        "note": [", ".join(runs[label].caveats) for label in labels],
    }
    return Comparison.annotated(columns, pd.DataFrame(notes, index=labels))
