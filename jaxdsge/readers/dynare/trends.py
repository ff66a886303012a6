"""Trend variables: write the equations in detrended variables, relative to today's trends."""

import random
from collections.abc import Callable, Iterable, Mapping

import sympy

from jaxdsge.model.structure import Equation

Shift = Callable[[sympy.Expr, int], sympy.Expr]


def relative_level(growth: sympy.Expr, in_logs: bool, periods: int, shifted: Shift) -> sympy.Expr:
    """A(t + periods) / A(t), for A(t) = growth(t) A(t - 1); or the difference, for a log trend."""
    dates = range(1, periods + 1) if periods > 0 else range(periods + 1, 1)
    factors, sign = [shifted(growth, date) for date in dates], 1 if periods > 0 else -1
    return sign * sympy.Add(*factors) if in_logs else sympy.Mul(*factors) ** sign


def unbalanced(
    equations: Iterable[tuple[Equation, Equation]], calibration: Mapping[sympy.Symbol, float]
) -> list[Equation]:
    """The equations that have no balanced growth path.

    Each comes as a pair, at two levels of the trends. A balanced one changes only by a constant
    factor, which is tested at two random points.
    """
    generator, found = random.Random(0), []
    for first, second in equations:
        symbols = sorted(first.expression.free_symbols | second.expression.free_symbols, key=str)
        ratios = []
        for _ in range(2):
            point = {
                s: sympy.Float(calibration.get(s, generator.uniform(0.3, 0.7))) for s in symbols
            }
            ratios.append(second.expression.xreplace(point) / first.expression.xreplace(point))
        if all(r.is_Number and r.is_finite for r in ratios) and abs(ratios[0] - ratios[1]) > 1e-6:
            found.append(first)
    return found
