"""Sparse quadrature over independent, standardised variables.

A normal one takes the nested rules of Genz and Keister (1996), and any other its Gauss rules.
"""

import functools
import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import sympy

from jaxdsge.errors import Error, require_count
from jaxdsge.numerics.multi_index import smolyak_levels
from jaxdsge.numerics.probability.distributions import Distribution, Normal, all_normal
from jaxdsge.numerics.probability.gauss_rules import gauss_rule, most_nodes

# Nodes added by each extension, and the degree to which the extended rule is exact.
_EXTENSIONS = ((1, 1), (2, 5), (6, 15), (10, 29))
MAX_LEVEL = (_EXTENSIONS[-1][1] + 1) // 2
_DIGITS = 50  # the precision to which nodes and weights are computed
_CANCELLED = 1e-13  # A weight counts as zero below this share of the largest term in its sum.
_X = sympy.Symbol("x")


class Rule(NamedTuple):
    nodes: np.ndarray  # points x dimension
    weights: np.ndarray


def require_level(name: str, level: int, least: int) -> None:
    require_count(name, level, least)
    if level > MAX_LEVEL:
        raise Error(f"{name} can be at most {MAX_LEVEL}, not {level}.")


def sparse_normal_rule(dimension: int, level: int) -> Rule:
    """A rule for N(0, I) that is exact to total degree 2 * level - 1. Weights can be negative."""
    return sparse_rule((Normal(),) * dimension, level)


@functools.cache
def sparse_rule(distributions: tuple[Distribution, ...], level: int) -> Rule:
    """Smolyak's rule. It is exact for the monomials with a mean, up to total degree 2 level - 1."""
    terms: dict[tuple[tuple[int, float], ...], list[float]] = defaultdict(list)
    for raised in smolyak_levels(len(distributions), level):
        axes = [axis for axis, _ in raised]
        increments = (
            _increment(distributions[axis], axis_level).items() for axis, axis_level in raised
        )
        for combination in itertools.product(*increments):
            point = tuple((a, node) for a, (node, _) in zip(axes, combination, strict=True) if node)
            terms[point].append(math.prod(weight for _, weight in combination))
    weights = {point: float(sum(parts)) for point, parts in terms.items()}
    if not all_normal(distributions):
        # Gauss rules are not nested, so the nodes of lower levels can cancel.
        weights = {
            p: w for p, w in weights.items() if abs(w) > _CANCELLED * max(map(abs, terms[p]))
        }
    nodes = np.zeros((len(weights), len(distributions)))
    for row, point in enumerate(weights):
        for axis, node in point:
            nodes[row, axis] = node
    return Rule(nodes, np.array(list(weights.values())))


@functools.cache
def _increment(distribution: Distribution, level: int) -> dict[float, float]:
    """The one-dimensional rule of this level less the one below; empty if they are the same."""
    below, rule = (_rule_of_level(distribution, at) for at in (level - 1, level))
    if rule is below:
        return {}
    return {node: rule.get(node, 0.0) - below.get(node, 0.0) for node in rule | below}


def _rule_of_level(distribution: Distribution, level: int) -> dict[float, float]:
    if distribution != Normal():
        return gauss_rule(distribution, most_nodes(distribution, level))
    return _nested_rule(
        next(i for i, (_, exact) in enumerate(_EXTENSIONS) if exact >= 2 * level - 1)
    )


@functools.cache
def _nested_rule(extension: int) -> dict[float, float]:
    """A nested rule's weight by node: the integral of that node's Lagrange polynomial."""
    factors = [_added_nodes(i) for i in range(extension + 1)]
    whole = math.prod(factors, start=sympy.Poly(1, _X))
    rule = {}
    for node in (root for factor in factors for root in factor.nroots(n=_DIGITS, maxsteps=200)):
        quotient = list(itertools.accumulate(whole.all_coeffs()[:-1], lambda q, c: q * node + c))  # noqa: B023
        rule[float(node)] = float(_normal_mean(quotient) / whole.diff().eval(node))
    return rule


@functools.cache
def _added_nodes(extension: int) -> sympy.Poly:
    """Patterson's extension: the monic polynomial whose roots are the new nodes.

    Times the old nodes' polynomial, it is orthogonal to all polynomials below its own degree.
    """
    count = _EXTENSIONS[extension][0]
    old = math.prod((_added_nodes(i) for i in range(extension)), start=sympy.Poly(1, _X))
    moments = [_normal_mean(old.all_coeffs() + [0] * power) for power in range(2 * count)]
    hankel = sympy.Matrix(count, count, lambda i, j: moments[i + j])
    lower_terms = hankel.LUsolve(-sympy.Matrix(moments[count:]))
    return sympy.Poly([1, *reversed(list(lower_terms))], _X)


def _normal_mean(coefficients: list[sympy.Expr]) -> sympy.Expr:
    """The mean under N(0, 1) of a polynomial given from its highest power down."""
    even_terms = coefficients[::-2]
    return sympy.Add(*(c * sympy.factorial2(2 * k - 1) for k, c in enumerate(even_terms)))
