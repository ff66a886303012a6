"""Steady states that are zero whatever the parameters, as in a model written in deviations."""

import functools

import numpy as np
import sympy

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.steady_state.system import Anchor, SteadySystem

_ZERO_BELOW = 1e-12


def without_search_if_zero(structure: Structure, near: Anchor) -> Anchor:
    """`near`, marked as the answer for all parameters if it is zero and must stay so.

    That spares each likelihood a search. The equations are still checked for each vector.
    """
    system = SteadySystem(structure)
    is_zero = (np.abs(near.guess) < _ZERO_BELOW).all() and not system.in_logs.any()
    if system.names and is_zero and _equations_met_by_zeros(system) >= len(system.names):
        return Anchor(np.zeros_like(near.guess), None)
    return near


def _equations_met_by_zeros(system: SteadySystem) -> int:
    """How many equations hold term by term if the unknowns are zero."""
    structure, zeros = system.structure, set[sympy.Expr]()

    def add(name: str) -> None:
        zeros.update([symbols.current(name), symbols.lead(name), symbols.steady(name)])
        vanishes.cache_clear()

    @functools.cache
    def vanishes(term: sympy.Expr) -> bool:
        if term.is_Add or term.is_Mul:
            return (all if term.is_Add else any)(map(vanishes, term.args))
        return term in zeros or term is sympy.S.Zero

    zeros.update(map(symbols.innovation, structure.shocks))
    for name in (*system.names, *structure.shocks):
        add(name)
    for equation in structure.analytic_steady_state + structure.expectations:
        if vanishes(equation.expression):
            add(equation.name)
    laws = [equation for equation in structure.transitions if equation.name in system.names]
    return sum(vanishes(equation.expression) for equation in (*structure.conditions, *laws))
