"""Which states follow linear laws of their own, and which of those act only through their sum."""

import collections
import functools
from typing import NamedTuple

import numpy as np
import sympy

from jaxdsge.model.lowered import lowered
from jaxdsge.model.structure import Structure


class Folding(NamedTuple):
    """How fewer arguments stand for the states: the `plain` ones, and then a sum for each group.

    A group's states enter the model only as a weighted sum in one condition. So do a(-1) and e in
    a = rho*a(-1) + e, which makes every decision rule a function of that sum.
    """

    plain: np.ndarray  # the positions of the states that are in no group
    conditions: np.ndarray  # the position of each group's condition


@functools.lru_cache(maxsize=64)
def folding(structure: Structure) -> Folding:
    """The groups of two or more states that only add to one condition, and have linear laws."""
    states, used = lowered(structure).arguments["s"], lowered(structure).used
    groups = ("conditions", "expectations", "transitions", "measurements", "definitions")
    uses = collections.Counter(symbol for name in groups for held in used[name] for symbol in held)
    curved, variables = set(curved_states(structure)), _variables(structure)
    single = {state for i, state in enumerate(states) if uses[state] == 1 and i not in curved}
    conditions, folded = [], set()
    # Other files report their states among the variables, and have no lags of a linear process.
    for i, condition in enumerate(structure.conditions if structure.states_are_lags else ()):
        held = used["conditions"][i] & single
        added = {s for s in held if _is_affine(condition.expression, {s}, variables)}
        if len(added) > 1:
            conditions.append(i)
            folded |= added
    plain = [i for i, state in enumerate(states) if state not in folded]
    return Folding(np.array(plain, int), np.array(conditions, int))


@functools.lru_cache(maxsize=64)
def curved_states(structure: Structure) -> np.ndarray:
    """The positions of the states whose higher-order parts may differ from zero.

    The others are judged from the equations, and so for all parameter values: their transitions
    are affine in shocks, in states like them, and in policies that one affine condition makes of
    those.
    """
    arguments, used = lowered(structure).arguments, lowered(structure).used
    states, policies, variables = arguments["s"], set(arguments["x"]), _variables(structure)

    @functools.cache
    def is_affine(expression: sympy.Expr) -> bool:
        return _is_affine(expression, expression.free_symbols & variables, variables)

    def with_policies(known: set[sympy.Symbol]) -> set[sympy.Symbol]:
        count = len(known)
        for condition, held in zip(structure.conditions, used["conditions"], strict=True):
            others = (held & variables) - known
            if len(others) == 1 and others <= policies and is_affine(condition.expression):
                known = known | others
        return known if len(known) == count else with_policies(known)

    linear = set(states)
    while True:
        known = with_policies(linear.union(arguments["e"]))
        laws = zip(states, structure.transitions, used["transitions"], strict=True)
        left = {
            state
            for state, law, held in laws
            if held & variables <= known and is_affine(law.expression)
        }
        if left >= linear:
            return np.array([i for i, state in enumerate(states) if state not in linear], int)
        linear &= left


def _variables(structure: Structure) -> set[sympy.Symbol]:
    return {symbol for name in "sxze" for symbol in lowered(structure).arguments[name]}


def _is_affine(expression: sympy.Expr, by: set, variables: set[sympy.Symbol]) -> bool:
    """Whether the expression's slopes on the symbols `by` hold none of the variables."""
    return all(variables.isdisjoint(expression.diff(symbol).free_symbols) for symbol in by)
