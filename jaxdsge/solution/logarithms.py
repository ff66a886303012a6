"""Dynare's loglinear and var(log): a model that reports its variables' logarithms."""

from dataclasses import replace

import numpy as np
import sympy

from jaxdsge.backend.tracing import concretely
from jaxdsge.model.model import Model
from jaxdsge.solvers.steady_state import inspection

_POSITIVE_ABOVE = 1e-9  # A search leaves a steady state of zero within this.


def in_logs(model: Model, theta: np.ndarray) -> Model:
    """The first-order solution of this model is the log-linear solution of the one given.

    The states and the equations stay in levels. So does a variable that is not observed and has
    no positive steady state at `theta`.
    """
    if model.structure.logged:
        return model
    with concretely():
        levels = inspection.levels(model, theta)
    positive = {name for name, level in levels.items() if level > _POSITIVE_ABOVE}
    return _with_logs(model, frozenset(positive.union(model.observables)))


def with_declared_logs(model: Model) -> Model:
    """The model reporting each var(log) in logs, from which a path's levels follow exactly."""
    auxiliary = set(model.structure.policies).difference(model.policies)
    declared = frozenset(name for name in model.policies if f"LOG_{name}" in auxiliary)
    return _with_logs(model, declared) if declared else model


def _with_logs(model: Model, names: frozenset[str]) -> Model:
    measurements = tuple(
        replace(m, expression=sympy.log(m.expression)) if m.name in names else m
        for m in model.structure.measurements
    )
    structure = replace(model.structure, logged=names, measurements=measurements)
    return replace(model, calibration=replace(model.calibration, structure=structure))
