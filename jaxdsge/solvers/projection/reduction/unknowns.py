"""Which functions the polynomials stand for.

In a smooth model they are the policies. Where a condition has a kink they are the expectations,
which are smooth, and the policies are solved from the conditions at every state that is asked for.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import sympy

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.projection.reduction.reduced_model import Reduction

_MOST_SIDES = 64  # combinations of the kinks' sides that are looked at


class Unknowns(NamedTuple):
    """Which of the core's policies are approximated, and which are solved for, by position.

    The vector of unknowns holds the approximated policies, and then the expectations.
    """

    policies: np.ndarray  # approximated by polynomials
    conditions: np.ndarray  # those that then hold only on the grid
    exact_policies: np.ndarray  # solved from their conditions at each state
    exact_conditions: np.ndarray
    expectations: int  # how many are approximated

    @property
    def size(self) -> int:
        return len(self.policies) + self.expectations


@functools.lru_cache(maxsize=64)
def unknowns_of(reduction: Reduction) -> Unknowns:
    """All policies in a smooth model; with a kink, the expectations and the policies left open."""
    core = reduction.core
    everything, nothing = np.arange(len(core.policies)), np.arange(0)
    if not reduction.is_constrained:
        return Unknowns(everything, everything, nothing, nothing, 0)
    conditions, policies = determined(core)
    others = np.setdiff1d(everything, policies), np.setdiff1d(everything, conditions)
    return Unknowns(*others, policies, conditions, len(core.expectations))


def determined(core: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The largest set of conditions, and of policies, that fix each other given the expectations.

    The conditions with a kink are the last to be left out.
    """
    policies = [symbols.current(name) for name in core.policies]
    used = [equation.expression.free_symbols for equation in core.conditions]
    holds = np.array([[policy in held for policy in policies] for held in used], dtype=bool)
    holds = holds.reshape(len(used), len(policies))
    worth = 1 + np.array([e in core.kinked for e in core.conditions]) / (1 + len(used))
    rows, columns = scipy.optimize.linear_sum_assignment(holds * worth[:, None], maximize=True)
    matched = holds[rows, columns]
    rows, columns = rows[matched], np.sort(columns[matched])
    return _regular_block(core, rows, columns) if core.kinked else (rows, columns)


def _regular_block(
    core: Structure, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop conditions and policies until the rest determine each other on every side of the kinks.

    Two Euler equations, for one, both give consumption while a constraint is slack.
    """
    jacobians = _generic_jacobians(core)
    kinked = [core.conditions[row] in core.kinked for row in range(len(core.conditions))]
    in_kinks = set().union(*(kink.free_symbols for kink in _kinks(core)))
    limited = [symbols.current(name) in in_kinks for name in core.policies]

    def lacking(rows: np.ndarray, columns: np.ndarray) -> int:
        blocks = jacobians[:, rows][:, :, columns]
        return (
            int(np.sum(len(rows) - np.linalg.matrix_rank(blocks, rtol=1e-10))) if len(rows) else 0
        )

    while lacking(rows, columns):
        smaller = (
            (
                lacking(rows[rows != row], columns[columns != column]),
                kinked[row],
                limited[column],
                row,
                column,
            )
            for row, column in itertools.product(rows, columns)
        )
        *_, row, column = min(smaller)
        rows, columns = rows[rows != row], columns[columns != column]
    return rows, columns


def _kinks(core: Structure) -> list[sympy.Expr]:
    found = set().union(*(e.expression.atoms(sympy.Max, sympy.Min) for e in core.conditions))
    return sorted(found, key=sympy.default_sort_key)


def _generic_jacobians(core: Structure) -> np.ndarray:
    """The conditions' slopes at arbitrary values: sides of the kinks x conditions x policies."""
    held = set().union(*(equation.expression.free_symbols for equation in core.conditions))
    generator, kinks = np.random.default_rng(0), _kinks(core)
    values = {symbol: sympy.Float(generator.uniform(0.2, 0.8)) for symbol in sorted(held, key=str)}

    def slope(expression: sympy.Expr, policy: str) -> complex:
        derivative = expression.diff(symbols.current(policy)).replace(
            sympy.DiracDelta, lambda *_: 0
        )
        return complex(derivative.xreplace(values))  # A power's base may be negative here.

    jacobians = []
    for sides in itertools.islice(itertools.product(*(kink.args for kink in kinks)), _MOST_SIDES):
        smooth = [equation.expression for equation in core.conditions]
        for _ in kinks:  # They may be nested.
            smooth = [part.xreplace(dict(zip(kinks, sides, strict=True))) for part in smooth]
        jacobian = np.array([[slope(part, name) for name in core.policies] for part in smooth])
        jacobian = np.nan_to_num(jacobian.reshape(len(smooth), len(core.policies)), nan=1.0)
        jacobians.append(
            jacobian / (np.abs(jacobian).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
        )
    return np.array(jacobians)
