"""Euler errors: how far a solution is from satisfying the equations, between the grid's points."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.chunks import in_chunks
from jaxdsge.errors import Error, ModelError, warn
from jaxdsge.numerics.probability.quadrature import MAX_LEVEL
from jaxdsge.report import checks, page
from jaxdsge.solution.named_states import named
from jaxdsge.solution.results import ByName, by_name
from jaxdsge.solution.simulation import POINTS_AT_ONCE
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.projection.collocation import policy_sizes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL_FOR_PERTURBATION = 3


@dataclass(frozen=True, repr=False)
class EulerErrors:
    """Absolute errors at points of the state space."""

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

    def plot(self) -> "Figure":
        """How each equation's errors are distributed. `Solution.plot_errors` shows where."""
        return checks.error_sizes(self.errors)

    def __repr__(self) -> str:
        return f"<EulerErrors: max {self.max:.3g}, mean {self.mean:.3g}>"

    def _repr_html_(self) -> str:
        return page.to_html(
            f"Euler errors at {len(self.errors.to_frame()):,} points", self.by_equation
        )

    @property
    def by_equation(self) -> page.Table:
        errors = self.errors.to_frame()
        return page.Table(pd.DataFrame({"largest": errors.max(), "mean": errors.mean()}), ".3g")


def euler_errors(dynamics: Dynamics, states: np.ndarray, usual: np.ndarray) -> EulerErrors:
    """The policies at the `usual` states set the units of the errors."""
    structure = dynamics.equations.structure
    equations = structure.euler_errors or structure.conditions
    if not equations:
        raise ModelError("The model has no equilibrium conditions, and so no Euler errors.")
    if not len(states):
        raise Error("There are no states at which to take the Euler errors.")
    errors = np.abs(_errors(dynamics, states, usual, _finer_level(dynamics)))
    undefined = np.isnan(errors).any(axis=1)
    if undefined.any():
        warn(f"The Euler errors are undefined, and count as inf, at {undefined.sum()} points.")
    names = [e.name or f"equation {i}, line {e.line}" for i, e in enumerate(equations, 1)]
    errors = np.where(np.isnan(errors), np.inf, errors)
    return EulerErrors(named(dynamics.linear, states), by_name(names, errors.T))


def _finer_level(dynamics: Dynamics) -> int:
    """The next level whose rule has more nodes than the solver's: nested rules can repeat."""
    rule, level = dynamics.equations.structure.shock_rule, dynamics.quadrature_level
    if level is None:
        return _LEVEL_FOR_PERTURBATION
    higher = range(level + 1, MAX_LEVEL + 1)
    return next((n for n in higher if len(rule(n).weights) > len(rule(level).weights)), level)


@functools.partial(jax.jit, static_argnums=3)
def _errors(dynamics: Dynamics, states: Array, usual: Array, level: int) -> Array:
    equations = dynamics.equations
    rule = equations.structure.shock_rule(level)
    sizes = policy_sizes(in_chunks(lambda s: dynamics.policy(s), POINTS_AT_ONCE, usual))
    only_ahead = ~equations.dependence("conditions", "x").any(axis=1)

    def at(state: Array) -> Array:
        x, z = dynamics.policy(state), dynamics.expectations(state, rule)
        if equations.structure.euler_errors:
            return equations.euler_errors(state, x, z)
        errors = equations.relative_f(state, x, z, sizes)
        if not only_ahead.any():
            return errors

        # These conditions see the policies only through the expectations.
        def conditions(nudges: Array) -> Array:
            return equations.f(state, x, dynamics.expectations(state, rule, nudges * sizes))

        slopes = jax.jacfwd(conditions)(jnp.zeros((2, len(x))))
        return errors / jnp.where(only_ahead, jnp.linalg.norm(slopes, axis=(1, 2)), 1.0)

    return in_chunks(at, max(1, 16 * POINTS_AT_ONCE // len(rule.weights)), states)
