"""Take today's variables out of the expectations, which leaves these smooth across a kink."""

import functools
import itertools
from dataclasses import replace

import sympy

from jaxdsge.model import symbols
from jaxdsge.model.structure import Equation, Structure

_ONE = sympy.Integer(1)
_HIGHEST_EXPANDED_POWER = 4

# A sum of products. Each key is a factor known today, and its value the factor that is not.
Terms = dict[sympy.Expr, sympy.Expr]


def separated(structure: Structure) -> Structure:
    """The structure with each E[a(today) b(tomorrow)] written as a E[b], wherever it factors so."""
    splitter, renamed = _Splitter(structure), {}
    expectations: dict[sympy.Expr, Equation] = {}

    def expected(later: sympy.Expr, source: Equation) -> sympy.Expr:
        if later.free_symbols.isdisjoint(splitter.later):
            return later
        name = f"expected term {len(expectations) + 1}"
        equation = expectations.setdefault(later, replace(source, name=name, expression=later))
        return symbols.current(equation.name)

    for source in structure.expectations:
        terms = splitter.split(source.expression).items()
        whole = sympy.Add(*(known * expected(later, source) for known, later in terms))
        renamed[symbols.current(source.name)] = whole
    return replace(
        structure,
        conditions=tuple(
            replace(e, expression=e.expression.xreplace(renamed)) for e in structure.conditions
        ),
        expectations=tuple(expectations.values()),
        positive=structure.positive | splitter.positive,
    )


class _Splitter:
    def __init__(self, structure: Structure):
        names = structure.states + structure.policies
        shocks = set(map(structure.shock_symbol, structure.shocks))
        self.today = set(map(symbols.current, names))
        self.later = set(map(symbols.lead, names)) | shocks
        self._at_rest = dict.fromkeys(shocks, sympy.Integer(0))
        self._at_rest |= {symbols.lead(name): symbols.steady(name) for name in names}
        self._at_rest |= {symbols.current(name): symbols.steady(name) for name in names}
        self._given_positive, self.positive = structure.positive, set[sympy.Expr]()

    def split(self, node: sympy.Expr) -> Terms:
        """The expression as a sum of products of a factor known today and one that is not."""
        if node.free_symbols.isdisjoint(self.today):
            return {_ONE: node}
        if node.free_symbols.isdisjoint(self.later):
            return {node: _ONE}
        if node.is_Add:
            return _collected([pair for part in node.args for pair in self.split(part).items()])
        if node.is_Mul:
            return functools.reduce(_product, map(self.split, node.args))
        if isinstance(node, sympy.exp):
            known, later = sympy.expand_mul(node.args[0]).as_independent(*self.later, as_Add=True)
            # Measured from rest, since either part alone could overflow.
            at_rest = known.xreplace(self._at_rest)
            return {sympy.exp(known - at_rest): sympy.exp(later + at_rest)}
        if isinstance(node, sympy.log) and (parts := self._positive_factors(node.args[0])):
            return {sympy.log(parts[0]): _ONE, _ONE: sympy.log(parts[1])}
        if node.is_Pow and node.exp.free_symbols.isdisjoint(self.today | self.later):
            terms = self.split(node.base)
            if node.exp.is_Integer and len(terms) == 1:
                return {known**node.exp: later**node.exp for known, later in terms.items()}
            if node.exp.is_Integer and 0 < node.exp <= _HIGHEST_EXPANDED_POWER:
                return functools.reduce(_product, [terms] * int(node.exp))
            if parts := self._positive_factors(node.base):
                return {parts[0] ** node.exp: parts[1] ** node.exp}
        return {_ONE: node}

    def _positive_factors(self, base: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr] | None:
        """The base as a known and an unknown factor, the first scaled to 1 at rest; or None."""
        (known, later), *others = self.split(base).items()
        if others or known == 1:
            return None
        at_rest = known.xreplace(self._at_rest)
        factors = known / at_rest, later * at_rest
        if base in self._given_positive:
            self.positive.update(factors)
        return factors


def _product(left: Terms, right: Terms) -> Terms:
    pairs = itertools.product(left.items(), right.items())
    return _collected([(a * c, b * d) for (a, b), (c, d) in pairs])


def _collected(pairs: list[tuple[sympy.Expr, sympy.Expr]]) -> Terms:
    terms: Terms = {}
    for known, later in pairs:
        terms[known] = terms.get(known, 0) + later
    return terms
