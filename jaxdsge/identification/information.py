"""The information matrix: the variance of the score, over data sets drawn from the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdsge.identification.kalman_scores import kalman_scores
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.replicated_data import replicated_data
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.solvers.driver import solve_once

_FEWEST_DATA_SETS, _DATA_SETS_PER_PARAMETER = 200, 5
_STEP = 1e-5  # of a central difference, relative to the value
_VALUES_PER_GRADIENT = 5  # in cost
# Compiled evaluations, times the squared number of states, that take as long as it does to trace
# the derivatives that `kalman_scores` needs. That is about a second.
_WORK_OF_A_TRACE = 1.5e6


class Shortcut(NamedTuple):
    """How the check before an estimation saves time, since it needs only the rank.

    It draws few data sets, and evaluates them by code that the estimation will compile anyway.

    Attributes:
        density: The estimation's log density.
        with_gradients: Whether the estimation compiles its gradient. If not, the scores are
            central differences.
    """

    density: LogDensity
    with_gradients: bool

    def is_quick(self, data_sets: int, states: int) -> bool:
        """Whether that code gives the scores sooner than `kalman_scores` would."""
        each = _VALUES_PER_GRADIENT if self.with_gradients else 2 * self.density.dimension + 1
        return data_sets * each * states**2 < _WORK_OF_A_TRACE


def information_root(
    likelihood: Likelihood,
    names: tuple[str, ...],
    theta: np.ndarray,
    generator: np.random.Generator,
    shortcut: Shortcut | None = None,
) -> np.ndarray | None:
    """A matrix R, data sets x parameters, such that R'R estimates the information matrix.

    Its rows are the centred and scaled scores of simulated data sets. Each score is exact. So a
    direction in which the likelihood is flat gives R a null vector whatever data are drawn, and
    only the standard errors have Monte Carlo noise. The result is None if `theta` has no
    likelihood.
    """
    specification, theta = likelihood.specification, np.asarray(theta)
    if shortcut and likelihood.solver:  # One solution does not repay compiling.
        setup = specification.shared.setup
        solved = solve_once(likelihood.model, likelihood.solver, theta, setup)  # type: ignore[arg-type]
    else:
        solved = likelihood.solved_at(theta)
    if int(getattr(solved, "status", 0)):
        return None
    count = max(_FEWEST_DATA_SETS, _DATA_SETS_PER_PARAMETER * len(names))
    count = 2 * len(names) + 10 if shortcut else count
    data_sets = replicated_data(specification, solved, count, generator)
    scores = None
    if not (shortcut and shortcut.is_quick(count, specification.state_size)):
        scores = kalman_scores(likelihood, names, theta, data_sets)
    if scores is None:
        scores = scores_one_by_one(likelihood, names, theta, data_sets, shortcut)
    usable = np.isfinite(scores).all(axis=1) & np.isfinite(data_sets).any(axis=(1, 2))
    if usable.sum() < max(count / 2, len(names) + 3):
        return None
    # This divisor makes the inverse unbiased, and so the squared standard errors.
    scores = scores[usable] - scores[usable].mean(axis=0)
    return scores / np.sqrt(len(scores) - len(names) - 2)


def scores_one_by_one(
    likelihood: Likelihood,
    names: tuple[str, ...],
    theta: np.ndarray,
    data_sets: np.ndarray,
    shortcut: Shortcut | None = None,
) -> np.ndarray:
    """The gradient of any Gaussian filter's likelihood on each data set. NaN where it fails."""
    values = theta[list(map(likelihood.model.structure.parameters.index, names))]
    density, with_gradients = shortcut or (LogDensity.of(likelihood, names, False, 0), True)
    density = replace(
        density,
        base=theta,
        support=Support.identity(len(names)),
        with_prior=np.False_,
        fixed_key=None,
        difference_steps=None if with_gradients else _STEP * np.maximum(np.abs(values), 1e-3),
    )

    def score(data: np.ndarray) -> np.ndarray:
        criterion = replace(likelihood.criterion, observations=data)
        found = replace(density, criterion=criterion).gradients(values[None])
        return np.where(np.isfinite(found.value[0]), found.gradient[0], np.nan)

    return np.array(list(map(score, data_sets)))
