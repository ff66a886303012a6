"""The information matrix: the variance of the score, over data sets drawn from the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.replicated_data import replicated_data
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.log_density import LogDensity

_FEWEST_DATA_SETS, _DATA_SETS_BY_PARAMETER = 200, 5
_STEP = 1e-5  # of a central difference, relative to the value


class Shortcut(NamedTuple):
    """For the rank alone: few data sets, and the code that an estimation will compile anyway."""

    density: LogDensity
    with_gradients: bool


def information_root(
    likelihood: Likelihood,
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
    data_sets = replicated_data(likelihood.specification, solved, count, generator)
    values = np.asarray(theta)[[model.structure.parameters.index(name) for name in names]]
    density, with_gradients = shortcut or (LogDensity.of(likelihood, names, False, 0), True)
    density = replace(
        density,
        base=np.asarray(theta),
        support=Support.identity(len(names)),
        with_prior=np.False_,
        fixed_key=None,
        difference_steps=None if with_gradients else _STEP * np.maximum(np.abs(values), 1e-3),
    )

    def score(data: np.ndarray) -> np.ndarray:
        criterion = replace(likelihood.criterion, observations=data)
        found = replace(density, criterion=criterion).gradients(values[None])
        return np.where(np.isfinite(found.value[0]), found.gradient[0], np.nan)

    scores = np.array(list(map(score, data_sets)))
    usable = np.isfinite(scores).all(axis=1) & np.isfinite(data_sets).any(axis=(1, 2))
    if usable.sum() < max(count / 2, len(names) + 3):
        return None
    # This divisor makes the inverse unbiased, and so the squared standard errors.
    scores = scores[usable] - scores[usable].mean(axis=0)
    return scores / np.sqrt(len(scores) - len(names) - 2)
