"""Check a global solution's domain and level at the posterior mode, before any sampling."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdsge.backend.machine import cpu
from jaxdsge.errors import BoundsWarning, muted, warn
from jaxdsge.likelihood import accuracy
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior.run import Run
from jaxdsge.solvers.solver import GlobalSolver, Solver

# The domain tries to grow by each of these shares of the way to the filtered states, until it has a
# solution. After half the way, the next round tries for the rest.
_SHARES_OF_GROWTH = (1.0, 0.5)

# Reports a choice to the user. It takes a sentence for people, and by keyword the facts for --json.
Say = Callable[..., None]


def silently(text: str | None, **facts: object) -> None:
    """The `Say` of the Python interface, which prints nothing."""


def with_grown_domain(run: Run, mode: np.ndarray, say: Say) -> Likelihood | None:
    """The run's likelihood on a domain that is grown to hold the filtered states at the mode.

    It is None if the domain holds them already, if the user fixed it, or if no wider one has a
    solution. The last case gives a warning.
    """
    likelihood = run.likelihood
    if not isinstance(likelihood, Likelihood):
        return None
    specification, solver = likelihood.specification, likelihood.solver
    if not (isinstance(solver, GlobalSolver) and likelihood.model.policies):
        return None
    if not getattr(specification.requested_solver, "domain_is_open", False):
        return None
    with run.machine.in_use():
        ranges = run.density.details(mode, run.analysis_key).ranges
        visited, bounds = np.split(ranges, 2)
        for share in _SHARES_OF_GROWTH:
            reached = visited + (1 - share) * np.where(np.isfinite(bounds), bounds - visited, 0.0)
            grown = solver.holding(likelihood.model, np.vstack([reached, bounds]))
            if grown is None:
                return None
            wider = _with_solver(likelihood, grown)
            density = run.subject.density(wider, run.density.batch_size)
            if np.isfinite(density.details(mode, run.analysis_key).value):
                say("The filtered states leave the solution's domain, so it grows to hold them.")
                return wider
    warn(
        "The filtered states leave the solution's domain, and there is no solution on one that "
        "holds them. The decision rules are extrapolated there.",
        BoundsWarning,
    )
    return None


def _with_solver(likelihood: Likelihood, solver: Solver) -> Likelihood:
    with muted():  # The user has had its warnings.
        changed = likelihood.specification.with_methods(solver)
    return Likelihood.of(
        changed._replace(requested_solver=likelihood.specification.requested_solver)
    )


def with_raised_level(run: Run, mode: np.ndarray, say: Say) -> Likelihood | None:
    """The likelihood at the next level if the level is to be raised, and otherwise None.

    The level is raised if the user named none, and the next one moves the log-likelihood at the
    mode by more than `accuracy.TOLERATED`. If it cannot be raised, such a change gives a warning.
    Nothing is checked under a particle filter, whose noise would hide the solution's error.
    """
    likelihood, solver = run.likelihood, run.likelihood.solver
    if not (isinstance(likelihood, Likelihood) and isinstance(solver, GlobalSolver)):
        return None
    if likelihood.filter.is_random or solver.is_exact(likelihood.model):
        return None
    level, change = solver.level, _change_at_next_level(run, likelihood, mode)
    is_open = getattr(likelihood.specification.requested_solver, "level_is_open", False)
    finer = f"At the mode, level {level + 1}"
    if math.isnan(change):
        warn(f"{finer} has no likelihood, so the accuracy of level {level} is unknown.")
        return None
    moved = f"{finer} moves the log-likelihood by {change:+.2f}"
    say(None, level=level, change_at_mode=change)
    if abs(change) <= accuracy.TOLERATED:
        say(f"{moved}, so level {level} will do.")
    elif is_open and solver.can_be_raised(likelihood.model):
        say(f"{moved}. Raising the level to {level + 1}.")
        return _with_solver(likelihood, solver.finer())  # type: ignore[arg-type]
    else:
        warn(f"{moved}. Sampling goes on at level {level}: consider a higher level.")
        if is_open:
            unsettled = f"the solution has not settled, since a{moved[1:]}"
            run.subject = replace(run.subject, unsettled=unsettled)
    return None


def _change_at_next_level(run: Run, likelihood: Likelihood, point: np.ndarray) -> float:
    """The finer solution's log-likelihood less the run's, at a point on the sampler's scale."""
    density = replace(run.density, with_prior=np.False_)
    with run.machine.in_use():
        value = density.batch(point[None]).value[0] - density.support.log_jacobian(point)
    with cpu().in_use():  # An accelerator is slow at a single evaluation.
        theta = likelihood.parameter_vector(density.params(point))
        return accuracy.with_finer_solution(likelihood.specification, theta) - float(value)
