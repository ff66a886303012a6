"""Which states follow linear laws of their own, as shocks and autoregressions do."""

import functools

import numpy as np
import sympy

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure


@functools.lru_cache(maxsize=64)
def curved_states(structure: Structure) -> np.ndarray:
    """The positions of the states whose higher-order parts may differ from zero.

    The others are judged from the equations, and so for all parameter values: their transitions
    are affine in shocks, in states like them, and in policies that one affine condition makes of
    those.
    """
    states = list(map(symbols.current, structure.states))
    policies = set(map(symbols.current, structure.policies))
    expectations = {symbols.current(equation.name) for equation in structure.expectations}
    shocks = set(map(structure.shock_symbol, structure.shocks))
    variables = shocks.union(states, policies, expectations)

    @functools.cache
    def is_affine(expression: sympy.Expr) -> bool:
        held = expression.free_symbols & variables
        return all(variables.isdisjoint(expression.diff(v).free_symbols) for v in held)

    def with_policies(known: set[sympy.Symbol]) -> set[sympy.Symbol]:
        for condition in structure.conditions:
            others = (condition.expression.free_symbols & variables) - known
            if len(others) == 1 and others <= policies and is_affine(condition.expression):
                return with_policies(known | others)
        return known

    linear = set(states)
    while True:
        known = with_policies(linear | shocks)
        left = {
            state
            for state, law in zip(states, structure.transitions, strict=True)
            if law.expression.free_symbols & variables <= known and is_affine(law.expression)
        }
        if left >= linear:
            return np.array([i for i, state in enumerate(states) if state not in linear], int)
        linear &= left
