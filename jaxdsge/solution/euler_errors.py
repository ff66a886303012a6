"""Euler errors: how far a solution is from satisfying the equations, between the grid's points."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.errors import Error, ModelError, warn
from jaxdsge.report import checks, page
from jaxdsge.solution.named_states import named
from jaxdsge.solution.results import ByName, by_name
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.equation_errors import are_outside, equation_errors, finer_level, largest_array
from jaxdsge.solvers.projection import cost

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_POINTS, _FEWEST_POINTS = 10_000, 10
_SECONDS = 30.0  # for the errors at the default points, as `cost` estimates them

_errors = jax.jit(equation_errors, static_argnums=3)
_are_outside = jit_when_hot(are_outside)


@dataclass(frozen=True, repr=False)
class EulerErrors:
    """Absolute errors at points of the state space, with their `max`, `mean` and `to_frame()`.

    Attributes:
        states, errors: By name, with an entry for each point.
        outside: The share of the points that lie outside a global solution's domain, where its
            polynomials extrapolate. It is 0 for perturbation, which has no domain.
    """

    states: ByName
    errors: ByName
    outside: float = 0.0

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
        outside = f", {self.outside:.1%} outside the domain" if self.outside else ""
        return f"<EulerErrors: max {self.max:.3g}, mean {self.mean:.3g}{outside}>"

    def _repr_html_(self) -> str:
        return page.to_html(
            f"Euler errors at {len(self.errors.to_frame()):,} points", self.by_equation
        )

    @property
    def by_equation(self) -> page.Table:
        errors = self.errors.to_frame()
        return page.Table(pd.DataFrame({"largest": errors.max(), "mean": errors.mean()}), ".3g")


def affordable_rows(dynamics: Dynamics) -> slice:
    """Which of the `USUAL_POINTS` to take: all, or with a warning an even share of them."""
    structure = dynamics.equations.structure
    nodes = len(structure.shock_rule(finer_level(dynamics)).weights)
    seconds = USUAL_POINTS * cost.euler_error(structure, nodes, largest_array(dynamics))
    if seconds <= _SECONDS:
        return slice(None)
    stride = min(math.ceil(seconds / _SECONDS), USUAL_POINTS // _FEWEST_POINTS)
    warn(
        f"The Euler errors are taken at {USUAL_POINTS // stride:,} points, not {USUAL_POINTS:,}, "
        f"which would take about {seconds:,.0f} s. The mean is then less precise, and the largest "
        "error tends to be smaller. For more, call euler_errors(points=) in Python."
    )
    return slice(stride - 1, None, stride)


def euler_errors(dynamics: Dynamics, states: np.ndarray, usual: np.ndarray) -> EulerErrors:
    """The errors at `states`, by equation. The policies at the `usual` states set their units."""
    structure = dynamics.equations.structure
    equations = structure.euler_errors or structure.conditions
    if not equations:
        raise ModelError("The model has no equilibrium conditions, and so no Euler errors.")
    if not len(states):
        raise Error("There are no states at which to take the Euler errors.")
    errors, unreported = jax.device_get(_errors(dynamics, states, usual, finer_level(dynamics)))
    names = [e.name or f"equation {i}, line {e.line}" for i, e in enumerate(equations, 1)]
    if unreported.any():
        listed = "; ".join(np.array(names)[unreported.any(axis=0)])
        warn(
            f"A variable that is only reported is undefined at {unreported.any(axis=1).sum()} "
            f"points ({listed}). The equilibrium does not depend on it, so its error counts as 0."
        )
    undefined = np.isnan(errors).any(axis=1)
    if undefined.any():
        warn(f"The Euler errors are undefined, and count as inf, at {undefined.sum()} points.")
    errors = np.where(np.isnan(errors), np.inf, np.abs(errors))
    outside = float(np.mean(_are_outside.on_host(dynamics, states)))
    return EulerErrors(named(dynamics.linear, states), by_name(names, errors.T), outside)
