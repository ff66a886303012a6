"""Run a model's steady-state formulas, and the user's function if there is one."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.errors import listed
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluator
from jaxdsge.model.steady_program import SteadyProgram
from jaxdsge.model.structure import SteadyFunction, Structure

_STEP = 1e-5  # the step of a difference quotient, as a share of the parameter


def apply_formulas(
    structure: Structure, theta: Array, unknowns: Mapping[str, Any]
) -> tuple[Array, Array]:
    """Return the parameters as the steady-state code leaves them, and the steady state of (s, x).

    `unknowns` holds, by name, the variables that the code does not give.
    """
    values = dict(zip(structure.parameters, theta, strict=True)) | dict(unknowns)
    if structure.steady_function:
        values |= _call(structure.steady_function, values)
    known = {symbols.current(name): value for name, value in values.items()}
    value_of = evaluator(known)
    for equation in structure.analytic_steady_state:
        symbol, value = symbols.current(equation.name), value_of(equation.expression)
        if symbol in known:  # The terms that were computed from its earlier value are out of date.
            value_of = evaluator(known)
        known[symbol] = value
    if not structure.analytic.isdisjoint(structure.parameters):
        theta = stack([known[symbols.current(name)] for name in structure.parameters])
    return theta, stack([known[symbols.current(n)] for n in structure.states + structure.policies])


def why_given_up(structure: Structure, theta: np.ndarray) -> str | None:
    """Why a translated steady-state file gives no steady state at these parameters, if so."""
    program = structure.steady_function and structure.steady_function.function
    if not isinstance(program, SteadyProgram):
        return None
    params = dict(zip(structure.parameters, theta, strict=True))
    reason = program.why_not(params)
    if not reason and (undefined := [n for n, v in program(params).items() if not np.isfinite(v)]):
        reason = (
            f"it gives no finite real value for {listed(undefined)}. A root may not have been "
            "found, or a power or logarithm be of a negative number"
        )
    return reason and f"{program.file} finds no steady state at these parameters: {reason}."


def _call(steady: SteadyFunction, values: Mapping[str, Any]) -> dict[str, Any]:
    """The function's outputs by name. One that JAX cannot trace is called on the host."""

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
    found = dict(zip(steady.outputs, results, strict=True))
    if steady.stepwise:
        places = list(map(steady.outputs.index, steady.stepwise))
        flat = stack([found[name] for name in steady.stepwise])
        sloped = _with_differences(lambda at: stack(outputs(at))[np.array(places)], inputs, flat)
        found.update(zip(steady.stepwise, unstack(sloped), strict=True))
    return found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_differences(function: Callable[[Array], Array], point: Array, value: Array) -> Array:
    """Return `value`, which is `function(point)`, with central differences as its derivatives.

    The steady-state equations then make those exact, in every direction that they determine.
    """
    return value


@_with_differences.defjvp
def _with_differences_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    point = jax.lax.stop_gradient(primals[0])
    steps = jnp.diag(_STEP * jnp.maximum(jnp.abs(point), 1e-3))
    above, below = jnp.split(jax.vmap(function)(point + jnp.vstack([steps, -steps])), 2)
    slopes = jnp.nan_to_num((above - below).T / (2 * jnp.diag(steps)))
    return _with_differences(function, *primals), slopes @ tangents[0]
