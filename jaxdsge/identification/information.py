"""The information matrix: the variance of the score, over data sets drawn from the model."""

from typing import NamedTuple

import numpy as np

from jaxdsge.likelihood.function import LikelihoodFunction
from jaxdsge.likelihood.replicated_data import replicated_data
from jaxdsge.optimize.objective import Objective

_FEWEST_DATA_SETS, _DATA_SETS_BY_PARAMETER = 200, 5
_STEP = 1e-5  # of a central difference, relative to the value


class Shortcut(NamedTuple):
    """For the rank alone: few data sets, and the code that an estimation will compile anyway."""

    with_prior: bool
    with_gradients: bool
    batch: int = 32


def information_root(
    likelihood: LikelihoodFunction,
    names: tuple[str, ...],
    theta: np.ndarray,
    generator: np.random.Generator,
    shortcut: Shortcut | None = None,
) -> np.ndarray | None:
    """R, data sets x parameters, with R'R the information. None if there is no likelihood here.

    Each score is exact. So a direction in which the likelihood is flat gives R a null vector
    whatever data are drawn, and only the standard errors have Monte Carlo noise.
    """
    solved, model = likelihood.solved_at(theta), likelihood.model
    if int(getattr(solved, "status", 0)):
        return None
    count = max(_FEWEST_DATA_SETS, _DATA_SETS_BY_PARAMETER * len(names))
    count = 2 * len(names) + 10 if shortcut else count
    data_sets = replicated_data(likelihood, solved, count, generator)
    values = np.asarray(theta)[[model.structure.parameters.index(name) for name in names]]
    with_prior, with_gradients, batch = shortcut or Shortcut(False, True)
    steps = None if with_gradients else _STEP * np.maximum(np.abs(values), 1e-3)
    objective = Objective(likelihood, names, with_prior, 0, batch)
    scores = objective.scores(values, theta, data_sets, steps)
    usable = np.isfinite(scores).all(axis=1) & np.isfinite(data_sets).any(axis=(1, 2))
    if usable.sum() < max(count / 2, len(names) + 3):
        return None
    # This divisor makes the inverse unbiased, and so the squared standard errors.
    scores = scores[usable] - scores[usable].mean(axis=0)
    return scores / np.sqrt(len(scores) - len(names) - 2)
