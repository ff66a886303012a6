"""What people are told about a steady state that is inexact, or was not found."""

import re

import numpy as np

from jaxdsge.errors import listed
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.steady_state.system import TOLERANCE, SteadySystem

NEARLY = 1e-6  # Up to this misfit, an equation is not blamed for a failed search.
_MOST_EQUATIONS, _MOST_VALUES = 4, 12  # in a message


def inexact_formulas(structure: Structure, misfit: np.ndarray, residual: np.ndarray) -> str:
    """The warning for a steady state from the file that is accepted in spite of a residual."""
    equations = structure.transitions + structure.conditions + structure.static_conditions
    row = int(np.argmax(np.where(misfit > TOLERANCE, np.abs(residual), 0.0)))
    unchecked = np.isinf(structure.steady_tolerance)
    return (
        f"The file's steady state leaves a residual of {residual[row]:.3g} in the equation "
        f"on {equations[row]}. As in Dynare, the model is approximated there all the same, since "
        + ("the file has nocheck or diffuse_filter." if unchecked else "that is within solve_tolf.")
    )


def no_exact_root(structure: Structure, residual: np.ndarray) -> str:
    """The warning for start values that nearly meet the equations, with no exact root near."""
    equations = structure.transitions + structure.conditions + structure.static_conditions
    row = int(np.argmax(np.abs(residual)))
    return (
        "No exact steady state is near the start values. As in Dynare, a point near them is used, "
        f"which leaves a residual of {residual[row]:.3g} in the equation on "
        f"{equations[row]}. A rounded constant may give a unit root a drift."
    )


def _kept_positive(structure: Structure, value_of: dict[str, float]) -> list[str]:
    """Sentences that name the variables that tried to become negative, and what forbids it."""
    sentences = []
    for name in structure.declared or value_of:
        if structure.must_be_positive(name) and value_of[name] < NEARLY:
            dated = re.compile(rf"{re.escape(name)}(\([+-]\d+\))?")
            where = [
                equation
                for equation in structure.conditions
                + structure.expectations
                + structure.transitions
                if any(
                    dated.fullmatch(str(base)) for base in positive_bases([equation.expression], {})
                )
            ]
            sentences.append(
                f"{name} must be positive, since its logarithm or a fractional power is taken"
                f"{f' on {where[0]}' if where else ''}. Neither is real for a negative number."
            )
    return sentences[:_MOST_EQUATIONS]


def no_steady_state(
    structure: Structure, misfit: np.ndarray, values: np.ndarray, residual: np.ndarray
) -> str:
    """The cause, the equations that are furthest from holding, and the values in those."""
    value_of = dict(zip(structure.states + structure.policies, values, strict=True))
    equations = structure.transitions + structure.conditions + structure.static_conditions
    searched = bool(SteadySystem(structure).names)
    if searched:
        lines = ["No steady state was found. Give better start values, or check the equations."]
    else:
        lines = ["The analytic steady state does not satisfy the model's equations."]
    blamed = NEARLY if searched else TOLERANCE
    written = [row for row in np.argsort(-misfit, kind="stable") if equations[row].text]
    failing = [row for row in written if misfit[row] > blamed] or written[:1]
    for row in failing[:_MOST_EQUATIONS]:
        problem = (
            f"has residual {residual[row]:.3g}" if np.isfinite(residual[row]) else "is not defined"
        )
        lines.append(f"  The equation on {equations[row]} {problem}.")
    if others := failing[_MOST_EQUATIONS:]:
        lines.append(f"  {len(others)} more equation(s) do not hold.")
    words = re.findall(r"\w+", " ".join(equations[row].text for row in failing[:_MOST_EQUATIONS]))
    names = structure.declared or tuple(value_of)
    shown = names if len(names) <= _MOST_VALUES else [n for n in dict.fromkeys(words) if n in names]
    lines.append(f"That is at {listed((f'{n} = {value_of[n]:.6g}' for n in shown), _MOST_VALUES)}.")
    lines += _kept_positive(structure, value_of)
    formulas = [
        f"{e.name} on line {e.line}" for e in structure.analytic_steady_state if e.name in shown
    ]
    if formulas:
        lines.append(f"Analytic: {listed(formulas, _MOST_VALUES)}.")
    return "\n".join(lines)
