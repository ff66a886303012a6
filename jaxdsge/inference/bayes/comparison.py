"""Bayes factors and posterior model probabilities."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import DataError, Error
from jaxdsge.inference.bayes.posterior import Posterior
from jaxdsge.inference.bayes.sampling import PathLike, load_results


def compare(
    posteriors: Mapping[str, Posterior | PathLike], prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Compare models that were estimated on the same data.

    Args:
        posteriors: By a label for each model: results of `jd.sample`, or paths of saved runs.
        prior: The models' prior weights, by the same labels. By default they are equal.

    Returns:
        A row for each model. Bayes factors are against the best one.
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise Error("compare takes posteriors by label, as in {'global': one, 'linear': another}.")
    for label, own in posteriors.items():
        if not isinstance(own, Posterior | str | os.PathLike):
            raise Error(f"'{label}' is not a result of jd.sample, or the path of a saved one.")
    runs = {
        label: own if isinstance(own, Posterior) else load_results(own)
        for label, own in posteriors.items()
    }
    labels = list(runs)
    for label in labels[1:]:
        if runs[label]._run.subject.data_id != runs[labels[0]]._run.subject.data_id:
            raise DataError(
                f"'{labels[0]}' and '{label}' were estimated on different data, "
                "so their marginal likelihoods cannot be compared."
            )
    prior = dict.fromkeys(labels, 1.0) if prior is None else prior
    if set(prior) != set(labels) or not all(0 < weight < np.inf for weight in prior.values()):
        raise Error(f"prior must give a positive weight to each of {', '.join(map(str, labels))}.")
    evidence = np.array([float(runs[label].marginal_likelihood()) for label in labels])
    columns = {
        "log marginal likelihood": evidence,
        "log Bayes factor": evidence - evidence.max(),
        "probability": special.softmax(evidence + np.log([prior[label] for label in labels])),
    }
    return pd.DataFrame(columns, index=labels)
