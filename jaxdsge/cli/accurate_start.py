"""Start a sampler on a solution that is accurate at the mode, raising its level if need be."""

import argparse
import math

import jaxdsge as jd
from jaxdsge.cli import methods
from jaxdsge.cli.output import Output
from jaxdsge.errors import warn
from jaxdsge.likelihood.accuracy import solution_change
from jaxdsge.posterior.request import checked_request
from jaxdsge.posterior.run import Run, RunSpecification
from jaxdsge.posterior.sampling import begin
from jaxdsge.samplers.sampler import Sampler

_HIGHEST_LEVEL = 6


def accurate_start(
    likelihood: jd.Likelihood, sampler: Sampler, options: argparse.Namespace, out: Output
) -> Run:
    while True:
        fit = methods.fit(options, likelihood)
        request = checked_request(likelihood, sampler, options.draws)
        specification = RunSpecification.of(likelihood, request.sampler, options.key)
        run, solver = begin(likelihood, specification, request, fit), likelihood.solver
        point = run.loop.progress.state.mode
        mode = run.target.params(point) if point is not None else fit.params if fit else {}
        unchecked = options.no_check or not mode or likelihood.is_random
        if unchecked or not isinstance(solver, jd.Smolyak | jd.Tensor):  # Others have no level.
            return run
        change, matters = solution_change(likelihood, mode)
        finer = f"At the mode, level {solver.level + 1}"
        if math.isnan(change):
            warn(f"{finer} has no likelihood, so the accuracy of level {solver.level} is unknown.")
            return run
        moved = f"{finer} moves the log-likelihood by {change:+.2f}"
        out.add(level=solver.level, change_at_mode=change)
        if not matters:
            out.say(f"{moved}, so level {solver.level} will do.")
            return run
        if options.level is not None or solver.level >= _HIGHEST_LEVEL:
            warn(f"{moved}. Sampling goes on at level {solver.level}: consider a higher --level.")
            return run
        out.say(f"{moved}. Raising the level to {solver.level + 1}.")
        likelihood = likelihood.with_methods(solver=solver.finer())
