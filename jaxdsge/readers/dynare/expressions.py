"""Dynare's built-in functions and operators, as SymPy expressions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import sympy
from lark import Token, Tree

from jaxdsge.model.lowering import CubeRoot
from jaxdsge.readers.arithmetic import FUNCTIONS, to_sympy
from jaxdsge.readers.syntax import error_at

Build = Callable[[Tree], sympy.Expr]
# Builds a call that is not of a built-in function, such as x(-1). For a built-in one it gives None.
Call = Callable[[Token, list, Build], sympy.Expr | None]

_FUNCTIONS = FUNCTIONS | {
    "sign": (sympy.sign, 1),
    "erfc": (sympy.erfc, 1),
    "cbrt": (CubeRoot, 1),
}
_NORMAL: dict[str, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    "normcdf": lambda z, sd: sympy.erfc(-z / math.sqrt(2)) / 2,
    "normpdf": lambda z, sd: sympy.exp(-(z**2) / 2) / (sd * math.sqrt(math.tau)),
}
BUILT_IN = _FUNCTIONS.keys() | _NORMAL.keys()
_COMPARISONS: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    ">": lambda gap: sympy.Heaviside(gap, 0),
    ">=": lambda gap: sympy.Heaviside(gap, 1),
    "<": lambda gap: sympy.Heaviside(-gap, 0),
    "<=": lambda gap: sympy.Heaviside(-gap, 1),
    "==": lambda gap: 1 - _true(gap),
    "!=": lambda gap: _true(gap),
    "~=": lambda gap: _true(gap),
}


def _true(value: sympy.Expr) -> sympy.Expr:
    """1 where the value is not zero, and 0 where it is."""
    return sympy.Heaviside(value, 0) + sympy.Heaviside(-value, 0)


def expression(
    tree: Tree,
    resolve: Callable[[Token], sympy.Expr],
    call: Call,
    abbreviate: Callable[[sympy.Expr], sympy.Expr] | None = None,
) -> sympy.Expr:
    """Build a formula in SymPy. `resolve` and `abbreviate` are as in `arithmetic.to_sympy`."""

    def special(node: Tree, build: Build) -> sympy.Expr | None:
        parts: list[Any] = node.children
        match node.data:
            case "formula":
                return build(parts[0])
            case "comparison":
                return _COMPARISONS[parts[1]](build(parts[0]) - build(parts[2]))
            case "negation":
                return 1 - _true(build(parts[1]))
            case "conjunction":
                return functools.reduce(operator.mul, (_true(build(part)) for part in parts[::2]))
            case "expression":
                return _true(sum(_true(build(part)) for part in parts[::2]))
            case "expectation":
                if parts[0].lower() != "expectation":
                    raise error_at(
                        parts[0].line, f"an operator is missing after '{parts[0]}(...)'."
                    )
                return call(parts[0], parts[1:], build)
            case "distributed_lag":
                return call(parts[0], [node], build)
            case "call":
                found = call(parts[0], parts[1:], build)
                return _normal(parts[0], parts[1:], build) if found is None else found
        return None

    return to_sympy(tree, resolve, _FUNCTIONS, special, abbreviate=abbreviate)


def with_real_logarithms(
    equation: sympy.Expr, starts_negative: Callable[[sympy.Expr], bool]
) -> sympy.Expr:
    """Let log(x) - log(x(-1)) be the growth rate of a level that starts negative, as in Dynare.

    Each logarithm of a negative number is that of its magnitude plus i pi. If those terms cancel,
    the equation is real.
    """
    logarithms = equation.atoms(sympy.log)
    negative = [log for log in logarithms if logarithms - {log} and starts_negative(log.args[0])]
    if not negative:
        return equation
    angle = sympy.Dummy()
    left_over = equation.xreplace({log: log + angle for log in negative}).diff(angle).expand()
    if not left_over.evalf(chop=True).is_zero:
        return equation
    return equation.xreplace({log: sympy.log(log.args[0] ** 2) / 2 for log in negative})


def _normal(name: Token, arguments: list, build: Build) -> sympy.Expr | None:
    """Build a call of normcdf or normpdf. Any other name gives None."""
    if name.lower() not in _NORMAL:
        return None
    if len(arguments) not in (1, 3):
        raise error_at(name.line, f"'{name}' takes 1 or 3 arguments.")
    x, mean, sd = [*map(build, arguments), 0, 1][:3]
    return _NORMAL[name.lower()]((x - mean) / sd, sd)
