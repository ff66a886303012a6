"""Why there is no path, or why one needs a look. Each message names the period and the equation."""

import numpy as np

from jaxdsge.model.structure import Structure
from jaxdsge.solvers.foresight.search import Outcome


def no_path(structure: Structure, outcome: Outcome) -> str:
    """The error for a failed search: the worst equation, and how far homotopy came."""
    equations = structure.transitions + structure.conditions
    # The lags of a Dynare file have transitions that nobody wrote.
    misfit = np.where([bool(each.text) for each in equations], outcome.misfit, 0.0)
    period, row = np.unravel_index(np.argmax(misfit), misfit.shape)
    if np.isinf(misfit[period, row]):
        fault = "is not defined, or has no derivative: look for a logarithm, a power or a division"
    else:
        fault = f"is furthest from holding, with a residual of {outcome.residual[period, row]:.3g}"
    if outcome.share > 0:
        advice = (
            f"Homotopy found paths for up to {np.floor(1e3 * outcome.share) / 10:g}% of the shocks "
            "and of the start's distance from the end point, and there may be none beyond that."
        )
    else:
        advice = (
            "Homotopy found no path near the end point either, which is the first guess for every "
            "period: check the values there."
        )
    return (
        f"No perfect-foresight path was found. In period {period + 1}, the equation on "
        f"{equations[row]} {fault}. {advice}"
    )


def short_of_the_end(structure: Structure, outcome: Outcome) -> str:
    """The warning for a path whose last period is still far from the end point."""
    row, periods = int(np.argmax(outcome.end_gap)), len(outcome.values)
    return (
        f"The path has not reached its end point by period {periods}: the step to it misses the "
        f"equation on {(structure.transitions + structure.conditions)[row]} by "
        f"{outcome.end_gap[row]:.0%} of its terms' largest move. Take more periods, or check that "
        "the end point is a steady state for the last shocks."
    )


def not_unique(structure: Structure, outcome: Outcome) -> str:
    """The warning for a path along which the equations leave a variable undetermined."""
    periods = np.flatnonzero(outcome.undetermined.any(axis=1))
    name = structure.policies[np.argmax(outcome.undetermined[periods[0]])]
    more = f" and {len(periods) - 1} more" * (len(periods) > 1)
    return (
        f"The path is one of many: the equations do not determine {name} in period "
        f"{periods[0] + 1}{more}. It is left as near to its end value as they allow."
    )
