"""Values from before the first period, as histval and filter_initial_state give them."""

import math
import re
from collections.abc import Mapping

import sympy

from jaxdsge.errors import suggestion
from jaxdsge.model.structure import Structure
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.settings import Dated, Settings
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.matlab.values import Unknown

_DATED = re.compile(r"(\w+)\s*(?:\(\s*([+-]?\s*\d+)\s*\))?")


def dated(text: str) -> Dated | None:
    """The name and the period in a text such as "y(-1)". A bare name is in period 0."""
    match = _DATED.fullmatch(text.strip())
    return (match[1], int((match[2] or "0").replace(" ", ""))) if match else None


def entries(block: Statement, declared: Declarations) -> dict[Dated, Piece]:
    """The formulas of a histval or filter_initial_state block, by name and period."""
    known, found = declared.variables + declared.shocks + declared.deterministic, {}
    for piece in block.body:
        left, _, right = piece.flat.partition("=")
        if not (key := dated(left)) or not right or key[1] > 0:
            raise piece.error(f"in {block.keyword}, write 'NAME(PERIOD) = VALUE', up to period 0.")
        if key[0] not in known + declared.removed:
            raise piece.error(f"'{key[0]}' is not a variable.{suggestion(key[0], known)}")
        found[key] = piece.part(right)
    return found


def _lags(structure: Structure, declared: Declarations) -> dict[str, tuple[Dated, bool]]:
    """For each state that is a lag: its variable and period, and whether it is a logarithm.

    The states are those of period 1, so the state y(-1) holds y in period 0.
    """
    found = {}
    for state in structure.states:
        if state not in structure.shocks:
            stem, _, shift = state.removesuffix(")").partition("(")
            in_logs = stem not in declared.declared_on and stem.startswith("LOG_")
            found[state] = (stem.removeprefix("LOG_") if in_logs else stem, int(shift) + 1), in_logs
    return found


def histval(
    settings: Settings, structure: Structure, declared: Declarations, means: Mapping[str, float]
) -> tuple[tuple[str, float], ...] | str | None:
    """The value of `FileOptions.histval`. As in Dynare, a lag that is not given is zero."""
    if settings.history is None:
        return None
    if isinstance(settings.history, Unknown):
        return f"The values before period 1 are not known: {settings.history}."
    lags = []
    for state, ((name, period), in_logs) in _lags(structure, declared).items():
        value = settings.history.get((name, period), 0.0)
        if name not in declared.declared_on:
            return "The model needs an earlier period's expectation, which histval cannot give."
        if in_logs and value <= 0:
            return f"histval must give {name}({period}) a positive value, since it is a var(log)."
        lags.append((state, math.log(value) if in_logs else value - means.get(name, 0.0)))
    return tuple(lags)


def initial_means(
    settings: Settings,
    structure: Structure,
    declared: Declarations,
    means: Mapping[str, float],
    options: Options,
) -> tuple[tuple[str, sympy.Expr], ...]:
    """The value of `FileOptions.initial_means`."""
    states = {key: (state, logs) for state, (key, logs) in _lags(structure, declared).items()}
    found = []
    for (name, period), piece in settings.initial_means.items():
        if (name, period) not in states:
            raise piece.error(f"filter_initial_state: {name}({period}) is no lag of the model.")
        state, in_logs = states[name, period]
        value = options.formula("filter_initial_state", piece) - means.get(name, 0)
        found.append((state, sympy.log(value) if in_logs else value))
    return tuple(found)


def evaluated(values: Mapping[Dated, float | Unknown]) -> dict[Dated, float] | Unknown:
    """Return all of the values, or else the reason why one of them is not known."""
    numbers = {key: value for key, value in values.items() if not isinstance(value, Unknown)}
    return next((value for value in values.values() if isinstance(value, Unknown)), numbers)
