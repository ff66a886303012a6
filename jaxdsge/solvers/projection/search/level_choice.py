"""Raise a level that the user left open, until the simulated economy no longer changes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.model.model import Model
from jaxdsge.numerics.linalg import ROUNDING
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.projection.options import ProjectionOptions
from jaxdsge.solvers.projection.search.budget import Budget
from jaxdsge.solvers.projection.search.trial import simulated
from jaxdsge.solvers.solver import Allowance, DomainCheck, Solver
from jaxdsge.status import Status

# Two levels agree if, under the same shocks, no variable's root mean square gap is above this
# share of its standard deviation.
_AGREEMENT = 0.05
_SECONDS = 40.0  # for the higher levels of a smooth model, as `cost` estimates them


def chosen_level(
    solver: ProjectionOptions,
    model: Model,
    solve: Callable[[Solver], Dynamics],
    solution: Dynamics | None,
    allowance: Allowance,
) -> tuple[Solver, DomainCheck]:
    """The solver at the level that suffices, with a warning if none could be shown to.

    Each level is compared with the next by simulating both under the same shocks. A smooth model
    keeps the lower of the first two that agree. A model with a kink needs two agreements in a row,
    or one at the highest level, and keeps the higher. `solution` is that of `solver`, if known.
    """
    paths, found, agreements = None, "", 0
    # The estimates of `cost` hold neither at a kink nor for function iteration.
    seconds = _SECONDS
    if model.structure.kinked or solver.method == "iteration":
        seconds, allowance = math.inf, Allowance(math.inf)
    with Budget(model, solve, seconds, allowance) as budget:
        while solver.can_be_raised(model):
            if solution is None:
                solution = solve(solver)
                allowance.seconds -= solver.seconds_for(model, solution)
            paths = _paths(solution) if paths is None else paths
            if paths is None:  # The caller reports that failure, with its cause.
                return solver, DomainCheck(True, solution=solution)
            finer = solver.finer()
            if (finer_solution := budget.attempt(finer, share=1.0)) is None:
                break
            if (finer_paths := _paths(finer_solution)) is None:
                lacks = "takes too many steps" if budget.is_exhausted else "has no stable solution"
                return solver, _unsettled(solver, solution, f"level {finer.level} {lacks}{found}")
            change = _largest_change(paths, finer_paths)
            agreements = agreements + 1 if change <= _AGREEMENT else 0
            if agreements and not model.structure.kinked:
                return solver, DomainCheck(True, solution=solution)
            # Across a kink the errors fall slowly and unevenly, and two levels may agree by chance.
            if agreements == 2 or (agreements and not finer.can_be_raised(model)):
                return finer, DomainCheck(True, solution=finer_solution)
            found = (
                f", and the last step moved a variable by {change:.0%} of its standard deviation"
            )
            solver, solution, paths = finer, finer_solution, finer_paths
    return solver, _unsettled(solver, solution, f"the next is too large to try unasked{found}")


def _largest_change(paths: np.ndarray, finer: np.ndarray) -> float:
    """The largest root mean square gap of a variable, as a share of its standard deviation."""
    size = np.nanstd(finer, axis=0) + ROUNDING**0.5 * (1e-3 + np.nanmean(np.abs(finer), axis=0))
    return np.nanmax(np.sqrt(np.nanmean((finer - paths) ** 2, axis=0)) / size)


def _unsettled(solver: ProjectionOptions, solution: Dynamics | None, why: str) -> DomainCheck:
    warning = (
        f"The solution may not have settled at level {solver.level}: {why}. Look at "
        "euler_errors(over='simulation'), and name the level."
    )
    return DomainCheck(True, warning, solution)


def _paths(dynamics: Dynamics) -> np.ndarray | None:
    """Simulated states and policies, a row for each period of each path, and NaN where exploded.

    It is None if there is no solution, or if most rows exploded.
    """
    if dynamics.status != Status.OK:
        return None
    states = simulated(dynamics)[0]
    values = _variables.on_host(dynamics, np.concatenate(states))
    sane = (np.abs(values) < 1e6 * (1 + np.nanmedian(np.abs(values), axis=0))).all(axis=1)
    return np.where(sane[:, None], values, np.nan) if sane.mean() > 0.5 else None


@jit_when_hot
def _variables(dynamics: Dynamics, states: jax.Array) -> jax.Array:
    return jnp.hstack([states, jax.vmap(lambda state: dynamics.policy(state))(states)])
