"""Check a global solution's level at the posterior mode, before any time goes into sampling."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdsge.backend.machine import Machine
from jaxdsge.backend.system.threads import in_background
from jaxdsge.errors import warn
from jaxdsge.likelihood import accuracy
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior.run import Run
from jaxdsge.solvers.solver import GlobalSolver

_HIGHEST_LEVEL = 6

# It is given a sentence for people, and the same facts by name for programs.
Say = Callable[..., None]


def silently(text: str | None, **facts: object) -> None:
    """Python's functions print nothing."""


class NextLevel:
    """The likelihood with a finer solution. It compiles while the sampler searches for the mode."""

    def __init__(self, likelihood: Likelihood, level: int, machine: Machine):
        self._likelihood, self._level, self._machine = likelihood, level, machine
        with machine.in_use():
            self._compiled = in_background(lambda: self._value(None))

    @classmethod
    def of(cls, likelihood: AbstractLikelihood, machine: Machine) -> "NextLevel | None":
        """If there is a level to check. A particle filter's noise would hide its error."""
        solver = likelihood.solver
        if not (isinstance(likelihood, Likelihood) and isinstance(solver, GlobalSolver)):
            return None
        if likelihood.filter.is_random or solver.is_exact(likelihood.model):
            return None
        return cls(likelihood, solver.level, machine)

    def if_needed(self, run: Run, mode: np.ndarray, say: Say) -> Likelihood | None:
        """That likelihood, if it differs too much at this point and the user named no level."""
        level, specification = self._level, self._likelihood.specification
        change, finer = self._change(run, mode), f"At the mode, level {level + 1}"
        if math.isnan(change):
            warn(f"{finer} has no likelihood, so the accuracy of level {level} is unknown.")
            return None
        moved = f"{finer} moves the log-likelihood by {change:+.2f}"
        say(None, level=level, change_at_mode=change)
        if abs(change) <= accuracy.TOLERATED:
            say(f"{moved}, so level {level} will do.")
            return None
        if not specification.solver_is_default or level >= _HIGHEST_LEVEL:
            warn(f"{moved}. Sampling goes on at level {level}: consider a higher level.")
            return None
        say(f"{moved}. Raising the level to {level + 1}.")
        assert specification.solver is not None
        specification = specification.with_methods(specification.solver.finer())
        return Likelihood.of(specification._replace(solver_is_default=True))

    def _change(self, run: Run, point: np.ndarray) -> float:
        density = replace(run.density, with_prior=np.False_)
        with run.machine.in_use():
            value = density.batch(point[None]).value[0] - density.support.log_jacobian(point)
        self._compiled()
        with self._machine.in_use():
            return self._value(density.params(point)) - float(value)

    def _value(self, params: dict[str, float] | None) -> float:
        theta = self._likelihood.parameter_vector(params)
        return accuracy.with_finer_solution(self._likelihood.specification, theta)
