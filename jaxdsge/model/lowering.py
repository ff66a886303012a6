"""Evaluate SymPy expressions in jax.numpy by walking them. No source text is ever generated."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import sympy
from jax import Array
from jax.scipy import special

from jaxdsge.backend.logarithm import log
from jaxdsge.model.powers import power_rewriter


class CubeRoot(sympy.Function):
    """The real one, which SymPy's own is not for a negative number."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self / (3 * self.args[0])

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.Float(math.cbrt(x)) if x.is_Number else None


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
    sympy.Abs: jnp.abs,
    sympy.sign: jnp.sign,
    sympy.Max: lambda *parts: functools.reduce(jnp.maximum, parts),
    sympy.Min: lambda *parts: functools.reduce(jnp.minimum, parts),
    sympy.Add: lambda *parts: functools.reduce(operator.add, parts),
    sympy.Mul: lambda *parts: functools.reduce(operator.mul, parts),
}


def evaluate(expressions: Iterable[sympy.Expr], values: Mapping[sympy.Expr, Any]) -> list[Array]:
    """The expressions' values, given those of their symbols. A shared term is computed once."""
    known = dict(values)

    def value(node: sympy.Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sympy.Expr) -> Any:
        if node.is_Number or node.is_NumberSymbol:
            return float(node)
        return operate(node.func, list(map(value, node.args)))

    return [value(expression) for expression in expressions]


def operate(function: type, arguments: Sequence[Any]) -> Any:
    """One of SymPy's operations, on numbers or arrays."""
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
