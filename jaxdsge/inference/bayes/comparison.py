"""Bayes factors and posterior model probabilities."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import DataError, Error
from jaxdsge.inference.bayes.posterior import Posterior


def compare(
    posteriors: Mapping[str, Posterior], prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Compare models that were estimated on the same data.

    Args:
        posteriors: By a label for each model.
        prior: The models' prior weights, by the same labels. By default they are equal.

    Returns:
        A row for each model. Bayes factors are against the best one.
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise Error("compare takes posteriors by label, as in {'global': one, 'linear': another}.")
    for label, posterior in posteriors.items():
        if not isinstance(posterior, Posterior):
            raise Error(f"'{label}' is not a result of jd.sample.")
    labels = list(posteriors)
    for label in labels[1:]:
        if posteriors[label].likelihood._series != posteriors[labels[0]].likelihood._series:
            raise DataError(
                f"'{labels[0]}' and '{label}' were estimated on different data, "
                "so their marginal likelihoods cannot be compared."
            )
    prior = dict.fromkeys(labels, 1.0) if prior is None else prior
    if set(prior) != set(labels) or not all(0 < weight < np.inf for weight in prior.values()):
        raise Error(f"prior must give a positive weight to each of {', '.join(map(str, labels))}.")
    evidence = np.array([float(posteriors[label].marginal_likelihood()) for label in labels])
    columns = {
        "log marginal likelihood": evidence,
        "log Bayes factor": evidence - evidence.max(),
        "probability": special.softmax(evidence + np.log([prior[label] for label in labels])),
    }
    return pd.DataFrame(columns, index=labels)
