"""How much of a prior lies where the model has a solution."""

from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.model.model import Model
from jaxdsge.optimize.log_density import ParameterPrior
from jaxdsge.posterior.predictive.parameter_draws import Setting
from jaxdsge.solution.solve import solve
from jaxdsge.solvers.perturbation.solver import Perturbation

_DRAWS = 10_000  # With these, the logarithm of a share of one half has an error of 0.01.


def solvable_share(model: Model, values: dict[str, Any], key: Key) -> float:
    """The share of the prior that is within its bounds and has a unique stable solution.

    That is judged at first order, so it is the same for every solver. `values` has the parameters
    that are not estimated. The share is NaN under a joint prior.
    """
    if model.joint_priors:
        return np.nan
    names, setting = model.estimated, Setting(model, Perturbation(), values)
    prior = ParameterPrior(names, tuple(model.priors[name] for name in names))

    def is_solved(row: Any) -> Any:
        status = solve(model, setting.solver, setting.params(names, row)).status
        return (status == 0) & (prior.log_marginals(row) > -np.inf)

    return float(np.mean(setting.over_rows(is_solved, prior.draw(key, _DRAWS), 1)))
