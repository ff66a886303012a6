"""Whether a filter can serve a model, judged from its equations."""

import functools
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import sympy
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxdsge.errors import ModelError
from jaxdsge.filters.filter import SpaceProperties
from jaxdsge.filters.piecewise.pieces import Limited
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.numerics.probability.distributions import Normal
from jaxdsge.solvers.piecewise.switches import switches


def has_size(model: Model, values: Params, name: str) -> bool:
    """Whether a shock's or an error's standard deviation is nonzero, or is estimated."""
    size = symbols.stderr_name(name)
    return bool(values[size] or size in model.estimated)


def space_properties(
    model: Model, values: Params, linear: bool, data: pd.DataFrame | None = None
) -> SpaceProperties:
    """What decides which filters can serve the model. It raises if none could.

    Gaps in `data` may make room for more observables than shocks and errors.
    """

    structure = model.structure
    names, observables = structure.measurement_errors, structure.observables
    shocks = [name for name in structure.shocks if has_size(model, values, name)]
    errors = [name for name in names if has_size(model, values, name)]
    lags = sum(state not in structure.shocks for state in structure.states)
    if (where := _singular_part(data, len(observables), len(shocks + errors), lags)) is not None:
        observed = ", ".join(f"{e.name} on line {e.line}" for e in structure.measurements)
        raise ModelError(
            f"The model has more observables ({observed}) than shocks and measurement errors of "
            f"nonzero size ({', '.join(shocks + errors) or 'none'}), so its likelihood is "
            f"singular{where}. Add measurement errors or drop observables."
        )
    loads = np.array([[entry != 0 for entry in row] for row in structure.error_loadings], bool)
    loads = loads.reshape(len(observables), len(names))
    blurs = sparse.csr_array(loads & np.isin(names, errors))
    matched = maximum_bipartite_matching(blurs, "column") if errors else [-1] * len(observables)
    exact = tuple(name for name, error in zip(observables, matched, strict=True) if error < 0)
    shared = [
        name
        for name, law, on in zip(names, structure.distributions_of(names), loads.T, strict=True)
        if law != Normal() and loads[on].sum() > 1
    ]
    reason = f"{', '.join(shared)} is not normal, and so must be the only error of one observable"
    return SpaceProperties(linear, exact, reason if shared else None, len(shocks), bool(errors))


def _singular_part(data: pd.DataFrame | None, series: int, noises: int, lags: int) -> str | None:
    """None if the data hold no more values than there are sources of variation.

    Otherwise it is the end of a message, which names the row if the data have gaps. Any run of
    periods has the shocks and errors within it, and the states from before it. Counting finds only
    that much: the filter reports any other singular covariance.
    """
    if series <= noises:
        return None
    if data is None or data.notna().all(axis=None):
        return ""
    unexplained = lags
    for row, count in enumerate(data.notna().sum(axis=1), 1):
        unexplained = min(unexplained, lags) + noises - count
        if unexplained < 0:
            return f" by row {row}, in spite of the gaps in the data"
    return None


def volatility_states(structure: Structure) -> list[str]:
    """The variables that reach the observables only by scaling shocks, or processes around zero."""
    no_shocks = dict.fromkeys(map(symbols.current, structure.shocks), sympy.S.Zero)
    variables = set(structure.states + structure.policies).difference(structure.shocks)
    variables.update(equation.name for equation in structure.expectations)
    laws = () if structure.states_are_lags else structure.transitions
    equations = laws + structure.conditions + structure.expectations

    def held(equation: Equation, zeros: Mapping = {}) -> set[str]:
        expression = equation.expression.xreplace(zeros)
        if expression.has(sympy.nan, sympy.zoo):
            expression = equation.expression
        return {equation.name, *map(_undated, expression.free_symbols)} & variables

    def at_zero(equation: Equation, names: set[str]) -> dict:
        own = [each for each in equation.expression.free_symbols if _undated(each) in names]
        return no_shocks | dict.fromkeys(own, sympy.S.Zero)

    around_zero = {
        name
        for equation in equations
        if len(alone := held(equation, no_shocks)) == 1
        and equation.expression.xreplace(at_zero(equation, alone)) == 0
        for name in alone
    }

    def held_at_rest(equation: Equation) -> set[str]:
        names = held(equation, no_shocks)
        resting = names & around_zero
        return {n for n in names if n in held(equation, at_zero(equation, resting - {n}))}

    always, at_rest = (
        _influential(variables, list(map(each, equations)), map(each, structure.measurements))
        for each in (held, held_at_rest)
    )
    return [name for name in structure.declared or structure.states if name in always - at_rest]


@functools.lru_cache(maxsize=64)
def limited_observables(structure: Structure) -> tuple[Limited, ...]:
    """The observables that no shock reaches on one side of a constraint.

    This is judged from which variables each equation holds. `Pieces.censored` checks it in numbers.
    """
    found, names = switches(structure), set(structure.states + structure.policies)
    names = {name.partition("(")[0] for name in names}.difference(structure.shocks)
    expected = {symbols.current(each.name): each.expression for each in structure.expectations}
    conditions = [each.expression.xreplace(expected) for each in structure.conditions]
    laws = () if structure.states_are_lags else structure.transitions

    def held(value: sympy.Expr) -> set[str]:
        return {str(symbol).partition("(")[0] for symbol in value.xreplace(expected).free_symbols}

    def shocks_reaching(conditions: list[sympy.Expr]) -> list[set[str]]:
        groups = [{each.name} | held(each.expression) for each in laws] + [*map(held, conditions)]
        observed = (held(each.expression) for each in structure.measurements)
        return [_influential(names, groups, [one]) & set(structure.shocks) for one in observed]

    sides = [
        (place, [each.xreplace({kink: side}) for each in conditions])
        for place, kink in found.kinks.items()
        for side in kink.args
    ]
    for place, constraint in enumerate(structure.constraints):
        alone = [v for v in constraint.versions if sum(binds for _, binds in v.regime) == 1]
        bound = {version.row: version.bound for version in alone}
        sides.append((place, [bound.get(row, each) for row, each in enumerate(conditions)]))
    usual, limited = shocks_reaching(conditions), []
    for place, side in sides:
        reaching = shocks_reaching(side)
        lost = set().union(*usual).difference(*reaching)
        own = tuple(sorted(map(structure.shocks.index, lost)))
        limited += [
            Limited(i, place, own) for i, now in enumerate(reaching) if usual[i] and not now
        ]
    return tuple(limited)


def limited_names(structure: Structure) -> tuple[str, ...]:
    places = sorted({limited.series for limited in limited_observables(structure)})
    return tuple(structure.observables[place] for place in places)


def _undated(symbol: sympy.Basic) -> str:
    return re.sub(r"\([+-]1\)$", "", str(symbol))


def _influential(
    variables: set[str], groups: list[set[str]], observed: Iterable[set[str]]
) -> set[str]:
    """What the observed variables depend on, given the variables that each equation holds."""
    names = sorted(variables)
    holds = sparse.csr_array(np.array([np.isin(names, list(group)) for group in groups], bool))
    # Each variable is paired with an equation. What it depends on is the same for every pairing.
    rows = maximum_bipartite_matching(holds, "row") if groups and names else []
    reads = {name: groups[row] for name, row in zip(names, rows, strict=False) if row >= 0}
    reached: set[str] = set()
    new = set().union(*observed)
    while new:
        reached |= new
        new = set().union(*(reads.get(name, ()) for name in new)) - reached
    return reached
