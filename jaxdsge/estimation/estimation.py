"""From what the user asks for to a run that is ready to sample."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.errors import require_flag
from jaxdsge.estimation import correction, level
from jaxdsge.estimation.plan import Device, Plan, candidate_plans, fastest
from jaxdsge.estimation.starts import starts_for
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Correction, Run, Subject
from jaxdsge.samplers.loop import Loop
from jaxdsge.samplers.sampler import Sampler

_GROWTHS = 4  # A domain that has not held the filtered states by then is left to the last check.


class Estimation:
    """The arguments are those of `jd.sample`. They are checked before anything compiles."""

    def __init__(
        self,
        likelihood: AbstractLikelihood,
        sampler: Sampler | None,
        draws: int | None,
        key: Key,
        check: bool,
        device: Device,
    ):
        require_flag("check", check)
        if isinstance(likelihood, Likelihood):
            likelihood = likelihood.with_gaussian_filter()
        self.likelihood, self._key, self._check = likelihood, key, check
        self.plans = candidate_plans(likelihood, sampler, draws, device)
        # All plans share a scale, since the same likelihoods gain from gradients in each.
        self.subject = Subject.of(likelihood, self.plans[0].sampler, key)

    def density(self, likelihood: AbstractLikelihood, plan: Plan) -> LogDensity:
        return self.subject.density(likelihood, plan.sampler.batch_size(plan.draws))

    def begin(
        self,
        fit_of: Callable[[AbstractLikelihood], Fit | None],
        say: level.Say = level.silently,
    ) -> Run:
        """Choose the device, start the sampler, and improve a global solution while it must be.

        Args:
            fit_of: Gives the fit around which to start, if any, for each likelihood that is tried.
            say: Is told of the choices.
        """
        likelihood: Any = self.likelihood
        for round_ in itertools.count():
            finer = self._check and level.NextLevel.of(likelihood, self.plans[0].machine)
            run = self._started(likelihood, fit := fit_of(likelihood), say)
            mode = run.loop.progress.state.mode
            if mode is None and fit is not None:
                values = [fit.params[name] for name in self.subject.parameters]
                mode = self.subject.support.points(np.array(values))
            if mode is None or not self._check:
                break
            likelihood = level.with_grown_domain(run, mode, say) if round_ < _GROWTHS else None
            if not (likelihood := likelihood or (finer and finer.if_needed(run, mode, say))):
                break
        if run.awaits_correction:
            correction.compile_in_background(run)
        return run

    def _started(self, likelihood: AbstractLikelihood, fit: Fit | None, say: level.Say) -> Run:
        densities = [self.density(likelihood, plan) for plan in self.plans]
        starts = starts_for(likelihood, densities[0], fit)
        chosen = fastest(self.plans, densities, starts.given[0])
        plan, density = self.plans[chosen], densities[chosen]
        name = type(plan.sampler).__name__
        say(f"Sampling with {name} on {plan.machine}.", sampler=name, device=str(plan.machine))
        with plan.machine.in_use():
            loop = Loop.start(self._key, plan.sampler, density, starts, plan.draws)
        run = Run(self.subject, loop)
        run.likelihood, run.density, run.machine = likelihood, density, plan.machine
        if plan.until_converged:
            run.go_until_converged()
        if (
            isinstance(likelihood, Likelihood)
            and likelihood.specification.filter_is_default
            and likelihood.approximation
        ):
            run.correction = Correction("pending")
        return run
