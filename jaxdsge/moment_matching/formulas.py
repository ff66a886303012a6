"""Moments as users write them, such as "cov(Y, C(-1))": read into trees, and never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxdsge.errors import Error, ModelError, suggestion

# For each kind of moment: its number of arguments, and the power of them that it averages.
KINDS = {
    "mean": (1, 1),
    "var": (1, 2),
    "std": (1, 2),
    "cov": (2, 2),
    "corr": (2, 2),
    "skewness": (1, 3),
    "kurtosis": (1, 4),
}
_FUNCTIONS = ("log", "exp", "abs", "sqrt", "tanh")
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.UAdd: "pos",
}
_MOST_CHARACTERS = 300


class Lagged(NamedTuple):
    """A variable, `lag` periods earlier."""

    name: str
    lag: int


class Operation(NamedTuple):
    """An operator, a function or a kind of moment, applied to formulas."""

    name: str
    arguments: tuple


Formula: TypeAlias = float | Lagged | Operation


def parse_moment(text: object, variables: tuple[str, ...]) -> Operation:
    """The tree of one moment: its root is the kind, and its arguments are formulas."""
    example = "such as 'mean(Y)' or 'cov(Y, C(-1))'"
    if not isinstance(text, str) or len(text) > _MOST_CHARACTERS:
        raise Error(
            f"A moment is a text of up to {_MOST_CHARACTERS} characters, {example}, not {text!r}."
        )
    # With a prefix, no name is one of Python's keywords.
    source = re.sub(r"(?<![\w.])[^\W\d]", r"_\g<0>", text.strip()).replace("^", "**")
    try:
        tree = None if "#" in source else ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError):
        tree = None
    match tree:
        case ast.Call(ast.Name(name), arguments, []):
            kind = name[1:]
        case _:
            raise Error(f"'{text}' is not a moment, {example}.")
    if kind not in KINDS:
        raise Error(f"In '{text}', '{kind}' is no kind of moment.{suggestion(kind, KINDS)}")
    if len(arguments) != KINDS[kind][0]:
        raise Error(f"In '{text}', {kind} takes {KINDS[kind][0]} series.")
    formulas = tuple(_formula(argument, text, variables) for argument in arguments)
    if any(isinstance(formula, float) for formula in formulas):
        raise Error(f"'{text}' is a moment of a number, and not of a series.")
    return Operation(kind, formulas)


def _formula(node: ast.expr, text: str, variables: tuple[str, ...]) -> Formula:
    """Convert a node of Python's syntax tree, and work out any part that is constant."""

    def applied(name: str, *nodes: ast.expr) -> Formula:
        whole = Operation(name, tuple(_formula(argument, text, variables) for argument in nodes))
        if any(terms(whole)):
            return whole
        with np.errstate(all="ignore"):
            return float(_function(name)(*np.array(whole.arguments)))

    def variable(name: str) -> str:
        if name not in variables:
            raise ModelError(
                f"In '{text}', '{name}' is no variable of the model.{suggestion(name, variables)}"
            )
        return name

    match node:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.Name(name):
            return Lagged(variable(name[1:]), 0)
        case ast.Call(ast.Name(name), [ast.UnaryOp(ast.USub(), ast.Constant(int(lag)))], []):
            return Lagged(variable(name[1:]), lag)
        case ast.Call(ast.Name(name), [argument], []) if name[1:] in _FUNCTIONS:
            return applied(name[1:], argument)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return applied(_OPERATORS[type(sign)], operand)
    raise Error(
        f"'{text}' can hold only variables, their lags such as Y(-1), numbers, + - * / ^, and "
        f"{', '.join(_FUNCTIONS)}."
    )


def terms(formula: Formula) -> Iterator[Lagged]:
    """The variables and lags that a formula names, with repeats."""
    if isinstance(formula, Lagged):
        yield formula
    elif isinstance(formula, Operation):
        for argument in formula.arguments:
            yield from terms(argument)


def evaluate(formula: Formula, value_of: Callable[[Lagged], Any]) -> Any:
    """A formula's value, given a function that gives the value of each of its terms."""
    if isinstance(formula, Lagged):
        return value_of(formula)
    if not isinstance(formula, Operation):
        return int(formula) if formula.is_integer() and abs(formula) < 100 else formula
    return _function(formula.name)(
        *(evaluate(argument, value_of) for argument in formula.arguments)
    )


def degree(formula: Formula) -> float:
    """A formula's degree as a polynomial in the variables. It is infinite for any other formula."""
    match formula:
        case Lagged():
            return 1
        case Operation("add" | "sub" | "neg" | "pos", arguments):
            return max(map(degree, arguments))
        case Operation("mul", arguments):
            return sum(map(degree, arguments))
        case Operation("truediv", (above, float())):
            return degree(above)
        case Operation("pow", (base, float(power))) if power >= 1 and power.is_integer():
            return degree(base) * power
        case Operation():
            return math.inf
    return 0


def growth(formula: Formula) -> float:
    """The power of the variables at which a formula grows in their tails; infinite for exp."""
    match formula:
        case Operation("exp", (inner,)) | Operation("pow", (_, Lagged() | Operation() as inner)):
            return math.inf if growth(inner) else 0
        case Operation("pow", (base, power)):
            return growth(base) * power if power > 0 else 0
        case Operation("sqrt", (inner,)):
            return growth(inner) / 2
        case Operation("mul", arguments):
            return sum(map(growth, arguments))
        case Operation("tanh", _):
            return 0
        case Operation("log" | "truediv", (first, *_)):  # In a model in logs, the shocks add to it.
            return growth(first)
        case Operation(_, arguments):
            return max(map(growth, arguments))
    return degree(formula)


def _function(name: str) -> Callable:
    return getattr(jnp if name in _FUNCTIONS else operator, name)
