"""Turn parsed arithmetic into SymPy expressions, within the limits on their size."""

import cmath
import math
from collections.abc import Callable, Mapping

import sympy
from lark import Token, Tree

from jaxdsge.errors import suggestion
from jaxdsge.model.lowering import OrderedMax, OrderedMin
from jaxdsge.readers import limits
from jaxdsge.readers.syntax import error_at

# Name: the function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int]] = {
    "exp": (sympy.exp, 1),
    "log": (sympy.log, 1),
    "ln": (sympy.log, 1),
    "log10": (lambda x: sympy.log(x) / math.log(10), 1),
    "sqrt": (sympy.sqrt, 1),
    "abs": (sympy.Abs, 1),
    "max": (OrderedMax, 2),
    "min": (OrderedMin, 2),
    "sin": (sympy.sin, 1),
    "cos": (sympy.cos, 1),
    "tan": (sympy.tan, 1),
    "asin": (sympy.asin, 1),
    "acos": (sympy.acos, 1),
    "atan": (sympy.atan, 1),
    "sinh": (sympy.sinh, 1),
    "cosh": (sympy.cosh, 1),
    "tanh": (sympy.tanh, 1),
    "asinh": (sympy.asinh, 1),
    "acosh": (sympy.acosh, 1),
    "atanh": (sympy.atanh, 1),
    "erf": (sympy.erf, 1),
}
_NOT_REAL = {sympy.I, sympy.zoo, sympy.nan}
_INFINITE = {sympy.oo, -sympy.oo}
_LARGEST_EXACT = 2**53
_LARGEST_EXACT_EXPONENT = 1000
_SHALLOW, _DEEPEST_SUM = 10, 60  # levels of nesting


def to_sympy(
    tree: Tree,
    resolve: Callable[[Token], sympy.Expr],
    functions: Mapping[str, tuple[Callable[..., sympy.Expr], int]] = FUNCTIONS,
    special: Callable[[Tree, Callable[[Tree], sympy.Expr]], sympy.Expr | None] | None = None,
    infinite: bool = False,
    abbreviate: Callable[[sympy.Expr], sympy.Expr] | None = None,
) -> sympy.Expr:
    """Convert a parse tree of `arithmetic.lark` to SymPy, or raise an error with its line.

    `resolve` gives the expression that a name stands for. `special` is tried first on each node,
    and returns None for a node that it does not handle. With `infinite`, a value may be an
    infinity. `abbreviate` gives a symbol for a sum that is nested nearly too deeply for SymPy, as a
    present value in many brackets is.
    """
    checker, depth, built = _Checker(infinite), 0, dict[int, sympy.Expr]()

    def build(node: Tree) -> sympy.Expr:
        nonlocal depth
        if id(node) in built:
            return built[id(node)]
        depth += 1
        limits.NESTING.check(depth, node.meta.line)
        try:
            value = checker.checked(unchecked(node), node.meta.line)
        except (ArithmeticError, TypeError, ValueError):  # such as max of two complex numbers
            raise _not_real(node.meta.line) from None
        depth -= 1
        return value

    def unchecked(node: Tree) -> sympy.Expr:
        if special and (found := special(node, build)) is not None:
            return found
        parts: list = node.children
        match node.data:
            case "number":
                return _exact(float(parts[0].lower().replace("d", "e")))
            case "name":
                return resolve(parts[0])
            case "signed":
                return build(parts[1]) if parts[0].type == "PLUS" else -build(parts[1])
            case "sum" | "product":
                rest = zip(parts[1::2], map(build, parts[2::2]), strict=True)
                operands = [build(parts[0]), *(_operand(sign, value) for sign, value in rest)]
                return sympy.Add(*operands) if node.data == "sum" else sympy.Mul(*operands)
            case "power":
                if len(parts) > 2:
                    raise error_at(node.meta.line, "write a^b^c as (a^b)^c or as a^(b^c).")
                return _power(build(parts[0]), build(parts[1]))
        name, arguments = parts[0], parts[1:]
        if name.lower() not in functions:
            hint = suggestion(name, functions)
            raise error_at(name.line, f"'{name}' is not a function.{hint}")
        function, count = functions[name.lower()]
        if len(arguments) != count:
            raise error_at(name.line, f"'{name}' takes {count} argument(s), not {len(arguments)}.")
        return _applied(function, list(map(build, arguments)))

    # The sums are built from the inside out, so that their brackets cost no recursion.
    for node in _inner_sums(tree):
        built[id(node)] = value = build(node)
        if abbreviate and checker.depth(value, node.meta.line) > _DEEPEST_SUM:
            built[id(node)] = abbreviate(value)
    return build(tree)


def _inner_sums(tree: Tree) -> list[Tree]:
    """The sums that stand deep in the tree, each listed after the sums inside it."""
    found, pending = [], [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        found += [node] * (node.data == "sum" and depth > _SHALLOW)
        pending += [(part, depth + 1) for part in node.children if isinstance(part, Tree)]
    return found[::-1]


def checked(value: sympy.Expr, line: int) -> sympy.Expr:
    """Apply the checks of `to_sympy` to an expression that was put together from its results."""
    return _Checker(infinite=False).checked(value, line)


class _Checker:
    """Refuses expressions that are too large, too deep or not real.

    It also turns very long exact fractions into floats. A shared subexpression is walked once.
    """

    def __init__(self, infinite: bool):
        self._refused = _NOT_REAL if infinite else _NOT_REAL | _INFINITE
        self._measured: dict[sympy.Basic, tuple[int, int]] = {}
        self._long: dict[sympy.Basic, sympy.Float] = {}

    def checked(self, value: sympy.Expr, line: int) -> sympy.Expr:
        size, depth = self._measure(value, line)
        limits.TERMS.check(size, line)
        limits.NESTING.check(depth, line)
        return value.xreplace(self._long) if self._long else value

    def depth(self, value: sympy.Expr, line: int) -> int:
        return self._measure(value, line)[1]

    def _measure(self, node: sympy.Basic, line: int) -> tuple[int, int]:
        """The number of terms in `node`, and its depth."""
        if node not in self._measured:
            overflows = node.is_Number and node.is_finite and not cmath.isfinite(node)
            if node in self._refused or overflows or isinstance(node, sympy.AccumBounds):
                raise _not_real(line)
            if node.is_Rational and max(abs(node.p), node.q) > _LARGEST_EXACT:
                self._long[node] = sympy.Float(node, precision=53)
            parts = [(1, 0), *(self._measure(part, line) for part in node.args)]
            self._measured[node] = sum(s for s, _ in parts), 1 + max(d for _, d in parts)
        return self._measured[node]


def _not_real(line: int) -> Exception:
    return error_at(line, "this divides by zero, or is not a finite real number.")


def _applied(function: Callable[..., sympy.Expr], arguments: list[sympy.Expr]) -> sympy.Expr:
    if all(argument.is_number for argument in arguments):
        # In floating point: exactly, exp(exp(exp(9))) or gamma(1e9) would never end.
        value = function(*(sympy.Float(float(argument)) for argument in arguments))
        return _exact(float(value)) if cmath.isfinite(value) or value in _INFINITE else sympy.nan
    return (
        function(*map(_without_large_rationals, arguments))
        if function is sympy.exp
        else function(*arguments)
    )


def _without_large_rationals(exponent: sympy.Expr) -> sympy.Expr:
    """Turn large exact numbers into floats, since SymPy would compute an exact power in full."""
    large = (n for n in exponent.atoms(sympy.Rational) if abs(n) > _LARGEST_EXACT_EXPONENT)
    return exponent.xreplace({number: sympy.Float(number, precision=53) for number in large})


def _operand(operator: Token, value: sympy.Expr) -> sympy.Expr:
    if operator.type == "OVER":
        return _power(value, sympy.Integer(-1))
    return -value if operator.type == "MINUS" else value


def _exact(value: float) -> sympy.Expr:
    """Whole numbers stay exact, so that x^2.0 is a square and 1.0 - 1 is zero."""
    whole = value.is_integer() and abs(value) < _LARGEST_EXACT
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_number and exponent.is_number and exponent != -1:
        # In floating point: exact arithmetic on 9^(9^9) would never end.
        return sympy.Float(math.pow(float(base), float(exponent)))
    if exponent.is_Rational and abs(exponent) > 64:
        exponent = sympy.Float(exponent)
    return base ** _without_large_rationals(exponent)
