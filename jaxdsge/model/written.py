"""A model as a notebook shows it: the user's own equations, and each name by its role."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import NamedTuple

from jaxdsge.model import priors
from jaxdsge.model.calibration import Calibration, how_derived
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.report.page import Formula, Heading, Part, Rows, to_html
from jaxdsge.report.tex import Symbol

Labels = Mapping[str, Mapping[str, str]]

_MOST_ROWS = 200  # a browser takes seconds to typeset more


class Written(NamedTuple):
    """The equations in TeX, and the TeX symbol of each name."""

    equations: dict[str, list[Formula]]  # by heading
    symbols: dict[str, Symbol]


def nothing() -> Written:
    return Written({}, {})


def roles(structure: Structure) -> dict[str, list[str]]:
    """The model's names, by their roles.

    A Dynare file's states are the variables with a lag. Auxiliary variables are left out.
    """
    if structure.declared is None:
        by_role = {
            "state": structure.states,
            "policy": structure.policies,
            "expectation": tuple(equation.name for equation in structure.expectations),
            "definition": tuple(equation.name for equation in structure.definitions),
        }
    else:
        lagged = {state.partition("(")[0] for state in structure.states}
        by_role = {
            "state": tuple(name for name in structure.declared if name in lagged),
            "other variable": tuple(name for name in structure.declared if name not in lagged),
        }
    by_role |= {"observable": structure.observables, "shock": structure.shocks}
    if structure.declared is None:
        by_role["measurement error"] = structure.measurement_errors
    return {role: list(names) for role, names in by_role.items() if names}


def html(
    name: str,
    written: Written,
    calibration: Calibration,
    densities: Mapping[str, priors.PriorDistribution],
    labels: Labels,
    distributions: Mapping[str, Distribution],
) -> str:
    """The model as HTML: its equations, its variables, and its parameters with their priors."""
    structure = calibration.structure
    parts: list[Part] = []
    for heading, formulas in written.equations.items():
        numbered = [(f"({i})", each, each.label) for i, each in enumerate(formulas, 1)]
        parts += _section(heading, numbered) if formulas else []
    if structure.states_are_lags and structure.expectations:
        parts.append("An equation with a lead holds in expectation, as of period t.")
    parts += _section("Variables", list(_variables(structure, written, labels, distributions)))
    header = ("name", "symbol", "value", "prior", "")
    parts += _section(
        "Parameters", list(_parameters(calibration, written, labels, densities)), header
    )
    return to_html(f"Model {name}", *parts)


def latex(written: Written) -> str | None:
    formulas = (formula for group in written.equations.values() for formula in group)
    lines = " \\\\\n".join(f"& {formula.tex}" for formula in formulas)
    return f"$$\\begin{{aligned}}\n{lines}\n\\end{{aligned}}$$" if lines else None


def _section(heading: str, rows: list, header: tuple[str, ...] = ()) -> list[Part]:
    more = f"There are {len(rows) - _MOST_ROWS:,} more." if len(rows) > _MOST_ROWS else ""
    return [Heading(heading), Rows(rows[:_MOST_ROWS], header), more] if rows else []


def _symbol(name: str, written: Written, date: str = "") -> Formula | str:
    return Formula(written.symbols[name].at(date), name) if name in written.symbols else ""


def _long_name(labels: Labels, name: str) -> str:
    return labels.get(name, {}).get("long_name", "")


def _variables(
    structure: Structure,
    written: Written,
    labels: Labels,
    distributions: Mapping[str, Distribution],
) -> Iterator[tuple]:
    """Yield one row for each role, or for each of its variables if any has a label or a law."""
    laws = {name: str(law) for name, law in distributions.items() if law != Normal()}
    for role, names in roles(structure).items():
        notes = {n: "; ".join(filter(None, [_long_name(labels, n), laws.get(n)])) for n in names}
        if not any(notes[name] or "tex" in labels.get(name, {}) for name in names):
            yield role, ", ".join(names), "", ""
            continue
        for i, name in enumerate(names):
            yield "" if i else role, name, _symbol(name, written, "t"), notes[name]


def _parameters(
    calibration: Calibration,
    written: Written,
    labels: Labels,
    densities: Mapping[str, priors.PriorDistribution],
) -> Iterator[tuple]:
    values = calibration.known
    for name in calibration.structure.parameters:
        value = f"{values[name]:.6g}" if name in values else ""
        prior = _described(densities[name]) if name in densities else ""
        notes = [
            _long_name(labels, name),
            how_derived(name) * (name in calibration.derived),
        ]
        yield name, _symbol(name, written), value, prior, "; ".join(filter(None, notes))


def _described(prior: priors.PriorDistribution) -> str:
    if isinstance(prior, priors.Bounded):
        base = "none" if prior.base is None else _described(prior.base)
        return f"{base}, within [{prior.lower:g}, {prior.upper:g}]"
    if isinstance(prior, priors.Moved):
        return f"{prior.shift:g} + {prior.scale:g} x {_described(prior.base)}"
    settings = (f"{f.name} {getattr(prior, f.name):.4g}" for f in fields(prior))  # type: ignore[arg-type]
    return f"{type(prior).__name__}({', '.join(settings)})"
