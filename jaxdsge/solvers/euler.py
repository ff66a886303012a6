"""Euler errors: how far a solution is from satisfying the equations, between the grid's points."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.errors import ModelError, warn
from jaxdsge.numerics.quadrature import MAX_LEVEL
from jaxdsge.solvers.collocation import policy_sizes
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.results import ByName, by_name
from jaxdsge.solvers.simulation import POINTS_AT_ONCE
from jaxdsge.solvers.smolyak import Global

_LEVEL_FOR_PERTURBATION = 3


@dataclass(frozen=True, repr=False)
class EulerErrors:
    """Absolute errors at random points of the state space."""

    states: ByName
    errors: ByName

    @property
    def max(self) -> float:
        return float(np.max(list(self.errors.values())))

    @property
    def mean(self) -> float:
        return float(np.mean(list(self.errors.values())))

    def to_frame(self) -> pd.DataFrame:
        return self.states.to_frame().join(self.errors.to_frame())

    def __repr__(self) -> str:
        return f"<EulerErrors: max {self.max:.3g}, mean {self.mean:.3g}>"


def euler_errors(dynamics: Dynamics, states: np.ndarray) -> EulerErrors:
    structure = dynamics.equations.structure
    equations = structure.euler_errors or structure.conditions
    if not equations:
        raise ModelError("The model has no equilibrium conditions, and so no Euler errors.")
    level = (
        dynamics.system.quadrature_level + 1
        if isinstance(dynamics, Global)
        else _LEVEL_FOR_PERTURBATION
    )
    errors = np.abs(_errors(dynamics, states, min(level, MAX_LEVEL)))
    undefined = np.isnan(errors).any(axis=1)
    if undefined.any():
        warn(f"The Euler errors are undefined, and count as inf, at {undefined.sum()} points.")
    names = [e.name or f"equation {i}, line {e.line}" for i, e in enumerate(equations, 1)]
    errors = np.where(np.isnan(errors), np.inf, errors)
    return EulerErrors(by_name(structure.states, states.T), by_name(names, errors.T))


@functools.partial(jax.jit, static_argnums=2)
def _errors(dynamics: Dynamics, states: Array, level: int) -> Array:
    equations = dynamics.equations
    rule = equations.structure.shock_rule(level)
    sizes = policy_sizes(lax.map(lambda s: dynamics.policy(s), states, batch_size=POINTS_AT_ONCE))

    def at(state: Array) -> Array:
        arguments = state, dynamics.policy(state), dynamics.expectations(state, rule)
        if equations.structure.euler_errors:
            return equations.euler_errors(*arguments)
        return equations.relative_f(*arguments, sizes)

    return lax.map(at, states, batch_size=max(1, 16 * POINTS_AT_ONCE // len(rule.weights)))
