"""A model as a notebook shows it: the user's own equations, and each name by its role."""

from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, NamedTuple

from jaxdsge.model import priors
from jaxdsge.numerics.probability.distributions import Normal
from jaxdsge.report.page import Formula, Heading, Part, Rows, to_html
from jaxdsge.report.tex import Symbol

if TYPE_CHECKING:
    from jaxdsge.model.model import Model

_MOST_ROWS = 200  # a browser takes seconds to typeset more


class Written(NamedTuple):
    equations: dict[str, list[Formula]]  # by heading
    symbols: dict[str, Symbol]


def nothing() -> Written:
    return Written({}, {})


def roles(model: "Model") -> dict[str, list[str]]:
    """A Dynare file's states are the variables with a lag. Auxiliary ones have no role."""
    structure = model.structure
    if structure.declared is None:
        own = {
            "state": structure.states,
            "policy": structure.policies,
            "expectation": tuple(equation.name for equation in structure.expectations),
            "definition": tuple(equation.name for equation in structure.definitions),
        }
    else:
        lagged = {state.partition("(")[0] for state in structure.states}
        own = {
            "state": tuple(name for name in structure.declared if name in lagged),
            "other variable": tuple(name for name in structure.declared if name not in lagged),
        }
    own |= {"observable": structure.observables, "shock": structure.shocks}
    if structure.declared is None:
        own["measurement error"] = structure.measurement_errors
    return {role: list(names) for role, names in own.items() if names}


def html(model: "Model") -> str:
    written = model.typeset()
    parts: list[Part] = []
    for heading, formulas in written.equations.items():
        numbered = [(f"({i})", each, each.label) for i, each in enumerate(formulas, 1)]
        parts += _section(heading, numbered) if formulas else []
    if model.structure.states_are_lags and model.structure.expectations:
        parts.append("An equation with a lead holds in expectation, as of period t.")
    parts += _section("Variables", list(_variables(model, written)))
    header = ("name", "symbol", "value", "prior", "")
    parts += _section("Parameters", list(_parameters(model, written)), header)
    return to_html(f"Model {model.name}", *parts)


def latex(model: "Model") -> str | None:
    formulas = (formula for group in model.typeset().equations.values() for formula in group)
    lines = " \\\\\n".join(f"& {formula.tex}" for formula in formulas)
    return f"$$\\begin{{aligned}}\n{lines}\n\\end{{aligned}}$$" if lines else None


def _section(heading: str, rows: list, header: tuple[str, ...] = ()) -> list[Part]:
    more = f"There are {len(rows) - _MOST_ROWS:,} more." if len(rows) > _MOST_ROWS else ""
    return [Heading(heading), Rows(rows[:_MOST_ROWS], header), more] if rows else []


def _symbol(name: str, written: Written, date: str = "") -> Formula | str:
    return Formula(written.symbols[name].at(date), name) if name in written.symbols else ""


def _long_name(model: "Model", name: str) -> str:
    return model.labels.get(name, {}).get("long_name", "")


def _variables(model: "Model", written: Written) -> Iterator[tuple]:
    """A row for each role, unless there is something to say about its variables."""
    laws = {name: str(law) for name, law in model.distributions.items() if law != Normal()}
    for role, names in roles(model).items():
        notes = {n: "; ".join(filter(None, [_long_name(model, n), laws.get(n)])) for n in names}
        if not any(notes[name] or "tex" in model.labels.get(name, {}) for name in names):
            yield role, ", ".join(names), "", ""
            continue
        for i, name in enumerate(names):
            yield "" if i else role, name, _symbol(name, written, "t"), notes[name]


def _parameters(model: "Model", written: Written) -> Iterator[tuple]:
    values = model.params
    for name in model.structure.parameters:
        value = f"{values[name]:.6g}" if name in values else ""
        prior = _described(model.priors[name]) if name in model.priors else ""
        notes = [
            _long_name(model, name),
            "set by the steady state" * (name in model.calibration.derived),
        ]
        yield name, _symbol(name, written), value, prior, "; ".join(filter(None, notes))


def _described(prior: priors.Prior) -> str:
    if isinstance(prior, priors.Bounded):
        base = "none" if prior.base is None else _described(prior.base)
        return f"{base}, within [{prior.lower:g}, {prior.upper:g}]"
    if isinstance(prior, priors.Moved):
        return f"{prior.shift:g} + {prior.scale:g} x {_described(prior.base)}"
    settings = (f"{f.name} {getattr(prior, f.name):.4g}" for f in fields(prior))  # type: ignore[arg-type]
    return f"{type(prior).__name__}({', '.join(settings)})"
