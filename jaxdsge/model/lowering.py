"""Evaluate SymPy expressions in jax.numpy by walking them. No source text is ever generated."""

import functools
import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array
from jax.scipy import special

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.model.powers import power_rewriter


class CubeRoot(sympy.Function):
    """The real cube root. SymPy's own is complex for a negative number."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self / (3 * self.args[0])

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.Float(math.cbrt(x)) if x.is_Number else None


class _OrderedKink:
    """A max or min that keeps its two arguments in order, where SymPy's would sort them.

    As in Dynare, the slope at a tie is that of the second argument.
    """

    args: tuple[sympy.Expr, ...]
    direction: int

    def __new__(cls, first: Any, second: Any, evaluate: bool = True) -> Any:
        first, second = sympy.sympify(first), sympy.sympify(second)
        if first == second or (first.is_Number and second.is_Number):
            return (
                first
                if first == second or cls.direction * first > cls.direction * second
                else second
            )
        return sympy.Expr.__new__(cls, first, second)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first_holds = sympy.Heaviside(self.direction * (self.args[0] - self.args[1]), 0)
        return first_holds if argindex == 1 else 1 - first_holds


class OrderedMax(_OrderedKink, sympy.Max):
    direction = 1


class OrderedMin(_OrderedKink, sympy.Min):
    direction = -1


class External(sympy.Function):
    """A function that is known only as code. Each has a subclass of its own."""

    is_real = True
    on_arrays: Callable[..., Any]


class KinkedExternal(External):
    """An external function whose code branches on its arguments, or takes a max or the like."""


class Shared(sympy.Symbol):
    """A symbol that stands for a long formula in the parameters, so SymPy never looks into it."""

    formula: sympy.Expr
    needs: tuple["Shared", ...]  # all shared symbols that it builds on, each after its own needs

    def __new__(cls, formula: sympy.Expr) -> "Shared":
        # Equal formulas have equal names, which is all that comparisons and caches see.
        name = f"#{hashlib.sha256(sympy.srepr(formula).encode()).hexdigest()[:24]}"
        shared = sympy.Symbol.__xnew__(cls, name, real=True)
        inner = sorted(formula.atoms(Shared), key=str)
        shared.formula = formula
        shared.needs = tuple(dict.fromkeys(need for part in inner for need in (*part.needs, part)))
        return shared

    def __getnewargs_ex__(self) -> tuple[tuple, dict]:
        return (self.formula,), {}


def symbols_within(expression: sympy.Expr) -> set[sympy.Symbol]:
    """An expression's symbols, with those of the shared formulas that it builds on."""
    found = expression.free_symbols
    shared = {need for part in found if isinstance(part, Shared) for need in (*part.needs, part)}
    return found.union(*(part.formula.free_symbols for part in shared))


_FUNCTIONS: dict[type, Callable[..., Any]] = {
    sympy.exp: jnp.exp,
    sympy.log: log,
    sympy.sin: jnp.sin,
    sympy.cos: jnp.cos,
    sympy.tan: jnp.tan,
    sympy.cot: lambda x: 1 / jnp.tan(x),
    sympy.asin: jnp.arcsin,
    sympy.acos: jnp.arccos,
    sympy.atan: jnp.arctan,
    sympy.sinh: jnp.sinh,
    sympy.cosh: jnp.cosh,
    sympy.tanh: jnp.tanh,
    sympy.erf: special.erf,
    CubeRoot: jnp.cbrt,
    sympy.erfc: special.erfc,
    sympy.asinh: jnp.arcsinh,
    sympy.acosh: jnp.arccosh,
    sympy.atanh: jnp.arctanh,
    sympy.Heaviside: jnp.heaviside,
    sympy.DiracDelta: lambda *_: 0.0,
    sympy.re: lambda x: x,  # SymPy cannot always tell that a power is real
    sympy.im: lambda x: 0.0,
    sympy.Abs: lambda x: x * jnp.sign(x),  # whose slope at 0 is 0, as in Dynare
    OrderedMax: lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b),
    OrderedMin: lambda a, b: jnp.where((a < b) | jnp.isnan(a), a, b),
    sympy.sign: jnp.sign,
    sympy.Max: lambda *parts: functools.reduce(jnp.maximum, parts),
    sympy.Min: lambda *parts: functools.reduce(jnp.minimum, parts),
    sympy.Add: lambda *parts: functools.reduce(operator.add, parts),
    sympy.Mul: lambda *parts: functools.reduce(operator.mul, parts),
}


def evaluate(expressions: Iterable[sympy.Expr], values: Mapping[sympy.Expr, Any]) -> list[Array]:
    """The expressions' values, given those of their symbols. A shared term is computed once."""
    return list(map(evaluator(values), expressions))


def evaluator(values: Mapping[sympy.Expr, Any]) -> Callable[[sympy.Expr], Any]:
    """A function that evaluates expressions, and remembers every term that it has computed.

    `values` may gain symbols between calls, but a symbol that has been read must keep its value.
    """
    known: dict[sympy.Expr, Any] = {}

    def value(node: sympy.Expr) -> Any:
        if node not in known:
            known[node] = values[node] if node in values else compute(node)
        return known[node]

    def compute(node: sympy.Expr) -> Any:
        if node.is_Number or node.is_NumberSymbol:
            return float(node)
        if isinstance(node, Shared):
            for need in node.needs:  # in order, or the recursion would be as deep as all together
                value(need)
            return value(node.formula)
        return operate(node.func, list(map(value, node.args)))

    return value


def operate(function: type, arguments: Sequence[Any]) -> Any:
    """One of SymPy's operations, on numbers or arrays."""
    if issubclass(function, External):
        return function.on_arrays(*arguments)
    if function is not sympy.Pow:
        return _FUNCTIONS[function](*arguments)
    base, exponent = arguments
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return jnp.power(base, int(exponent))
    return jnp.power(base, exponent)


class Program:
    """Groups of expressions, split into what varies with the variables and what does not.

    `constants` is evaluated once for a parameter vector; `groups` is what is left for each call.
    """

    def __init__(
        self,
        groups: Mapping[str, Sequence[sympy.Expr]],
        variables: frozenset[sympy.Symbol],
        positive: frozenset[sympy.Expr],
    ):
        self.constants: dict[sympy.Expr, sympy.Symbol] = {}

        @functools.cache
        def varies(node: sympy.Expr) -> bool:
            return node in variables or any(map(varies, node.args))

        @functools.cache
        def hoist(node: sympy.Expr) -> sympy.Expr:
            if node.is_Number or node in variables:
                return node
            if not varies(node):
                return self.constants.setdefault(node, sympy.Symbol(f"#{len(self.constants)}"))
            parts = list(node.args)
            if node.is_Add or node.is_Mul:
                fixed = [part for part in parts if not varies(part)]
                parts = [part for part in parts if varies(part)]
                parts += [node.func(*fixed)] if fixed else []
            return node.func(*map(hoist, parts), evaluate=False)

        rewrite = power_rewriter(positive, varies)
        self.groups = {
            name: [hoist(rewrite(expression)) for expression in expressions]
            for name, expressions in groups.items()
        }
