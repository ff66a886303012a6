"""How the data measure a model's observables: in logarithms, without means, or around a trend."""

from dataclasses import dataclass

import jax.numpy as jnp
import sympy
from jax import Array

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.solvers.dynamics import Dynamics, steady_observables, steady_variables
from jaxdsge.status import Status, first_problem, unless


@dataclass(frozen=True)
class Observation:
    """data_t = f(y_t) - c + b t + error_t, for the observables y with steady state y*.

    Attributes:
        loglinear: f is the logarithm, which `in_logs` makes the model take. Otherwise it is the
            identity.
        prefilter: c is f(y*), and otherwise zero.
        trends: b for each observable that has a trend, as an expression in the parameters.
    """

    loglinear: bool = False
    prefilter: bool = False
    trends: tuple[tuple[str, sympy.Expr], ...] = ()

    def measured(self, dynamics: Dynamics, observables: Array) -> Array:
        """f(y) - c, from the model's f(y)."""
        if not self.prefilter:
            return observables
        return observables - steady_observables(dynamics.equations)

    def status(self, dynamics: Dynamics) -> Array:
        """The solution's status, or `NO_LOGARITHM` if a steady state without one is the cause."""
        if not self.loglinear:
            return dynamics.status
        has_logs = jnp.isfinite(steady_variables(dynamics.equations)).all()
        lacking = unless(has_logs, Status.NO_LOGARITHM)
        return first_problem(dynamics.linear.status, lacking, dynamics.status)

    def trend_slopes(self, dynamics: Dynamics) -> Array | None:
        """b, by observable."""
        if not self.trends:
            return None
        structure, given = dynamics.equations.structure, dict(self.trends)
        names = map(symbols.current, structure.parameters)
        values = dict(zip(names, dynamics.equations.theta, strict=True))
        return stack(evaluate([given.get(y, sympy.S.Zero) for y in structure.observables], values))
