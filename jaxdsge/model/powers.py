"""Rewrite powers as exponentials of logarithms, which are shared and far cheaper."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping

import sympy


def positive_bases(
    expressions: Iterable[sympy.Expr], calibration: Mapping[sympy.Symbol, float]
) -> frozenset[sympy.Expr]:
    """The terms that the model needs to be positive: under a log, or under a fractional power.

    An exponent that is whole at the calibration, or unknown there, proves nothing about its base.
    """
    numbers = {symbol: sympy.Float(value) for symbol, value in calibration.items()}
    found, seen, pending = set(), set(), list(expressions)
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        pending.extend(node.args)
        if isinstance(node, sympy.log):
            found.add(node.args[0])
        elif node.is_Pow:
            exponent = node.exp.xreplace(numbers)
            if exponent.is_Number and _is_fractional(float(exponent)):
                found.add(node.base)
    return frozenset(found)


def _is_fractional(number: float) -> bool:
    return math.isfinite(number) and abs(number - round(number)) > 1e-9


def power_rewriter(
    positive: frozenset[sympy.Expr], varies: Callable[[sympy.Expr], bool]
) -> Callable[[sympy.Expr], sympy.Expr]:
    """A function that rewrites the powers of positive, varying bases and merges exponentials."""

    def is_positive(node: sympy.Expr) -> bool:
        if node in positive or isinstance(node, sympy.exp):
            return True
        return node.is_Pow and is_positive(node.base)

    # SymPy's own simplification of each new term would take most of a large model's start.
    @functools.cache
    def logarithm(node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, sympy.exp):
            return rewrite(node.args[0])
        if node.is_Pow and is_positive(node.base):
            return rewrite(node.exp) * logarithm(node.base)
        if node.is_Mul:
            factors = [factor for factor in node.args if varies(factor)]
            constant = sympy.Mul(*(factor for factor in node.args if not varies(factor)))
            if all(map(is_positive, factors)) and not constant.is_nonpositive:
                return sympy.Add(sympy.log(constant), *map(logarithm, factors))
        return sympy.log(rewrite(node), evaluate=not varies(node))

    @functools.cache
    def rewrite(node: sympy.Expr) -> sympy.Expr:
        if node.is_Atom or not varies(node):
            return node
        if isinstance(node, sympy.log):
            return logarithm(node.args[0])
        if node.is_Pow and not node.exp.is_Number and is_positive(node.base):
            return sympy.exp(rewrite(node.exp) * logarithm(node.base), evaluate=False)
        parts = [rewrite(part) for part in node.args]
        exponentials = [p for p in parts if isinstance(p, sympy.exp) and varies(p)]
        if node.is_Mul and len(exponentials) > 1:
            merged = sympy.exp(sympy.Add(*(p.args[0] for p in exponentials)), evaluate=False)
            parts = [merged, *(p for p in parts if p not in exponentials)]
        return node.func(*parts, evaluate=False) if parts != list(node.args) else node

    return rewrite
