"""From what the user asks for to a run that is ready to sample."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.backend.system.threads import in_background
from jaxdsge.errors import require_flag
from jaxdsge.estimation import exact_filter, level
from jaxdsge.estimation.plan import Device, Plan, candidate_plans, fastest
from jaxdsge.estimation.starts import starts_for
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Correction, Run, Subject
from jaxdsge.samplers.loop import Loop
from jaxdsge.samplers.sampler import Sampler

# The most times that a domain grows. If it is still too small, the check of the final draws warns.
_GROWTHS = 4


class _Ahead(NamedTuple):
    """Functions that wait for the code that is compiling in the background.

    That code still serves if the domain grows, but not if the level is raised.
    """

    wait_for_exact_filter: Callable[[], object] | None
    # The log density compiles while the caller compiles its gradient. This function is only held,
    # since `in_background` cancels work that nobody can wait for.
    wait_for_values: Callable[[], object] | None


class Estimation:
    """A posterior to be sampled, with the arguments of `jd.sample`. `begin` makes a `Run` of it.

    The arguments are checked here, before anything compiles.

    Attributes:
        likelihood: The one that is sampled first. It has a Gaussian filter unless one was named.
        plans: The sampler that would run on each device that may be used.
        subject: What tables and saved runs need to know of the posterior.
    """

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
        # The change of variables depends on whether the sampler uses gradients, and all plans agree
        # on that.
        self.subject = Subject.of(likelihood, self.plans[0].sampler, key)
        self._ahead: _Ahead | None = None

    def density(self, likelihood: AbstractLikelihood, plan: Plan) -> LogDensity:
        return self.subject.density(likelihood, plan.sampler.batch_size(plan.draws))

    def compile_ahead(self) -> None:
        """Begin on the code that later stages will need, for a caller that has other work first."""
        self._ahead = self._ahead or self._compiling(self.likelihood)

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
        self.compile_ahead()
        likelihood, ahead, modes = self.likelihood, self._ahead, None
        assert ahead is not None
        for round_ in itertools.count():
            run = self._started(likelihood, fit := fit_of(likelihood), modes, say)
            state = run.loop.progress.state
            mode = state.mode
            if mode is None and fit is not None:
                values = [fit.params[name] for name in self.subject.parameters]
                mode = self.subject.support.points(np.array(values))
            if mode is None or not self._check:
                break
            if round_ < _GROWTHS and (wider := level.with_grown_domain(run, mode, say)):
                likelihood = wider
                modes = None if state.mode is None else state.proposal_mixture.maps.centre
            elif finer := level.with_raised_level(run, mode, say):
                # A coarser solution can all but miss a mode, so the search begins anew.
                likelihood, ahead, modes = finer, self._compiling(finer), None
            else:
                break
        if run.awaits_correction:
            (plan,) = (plan for plan in self.plans if plan.machine == run.machine)
            run.wait_for_exact_filter = (
                ahead.wait_for_exact_filter
                or exact_filter.compile_in_background(self.subject, run.likelihood, plan)
            )
        return run

    def _compiling(self, likelihood: AbstractLikelihood) -> _Ahead:
        """Start compiling this likelihood's log density and exact filter, where they are needed."""
        plan, exact, values = self.plans[0], None, None
        if plan.sampler.uses_gradients:
            with plan.machine.in_use():
                values = in_background(self.density(likelihood, plan).compile_values)
        # With a choice of devices, `begin` starts this compilation once it has chosen.
        if len(self.plans) == 1 and _needs_correction(likelihood):
            exact = exact_filter.compile_in_background(self.subject, likelihood, plan)
        return _Ahead(exact, values)

    def _started(
        self,
        likelihood: AbstractLikelihood,
        fit: Fit | None,
        modes: np.ndarray | None,
        say: level.Say,
    ) -> Run:
        """A run on the fastest device. `modes` are those found on a narrower domain, if any."""
        densities = [self.density(likelihood, plan) for plan in self.plans]
        starts = starts_for(likelihood, densities[0], fit)._replace(modes=modes)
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
        if _needs_correction(likelihood):
            run.correction = Correction("pending")
        return run


def _needs_correction(likelihood: AbstractLikelihood) -> bool:
    """Whether the library chose a filter that is only approximate for this model."""
    is_default = isinstance(likelihood, Likelihood) and likelihood.specification.filter_is_default
    return is_default and likelihood.approximation is not None
