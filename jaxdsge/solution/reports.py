"""A solution as tables, and the two reports of Winschel and Kraetzig (2008), "JBendge"."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdsge.model.written import roles
from jaxdsge.report.page import Heading, Page, Part, Rows, Table, to_html
from jaxdsge.solution.decision_rules import DecisionRules

_EULER_POINTS = 10_000
_ROUNDING = 1e-13  # of a row's largest entry


def html(solution: DecisionRules) -> str:
    """The short form that a notebook shows."""
    parts: list[Part] = [Heading("Steady state and first-order terms"), Table(_slopes(solution))]
    if solution.method is not None:
        parts += _grid(solution)
    return to_html(_title(solution), *parts, _beyond_first_order(solution))


def report(solution: DecisionRules) -> Page:
    """The page of `Solution.report`."""
    parts = [*_steady_state(solution), Heading("Linear solution"), *_linear_equations(solution)]
    if solution.method is not None:
        parts += _grid(solution)
    if solution.model.structure.conditions and not solution.solver.is_linear:
        errors = solution.euler_errors(_EULER_POINTS)
        parts += [
            Heading("Euler errors"),
            f"At {_EULER_POINTS:,} random points in the box of the states:",
            errors.by_equation,
        ]
    return Page(_title(solution), *parts, _beyond_first_order(solution))


def _title(solution: DecisionRules) -> str:
    solver = solution.solver
    if solution.method is not None:
        how = f"{type(solver).__name__} grid of level {getattr(solver, 'level', '')}"
    elif solver.is_piecewise:
        how = solver.description
    else:
        how = f"perturbation of order {solver.degree}"
    return f"Solution of {solution.model.name}: {how}"


def _beyond_first_order(solution: DecisionRules) -> str:
    if solution.solver.is_piecewise:
        return "These terms hold while no constraint is expected to bind. policy() follows all."
    if solution.method is not None or solution.solver.is_linear:
        return ""
    return "The terms above first order are not listed: policy() evaluates all of them."


def _slopes(solution: DecisionRules) -> pd.DataFrame:
    """The linear solution's table, without the rounding errors that stand where a slope is zero."""
    table = solution.linear_frame()
    slopes = table.iloc[:, 1:].abs()
    noise = slopes.lt(_ROUNDING * slopes.max(axis=1), axis=0)
    return table.mask(noise.reindex(columns=table.columns, fill_value=False), 0.0)


def _steady_state(solution: DecisionRules) -> list[Part]:
    levels, by_role = solution.steady_state, roles(solution.model.structure)
    kinds = {n: ", ".join(role for role in by_role if n in by_role[role]) for n in levels}
    table = pd.DataFrame({"role": kinds, "value": dict(levels)})
    return [Heading("Steady state"), Table(table, ".9g"), _residual(solution)]


def _residual(solution: DecisionRules) -> str:
    residuals = np.abs(solution.dynamics.linear.steady.residual)
    return f"The largest residual is {residuals.max():.1e}." if residuals.size else ""


def _linear_equations(solution: DecisionRules) -> Iterator[Part]:
    model, table = solution.model, _slopes(solution)
    rest = _states_at_rest(solution)
    lines = {name: _line(row, rest) for name, row in table.iterrows()}
    if model.structure.states_are_lags:
        groups = {"Policy functions": list(lines)}
    else:
        groups = {
            "State transitions": [f"next {state}" for state in model.states],
            "Policy functions": list(model.policies),
            "Measurement functions, without their errors": list(model.observables),
        }
    for heading, names in groups.items():
        if names:
            yield f"{heading}:"
            yield Rows([(f"{name} = {lines[name]}",) for name in names])


def _states_at_rest(solution: DecisionRules) -> dict[str, float]:
    values = np.asarray(solution.dynamics.linear.steady.equations.steady_states).tolist()
    return dict(zip(solution.model.states, values, strict=True))


def _line(row: pd.Series, rest: dict[str, float]) -> str:
    """A row of slopes as a formula, such as '0.31 - 0.002 * (K - 23.3) + 0.2 * A'."""
    terms = [f"{row.iloc[0]:.9g}"] if row.iloc[0] else []
    for name, slope in row.iloc[1:].items():
        level = rest.get(name, 0.0)
        gap = f"({name} {'-' if level > 0 else '+'} {abs(level):.9g})" if level else name
        size = f"{abs(slope):.9g}"
        if slope:
            terms.append(f"{'-' if slope < 0 else '+'} {gap if size == '1' else f'{size} * {gap}'}")
    return " ".join(terms).removeprefix("+ ") or "0"


def _grid(solution: DecisionRules) -> list[Part]:
    table, states = solution.to_frame(), list(solution.bounds or ())
    policies = [name for name in table if f"{name} (linear)" in table]
    parts: list[Part] = [
        Heading("Nonlinear solution"),
        f"{len(table):,} grid points, solved in {solution.iterations} iterations "
        f"({solution.method}).",
        Table(table.sort_values(states), labelled=False),
    ]
    gaps = [f"{name} {_mean_gap(table[name], table[f'{name} (linear)'])}" for name in policies]
    if gaps:
        parts.append(f"Mean difference between the nonlinear and linear policy: {', '.join(gaps)}.")
    return parts


def _mean_gap(nonlinear: pd.Series, linear: pd.Series) -> str:
    """The mean difference in percent, or in its own units for a policy that passes through zero."""
    if (nonlinear > 0).all() or (nonlinear < 0).all():
        return f"{100 * (linear / nonlinear - 1).abs().mean():.3g}%"
    return f"{(linear - nonlinear).abs().mean():.3g} in its own units"
