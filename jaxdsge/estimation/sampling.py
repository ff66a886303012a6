"""The Python functions that sample a posterior, and that go on with a saved run."""

import contextlib

from jaxdsge.backend.keys import Key
from jaxdsge.backend.system import disk, processes
from jaxdsge.errors import Error, require_count
from jaxdsge.estimation.checkpoints import EVERY, Checkpoints
from jaxdsge.estimation.estimation import Estimation
from jaxdsge.estimation.plan import Device, Plan, fastest, machines_for, require_room
from jaxdsge.estimation.posterior import Posterior, completed
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.optimize.fit import Fit
from jaxdsge.posterior.convergence import FEWEST_DRAWS
from jaxdsge.posterior.loading import PathLike, read_run
from jaxdsge.posterior.run import Run
from jaxdsge.posterior.storage import archive
from jaxdsge.samplers.sampler import Sampler


def sample(
    likelihood: AbstractLikelihood,
    sampler: Sampler | None = None,
    draws: int | None = None,
    key: Key = 0,
    *,
    progress: bool | None = None,
    start: Fit | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = EVERY,
    overwrite: bool = False,
    check: bool = True,
    device: Device = "auto",
) -> Posterior:
    """Draw from the posterior of the parameters that have priors. Ctrl-C returns what was drawn.

    Unless the likelihood names a filter, that is the solved model's exact posterior: the run starts
    under a Gaussian filter, and is corrected by an exact one wherever they differ.

    Args:
        likelihood: Its model supplies the priors.
        sampler: By default `MixtureMH()`, which starts from a search for the modes. With a
            particle filter that becomes `ParallelMH()`, and on a GPU `SMC(origin="modes")`.
        draws: For each chain, after burn-in. By default, until R-hat is at most 1.01 and every
            effective sample at least 400; but 2,000 for any other sampler.
        key: An integer or a JAX key.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        start: A fit, around which the chains start and whose covariance shapes their first moves.
        checkpoint: A file that is kept up to date, for `resume` and `load_results`.
        checkpoint_every: In seconds.
        overwrite: Whether that file may replace an earlier one.
        check: Whether to check a global solution at the mode. An automatic domain then grows to
            hold the filtered states. If the next level moves the log-likelihood by more than 1,
            the level is raised, unless you named it: then it warns.
        device: "cpu" or "gpu". By default, whichever a timed batch shows to be faster.
    """
    estimation = Estimation(likelihood, sampler, draws, key, check, device)
    checkpoints = Checkpoints(checkpoint, checkpoint_every, overwrite)
    return completed(lambda: estimation.begin(lambda _: start), checkpoints, progress)


def resume(
    path: PathLike,
    draws: int | None = None,
    *,
    likelihood: AbstractLikelihood | None = None,
    progress: bool | None = None,
    checkpoint_every: float = EVERY,
    device: Device = "auto",
) -> Posterior:
    """Go on with a saved run, and keep its file up to date. The draws are an unbroken run's.

    Args:
        path: From `checkpoint=` or `posterior.save`; or a folder of the command line's.
        draws: For each chain, in all. By default as many as were first asked for, or until the
            run has converged if no number was.
        likelihood: As in `load_results`.
        progress, checkpoint_every, device: As in `sample`.
    """
    return resumed(path, draws, likelihood, progress, checkpoint_every, device)


def resumed(
    path: PathLike,
    draws: int | None,
    likelihood: AbstractLikelihood | None = None,
    progress: bool | None = None,
    checkpoint_every: float = EVERY,
    device: Device = "auto",
    checked: bool = True,
) -> Posterior:
    """As `resume`. Without `checked`, the caller shows the estimates before the slow checks."""
    path = archive.located(archive.as_path(path))
    with contextlib.ExitStack() as held:
        processes.from_writer(lambda: held.enter_context(disk.locked(path)))
        run = _ready_to_go_on(read_run(path, likelihood), draws, device)
        checkpoints = Checkpoints(path, checkpoint_every, True)
        return completed(lambda: run, checkpoints, progress, checked=checked)


def _ready_to_go_on(run: Run, draws: int | None, device: Device) -> Run:
    """The saved run with its new number of draws, on the fastest device allowed."""
    if draws is not None and (draws != run.loop.wanted or not run.finished):
        sampler = run.loop.progress.sampler
        require_count("draws", draws, max(FEWEST_DRAWS, run.loop.progress.kept))
        if draws != run.loop.wanted and not sampler.can_draw_more:
            raise Error(f"A run of {type(sampler).__name__} cannot change its draws.")
        require_room(sampler, draws, len(run.subject.parameters))
        run.go_until(draws)
    plans = [
        Plan(run.loop.progress.sampler, run.loop.wanted, False, here)
        for here in machines_for(device)
    ]
    run.machine = plans[0].machine
    if len(plans) > 1 and run.last_draws is not None and not run.finished:
        run.machine = plans[fastest(plans, [run.density] * 2, run.last_draws[0][0])].machine
    return run
