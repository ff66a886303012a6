"""Run a model's steady-state formulas, and the user's function if there is one."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsge.backend.stacking import stack
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.model.structure import SteadyFunction, Structure


def apply_formulas(
    structure: Structure, theta: Array, unknowns: Mapping[str, Any]
) -> tuple[Array, Array]:
    """The parameters, and the steady state of (s, x), given the variables that are not analytic."""
    values = dict(zip(structure.parameters, theta, strict=True)) | dict(unknowns)
    if structure.steady_function:
        values |= _call(structure.steady_function, values)
    known = {symbols.current(name): value for name, value in values.items()}
    for equation in structure.analytic_steady_state:
        known[symbols.current(equation.name)] = evaluate([equation.expression], known)[0]
    if not structure.analytic.isdisjoint(structure.parameters):
        theta = stack([known[symbols.current(name)] for name in structure.parameters])
    return theta, stack([known[symbols.current(n)] for n in structure.states + structure.policies])


def _call(steady: SteadyFunction, values: Mapping[str, Any]) -> dict[str, Any]:
    def outputs(inputs: Any) -> list:
        returned = steady.function(dict(zip(steady.inputs, inputs, strict=True)))
        return [returned[name] for name in steady.outputs]

    def on_host(inputs: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                found = np.array([complex(np.squeeze(value)) for value in outputs(inputs.tolist())])
        except (ArithmeticError, ValueError):
            return np.full(len(steady.outputs), np.nan)  # This vector has no steady state.
        return np.where(found.imag == 0, found.real, np.nan)

    inputs = stack([values[name] for name in steady.inputs])
    if steady.traceable:
        results = outputs(inputs)
    else:
        shape = jax.ShapeDtypeStruct((len(steady.outputs),), float)
        results = jax.pure_callback(on_host, shape, inputs, vmap_method="sequential")
    return dict(zip(steady.outputs, results, strict=True))
