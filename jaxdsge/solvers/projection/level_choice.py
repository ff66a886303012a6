"""Raise a level that the user left open, until the simulated economy no longer changes.

The trial solutions run in NumPy, so none has to be compiled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.model.model import Model
from jaxdsge.numerics.linalg import ROUNDING
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.projection.trial import simulated
from jaxdsge.solvers.solver import GlobalSolver, Solver
from jaxdsge.status import Status

# Two levels agree if, under the same shocks, no variable's root mean square gap is above this
# share of its standard deviation.
_AGREEMENT = 0.05


def chosen_level(
    solver: GlobalSolver, model: Model, solve: Callable[[Solver], Dynamics]
) -> tuple[Solver, str]:
    """The solver at the level that suffices, and a warning if none could be shown to."""
    paths, found, agreements = None, "", 0
    while solver.can_be_raised(model):
        paths = _paths(solve(solver)) if paths is None else paths
        if paths is None:  # The caller reports that failure, with its cause.
            return solver, ""
        finer = solver.finer()
        assert isinstance(finer, GlobalSolver)
        if (finer_paths := _paths(solve(finer))) is None:
            return solver, _warning(solver, f"level {finer.level} has no stable solution{found}")
        size = np.nanstd(finer_paths, axis=0) + ROUNDING**0.5 * (
            1e-3 + np.nanmean(np.abs(finer_paths), axis=0)
        )
        change = np.nanmax(np.sqrt(np.nanmean((finer_paths - paths) ** 2, axis=0)) / size)
        agreements = agreements + 1 if change <= _AGREEMENT else 0
        if agreements and not model.structure.kinked:
            return solver, ""
        # Across a kink the errors fall slowly and unevenly, and two levels may agree by chance.
        if agreements == 2 or (agreements and not finer.can_be_raised(model)):
            return finer, ""
        found = f", and the last step moved a variable by {change:.0%} of its standard deviation"
        solver, paths = finer, finer_paths
    return solver, _warning(solver, f"the next is too large to try unasked{found}")


def _warning(solver: GlobalSolver, why: str) -> str:
    return (
        f"The solution may not have settled at level {solver.level}: {why}. Look at "
        "euler_errors(over='simulation'), and name the level."
    )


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
