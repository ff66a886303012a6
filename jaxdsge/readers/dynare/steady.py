"""Where a steady state comes from: a block of formulas, a MATLAB file, or a Python function."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import sympy
from lark import Token

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.structure import Equation, SteadyFunction
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.expressions import BUILT_IN, expression
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.values import Values
from jaxdsge.readers.dynare.statements import assignment
from jaxdsge.readers.dynare.translation import translate
from jaxdsge.readers.matlab.terms import SEARCH
from jaxdsge.readers.matlab.values import Unknown
from jaxdsge.readers.syntax import error_at


def calls_matlab(declared: Declarations) -> bool:
    """Whether steady_state_model has a list of outputs, or a function that is not built in."""
    texts = [piece.flat for piece in declared.steady_formulas]
    called = {name.lower() for text in texts for name in re.findall(r"([A-Za-z_][\w.]*) ?\(", text)}
    return any(text.startswith("[") for text in texts) or not called <= BUILT_IN


def translated(
    memory: Memory, file: str | None, values: Values, used: Collection[str]
) -> SteadyFunction:
    """A steady-state file, or the block if `file` is None, as a function that JAX can trace."""
    try:
        program = translate(memory, file, values, used)
    except Unknown as reason:
        source = file or "steady_state_model"
        raise ModelError(
            f"{reason}. So {source} cannot be translated. Rewrite that part, or let a Python "
            "function take its place: jd.load(path, steady_state=function)."
        ) from None
    return SteadyFunction(program, program.inputs, program.outputs, True, program.stepwise)


def steady_formulas(declared: Declarations, shock_means: Mapping[str, float]) -> list[Equation]:
    """The assignments of steady_state_model as SymPy formulas, in their order."""
    assignments = [assignment(piece) for piece in declared.steady_formulas]
    later, formulas = {name for name, _ in assignments}, list[Equation]()

    def resolve(name: Token) -> sympy.Expr:
        if name in declared.shocks + declared.deterministic:
            return sympy.Float(shock_means.get(name, 0.0))
        assigned = [formula.name for formula in formulas]
        if name in assigned or name in declared.parameters:
            return symbols.current(str(name))
        if name in declared.variables and name not in later:
            return symbols.current(str(name))  # found numerically
        if name == "pi" and name not in later:
            return sympy.pi
        hint = "" if name in later else suggestion(name, [*assigned, *declared.parameters])
        raise error_at(name.line, f"'{name}' has no value yet in steady_state_model.{hint}")

    def abbreviate(value: sympy.Expr) -> sympy.Expr:
        formulas.append(Equation(f"part {len(formulas)}", value, 0, ""))
        return symbols.current(formulas[-1].name)

    for piece, (name, value) in zip(declared.steady_formulas, assignments, strict=True):
        if name in declared.shocks + declared.deterministic:
            raise piece.error(f"steady_state_model cannot set the shock '{name}'. Use initval.")
        formula = expression(value.tree(), resolve, lambda *_: None, abbreviate)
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
    declared: Declarations,
    calibration: Mapping[str, float],
) -> SteadyFunction:
    """Wrap the user's Python function for the steady state.

    It is called here to learn which parameters it reads, what it returns, whether JAX can trace it,
    and whether it searches or rounds, which leaves it without useful derivatives.
    """
    if not callable(function):
        raise ModelError(f"steady_state must be a function of the parameters, not {function!r}.")
    inputs = {name: calibration[name] for name in declared.parameters if name in calibration}
    while True:
        try:
            returned = function(dict(inputs))
            break
        except KeyError as missing:
            name = missing.args[0]
            if name not in declared.parameters or name in inputs:
                raise ModelError(
                    f"The steady-state function reads {missing}, which is no parameter."
                ) from missing
            inputs[name] = math.nan  # unset, and so to be given in params
    if not isinstance(returned, Mapping):
        raise ModelError("The steady-state function must return a dictionary of values by name.")
    known = declared.variables + declared.parameters
    for name in returned:
        if name not in known:
            raise ModelError(
                f"The steady-state function returns '{name}', which is no variable or parameter."
                + suggestion(name, known)
            )
    # A parameter that is only handed back stays free.
    outputs = tuple(name for name, value in returned.items() if value is not inputs.get(name))
    try:
        traced = jax.make_jaxpr(lambda values: [function(values)[name] for name in outputs])(inputs)
    except (TypeError, ValueError):
        return SteadyFunction(function, tuple(inputs), outputs, traceable=False)
    operations = re.findall(r"= (\w+)", str(traced))
    choices = sum(map(operations.count, ("lt", "le", "gt", "ge", "sign")))
    in_loop = choices > operations.count("while") and {"scan", "while"} & set(operations)
    is_stepwise = in_loop or choices >= SEARCH or {"floor", "ceil", "round"} & set(operations)
    return SteadyFunction(function, tuple(inputs), outputs, True, outputs if is_stepwise else ())
