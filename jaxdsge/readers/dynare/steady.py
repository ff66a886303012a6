"""The steady_state_model block, or the Python function that stands in for an external file."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import sympy
from lark import Token

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.structure import Equation, SteadyFunction
from jaxdsge.readers.dynare.expressions import expression
from jaxdsge.readers.dynare.script import Script, assignment
from jaxdsge.readers.syntax import error_at

_ADVICE = "A Python function can take the block's place: jd.load(path, steady_state=function)."


def steady_formulas(script: Script, shock_means: Mapping[str, float]) -> list[Equation]:
    for piece in script.steady_formulas:
        if piece.text.startswith("["):
            raise piece.error(f"steady_state_model cannot call MATLAB functions. {_ADVICE}")
    assignments = [assignment(piece) for piece in script.steady_formulas]
    later, formulas = {name for name, _ in assignments}, list[Equation]()

    def resolve(name: Token) -> sympy.Expr:
        if name in script.shocks:
            return sympy.Float(shock_means.get(name, 0.0))
        assigned = [formula.name for formula in formulas]
        if name in assigned or name in script.parameters:
            return symbols.current(str(name))
        if name in script.variables and name not in later:
            return symbols.current(str(name))  # found numerically
        if name == "pi" and name not in later:
            return sympy.pi
        hint = "" if name in later else suggestion(name, [*assigned, *script.parameters])
        raise error_at(name.line, f"'{name}' has no value yet in steady_state_model.{hint}")

    for piece, (name, value) in zip(script.steady_formulas, assignments, strict=True):
        if name in script.shocks:
            raise piece.error(f"steady_state_model cannot set the shock '{name}'. Use initval.")
        try:
            formula = expression(value.tree(), resolve, lambda *_: None)
        except ModelError as problem:
            calls_out = "is not a function" in str(problem) or "'@'" in str(problem)
            raise ModelError(f"{problem} {_ADVICE}" if calls_out else str(problem)) from None
        formulas.append(Equation(name, formula, piece.line, piece.flat))
    return formulas


def inputs_of(formulas: list[Equation]) -> set[str]:
    """The names that are read before they are assigned."""
    read: set[str] = set()
    assigned: set[str] = set()
    for formula in formulas:
        read |= {symbol.name for symbol in formula.expression.free_symbols} - assigned
        assigned.add(formula.name)
    return read


def steady_function(
    function: Callable[[dict[str, Any]], Mapping[str, Any]],
    script: Script,
    calibration: Mapping[str, float],
) -> SteadyFunction:
    """Call it once to learn what it reads and returns, and whether JAX can trace it."""
    if not callable(function):
        raise ModelError(f"steady_state must be a function of the parameters, not {function!r}.")
    inputs = {name: calibration[name] for name in script.parameters if name in calibration}
    while True:
        try:
            returned = function(dict(inputs))
            break
        except KeyError as missing:
            name = missing.args[0]
            if name not in script.parameters or name in inputs:
                raise ModelError(
                    f"The steady-state function reads {missing}, which is no parameter."
                ) from missing
            inputs[name] = math.nan  # unset, and so to be given in params
    if not isinstance(returned, Mapping):
        raise ModelError("The steady-state function must return a dictionary of values by name.")
    known = script.variables + script.parameters
    for name in returned:
        if name not in known:
            raise ModelError(
                f"The steady-state function returns '{name}', which is no variable or parameter."
                + suggestion(name, known)
            )
    # A parameter that is only handed back stays free.
    outputs = tuple(name for name, value in returned.items() if value is not inputs.get(name))
    try:
        jax.eval_shape(lambda values: [function(values)[name] for name in outputs], inputs)
        traceable = True
    except (TypeError, ValueError):
        traceable = False
    return SteadyFunction(function, tuple(inputs), outputs, traceable)
