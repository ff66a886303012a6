"""How the data measure a model's observables: in logarithms, without means, or around a trend."""

from dataclasses import dataclass

import jax.numpy as jnp
import sympy
from jax import Array

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.solvers.dynamics import Dynamics, steady_observables
from jaxdsge.status import Status, unless


@dataclass(frozen=True)
class Observation:
    """data_t = f(y_t) - c + b t + error_t, for the observables y with steady state y*.

    Attributes:
        loglinear: f is the logarithm, and otherwise the identity. For a linear solution it is
            log y* + (y - y*) / y*, which makes that the model's log-linear solution.
        prefilter: c is f(y*), and otherwise zero.
        trends: b for each observable that has a trend, as an expression in the parameters.
    """

    loglinear: bool = False
    prefilter: bool = False
    trends: tuple[tuple[str, sympy.Expr], ...] = ()

    def measured(self, dynamics: Dynamics, observables: Array) -> Array:
        """f(y) - c."""
        if not (self.loglinear or self.prefilter):
            return observables
        steady = steady_observables(dynamics.equations)
        if not self.loglinear:
            return observables - steady
        ratio = observables / steady
        gaps = ratio - 1 if dynamics.is_linear else jnp.log(ratio)
        return gaps if self.prefilter else gaps + jnp.log(steady)

    def is_affine(self, dynamics: Dynamics) -> bool:
        return dynamics.is_linear or not self.loglinear

    def status(self, dynamics: Dynamics) -> Array:
        has_logs = (steady_observables(dynamics.equations) > 0).all() if self.loglinear else True
        return unless(has_logs, Status.NO_LOGARITHM)

    def trend_slopes(self, dynamics: Dynamics) -> Array | None:
        """b, by observable."""
        if not self.trends:
            return None
        structure, given = dynamics.equations.structure, dict(self.trends)
        names = map(symbols.current, structure.parameters)
        values = dict(zip(names, dynamics.equations.theta, strict=True))
        return stack(evaluate([given.get(y, sympy.S.Zero) for y in structure.observables], values))
