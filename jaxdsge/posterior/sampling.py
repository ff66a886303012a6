"""`sample`, `resume` and `load_results`."""

import os
from collections.abc import Callable

import numpy as np
from tqdm.auto import tqdm

from jaxdsge.backend import processes
from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import Error, muted, require_count
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.lbfgs import LBFGS
from jaxdsge.optimize.maximize import find_mode
from jaxdsge.posterior.checkpoints import EVERY, Checkpoints
from jaxdsge.posterior.convergence import FEWEST_DRAWS
from jaxdsge.posterior.posterior import Posterior
from jaxdsge.posterior.request import Request, checked_request, require_room
from jaxdsge.posterior.run import Run, RunSpecification
from jaxdsge.posterior.storage import archive
from jaxdsge.samplers.loop import Loop
from jaxdsge.samplers.sampler import Sampler

PathLike = str | os.PathLike


def sample(
    likelihood: Criterion,
    sampler: Sampler | None = None,
    draws: int | None = None,
    key: Key = 0,
    *,
    progress: bool | None = None,
    start: Fit | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = EVERY,
    overwrite: bool = False,
) -> Posterior:
    """Draw from the posterior of the parameters that have priors. Ctrl-C returns what was drawn.

    Args:
        likelihood: Its model supplies the priors.
        sampler: By default `MixtureMH()`, which starts from a search for the modes. With a
            particle filter that becomes `ParallelMH()`.
        draws: For each chain, after burn-in. By default, until R-hat is at most 1.01 and every
            effective sample at least 400; but 2,000 for any other sampler.
        key: An integer or a JAX key.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        start: A fit, around which the chains start and whose covariance shapes their first moves.
        checkpoint: A file that is kept up to date, for `resume` and `load_results`.
        checkpoint_every: In seconds.
        overwrite: Whether that file may replace an earlier one.
    """
    request = checked_request(likelihood, sampler, draws)
    specification = RunSpecification.of(likelihood, request.sampler, key)
    checkpoints = Checkpoints(checkpoint, checkpoint_every, overwrite)
    return completed(
        lambda: begin(likelihood, specification, request, start), checkpoints, progress
    )


def resume(
    path: PathLike,
    draws: int | None = None,
    *,
    likelihood: Criterion | None = None,
    progress: bool | None = None,
    checkpoint_every: float = EVERY,
) -> Posterior:
    """Go on with a saved run, and keep its file up to date. The draws are an unbroken run's.

    Args:
        path: From `checkpoint=` or `posterior.save`; or a folder of the command line's.
        draws: For each chain, in all. By default as many as were first asked for, or until the
            run has converged if no number was.
        likelihood: As in `load_results`.
        progress, checkpoint_every: As in `sample`.
    """
    path = archive.located(archive.as_path(path))
    run = _read(path, likelihood)
    if draws is not None and (draws != run.loop.wanted or not run.loop.finished):
        sampler = run.loop.progress.sampler
        require_count("draws", draws, max(FEWEST_DRAWS, run.loop.progress.kept))
        if draws != run.loop.wanted and not sampler.can_draw_more:
            raise Error(f"A run of {type(sampler).__name__} cannot change its draws.")
        require_room(sampler, draws, len(run.specification.parameters))
        run.go_until(draws)
    return completed(lambda: run, Checkpoints(path, checkpoint_every, True), progress)


def load_results(path: PathLike, *, likelihood: Criterion | None = None) -> Posterior:
    """Open a saved run.

    Args:
        path: From `posterior.save` or `checkpoint=`; or a folder of the command line's.
        likelihood: The one that was sampled, if a file cannot hold it and you need more than the
            draws: one with moment conditions, or with a steady state written in Python.
    """
    run = _read(archive.located(archive.as_path(path)), likelihood)
    if run.loop.progress.kept < FEWEST_DRAWS:
        raise Error(
            f"The run in '{path}' has {run.loop.progress.burn_in:,} sweeps of burn-in, but too few "
            "draws yet. Go on with jd.resume."
        )
    posterior = Posterior(run)
    posterior.warn_about_draws()
    return posterior


def begin(
    likelihood: Criterion, specification: RunSpecification, request: Request, start: Fit | None
) -> Run:
    sampler, key = request.sampler, specification.key
    target = specification.target(likelihood, sampler)
    if start is None and sampler.needs_guide:
        with muted():  # The draws get their own diagnostics.
            start = find_mode(likelihood, LBFGS(), key=key)  # type: ignore[arg-type]
    if start is not None:
        target.follow(start)
    loop = Loop.start(sampler, target, as_generator(key), request.draws)  # type: ignore[arg-type]
    run = Run(specification, loop, target)
    if request.until_converged:
        run.go_until_converged()
    return run


def completed(
    started: Callable[[], Run], checkpoints: Checkpoints, progress: bool | None
) -> Posterior:
    with _bar(progress) as bar:  # It shows while the run starts, too.
        run = started()
        _drive(run, checkpoints, bar)
    return concluded(run, checkpoints)


def concluded(run: Run, checkpoints: Checkpoints) -> Posterior:
    checkpoints.at_the_end(run)  # The draws first: nothing that follows may cost them.
    posterior = Posterior(run)
    if checkpoints.path and posterior.secure_evidence():
        checkpoints.at_the_end(run)
    posterior.warn_about_draws()
    posterior.warn_about_likelihood()
    return posterior


def _read(path: os.PathLike, likelihood: Criterion | None) -> Run:
    run = Run.read(archive.as_path(path))
    if likelihood is not None:
        run.attach(likelihood)
    return run


def _bar(progress: bool | None) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(desc="starting", unit=" sweeps", disable=hidden if processes.is_writer() else True)


def _drive(run: Run, checkpoints: Checkpoints, bar: tqdm) -> None:
    loop = run.loop
    try:
        while not loop.finished:
            before = loop.progress
            draws = run.advance(before)
            checkpoints.if_due(run)
            if draws is None or bar.disable:
                continue
            if not before.state.burning and bar.total is None:
                bar.reset(loop.wanted)
            bar.total = bar.total and loop.wanted
            bar.set_description(before.state.phase, refresh=False)
            bar.set_postfix_str(
                f"log density {np.median(draws.log_density):.1f}, "
                f"acceptance {draws.accepted.mean():.2f}",
                refresh=False,
            )
            bar.update((loop.progress.kept or loop.progress.burn_in) - bar.n)
    except KeyboardInterrupt:
        # The other processes may be in the middle of a step, so there is no going on together.
        if loop.progress.kept < FEWEST_DRAWS or processes.count() > 1:
            checkpoints.now(run)
            raise
    except Exception:
        checkpoints.now(run)
        raise
