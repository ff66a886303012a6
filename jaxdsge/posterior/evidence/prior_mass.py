"""How much of a prior lies where the model has a solution."""

from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.model.model import Model
from jaxdsge.optimize.log_density import ParameterPrior
from jaxdsge.posterior.predictive.parameter_draws import Setting
from jaxdsge.solution.solve import solve
from jaxdsge.solvers.perturbation.solver import Perturbation

_DRAWS = 10_000  # which give a share of a half to 0.01 in its logarithm


def solvable_share(model: Model, values: dict[str, Any], key: Key) -> float:
    """The share within the prior's bounds that has a steady state and a unique stable solution.

    That is judged at first order, so it is the same for every solver. It is NaN under a joint
    prior, which cannot be drawn from.
    """
    if model.joint_priors:
        return np.nan
    names, setting = model.estimated, Setting(model, Perturbation(), values)
    prior = ParameterPrior(names, tuple(model.priors[name] for name in names))

    def is_solved(row: Any) -> Any:
        status = solve(model, setting.solver, setting.params(names, row)).status
        return (status == 0) & (prior.log_marginals(row) > -np.inf)

    return float(np.mean(setting.over_rows(is_solved, prior.draw(key, _DRAWS), 1)))
