"""A run that samples in the background, while the user watches and steers it."""

import atexit
import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.backend.system import processes
from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.estimation import correction
from jaxdsge.estimation.checkpoints import EVERY, Checkpoints
from jaxdsge.estimation.estimation import Estimation
from jaxdsge.estimation.live.history import History, Snapshot
from jaxdsge.estimation.plan import Device
from jaxdsge.estimation.posterior import Posterior, concluded
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.optimize.fit import Fit
from jaxdsge.posterior.convergence import FEWEST_DRAWS
from jaxdsge.posterior.loading import PathLike
from jaxdsge.posterior.run import Run, Subject
from jaxdsge.posterior.storage import archive
from jaxdsge.report import monitor, progress
from jaxdsge.samplers.population.parallel_mh import ParallelMH
from jaxdsge.samplers.sampler import Sampler, State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Change = Callable[[Any, Any], tuple[Sampler, State]]
_CONTROLS = ("set", "restart_worst", "end_burn_in", "pause", "resume", "stop")


def sample_live(
    likelihood: AbstractLikelihood,
    sampler: Sampler | None = None,
    draws: int | None = None,
    key: Key = 0,
    *,
    start: Fit | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = EVERY,
    overwrite: bool = False,
    check: bool = True,
    device: Device = "cpu",
) -> "LiveRun":
    """As `sample`, but it returns at once. Left alone, it gives the same draws."""
    if device == "auto":
        raise Error("A live run needs its device from the start: 'cpu' or 'gpu'.")
    estimation = Estimation(likelihood, sampler, draws, key, check, device)
    if processes.count() > 1:
        raise Error("A run on several machines cannot be steered. Use jd.sample with checkpoint=.")
    return LiveRun(
        estimation.subject,
        *estimation.plans[0][:2],
        lambda: estimation.begin(lambda _: start),
        Checkpoints(checkpoint, checkpoint_every, overwrite),
    )


class LiveRun:
    """Get one from `jd.sample_live`. In a notebook it shows as a monitor, with these controls.

    Each control acts at once and compiles nothing. After `set`, `restart_worst` or `end_burn_in`,
    the draws so far count as burn-in.
    """

    def __init__(
        self,
        subject: Subject,
        sampler: Sampler,
        draws: int,
        starter: Callable[[], Run],
        checkpoints: Checkpoints,
    ):
        self._sampler, self._wanted, self._checkpoints = sampler, draws, checkpoints
        self._history = History(subject)
        self._run: Run | None = None
        # Changes that the user makes while the run compiles wait here.
        self._early: list[tuple[str, Change]] = []
        self._paused = self._stopped = False
        self._failure: BaseException | None = None
        self._posterior: Posterior | None = None
        self._monitor = monitor.Monitor(self.snapshot, {c: getattr(self, c) for c in _CONTROLS})
        self._changed = threading.Condition()
        # An event marks the end, because after Ctrl-C Thread.join takes a running thread for ended.
        self._ended = threading.Event()
        atexit.register(self._shut_down)
        threading.Thread(target=self._work, args=(starter,), daemon=True).start()

    @property
    def state(self) -> str:
        """One of compiling, burn-in, sampling, paused, finished, stopped and failed."""
        loop = self._run.loop if self._run else None
        if self._failure is not None:
            return "failed"
        if self._run and self._run.finished:
            return "finished"
        if self._stopped or self._paused:
            return "stopped" if self._stopped else "paused"
        if loop is None:
            return "compiling"
        return "burn-in" if loop.progress.state.burning else "sampling"

    def set(
        self,
        *,
        gamma: float | None = None,
        innovation: float | None = None,
        mutation_probability: float | None = None,
    ) -> None:
        """Change these options of `MixtureMH` or `ParallelMH`.

        A gamma that you set is no longer tuned.
        """
        given = {"gamma": gamma, "innovation": innovation}
        given |= {"mutation_probability": mutation_probability}
        options: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None
        }
        if not options:
            raise Error("set needs gamma, innovation or mutation_probability.")
        with self._changed:
            sampler = replace(self._population_sampler("set"), **options)
            what = ", ".join(f"{name} = {value:g}" for name, value in options.items())
            self._steer(what, lambda _, state: (sampler, sampler.retuned(state)))
            self._sampler = sampler

    def restart_worst(
        self, n: int = 1, by: Literal["posterior", "acceptance"] = "posterior"
    ) -> None:
        """Move the n chains with the lowest density, or recent acceptance, to the best ones.

        Args:
            n: How many chains.
            by: "posterior", or "acceptance" over the last 200 sweeps.
        """
        chains = self._population_sampler("restart_worst").chains
        require_count("n", n, 1)
        if n >= chains:
            raise Error(f"Of {chains} chains at most {chains - 1} can restart, from the others.")
        if by not in ("posterior", "acceptance"):
            raise Error(f"by must be 'posterior' or 'acceptance', not {by!r}.")

        def restart(sampler: ParallelMH, state: Any) -> tuple[Sampler, State]:
            points, log_density = state.population.taken(slice(chains))
            keys = [log_density - self._history.subject.support.log_jacobian(points)]
            keys += [np.nan_to_num(self._history.acceptance(chains))] * (by == "acceptance")
            return sampler, sampler.restarted(state, np.lexsort(keys)[:n])

        self._steer(f"restarted {n} by {by}", restart)

    def end_burn_in(self) -> None:
        """Stop adapting, and keep the draws from now on. After burn-in it does nothing.

        If burn-in is sampling a tempered posterior, 50 more sweeps at the true one come first.
        A burn-in by importance sampling or by tempered particles is short, and runs to its end.
        """
        if not self._sampler.can_end_burn_in:
            raise Error(f"{type(self._sampler).__name__} cannot end its burn-in early.")
        with self._changed:
            if self._run is None or self._run.loop.progress.state.burning:
                self._steer(
                    "ended burn-in", lambda sampler, now: (sampler, sampler.ending_burn_in(now))
                )

    def pause(self) -> None:
        """Hold the chains. The draws are still those that `sample` would give."""
        with self._changed:
            self._paused = True
            self._halt()

    def resume(self) -> None:
        """Go on after `pause`."""
        with self._changed:
            if self.state in ("stopped", "failed"):
                raise Error(f"The run has {self.state}. Call save(), and then jd.resume.")
            self._paused = False
            self._changed.notify_all()

    def stop(self) -> None:
        """End the run. `result` gives the draws so far."""
        with self._changed:
            self._stopped = True
            self._halt()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether the run ended within this many seconds."""
        if timeout is None and self.state == "paused":
            raise Error("The run is paused, so it would never end. Call resume() or stop().")
        return self._ended.wait(timeout)

    def result(self) -> Posterior:
        """The posterior, when the run has ended. While it is paused, that of the draws so far."""
        paused = self.state == "paused"
        if not paused:
            self.wait()
        if self._failure is not None:
            raise self._failure
        if self._run is None or self._run.loop.progress.kept < FEWEST_DRAWS:
            raise Error(f"The run was {self.state} with too few draws after burn-in.")
        if paused:
            posterior = Posterior(self._run.frozen())
            posterior.warn_about_draws()
            return posterior
        self._posterior = self._posterior or concluded(self._run.frozen(), self._checkpoints)
        return self._posterior

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the run as it stands, for `jd.resume`: in burn-in or after a failure too."""
        require_flag("overwrite", overwrite)
        if self._run is None:
            raise Error("The run has taken no step, so there is nothing to save.")
        self._run.frozen().write(archive.as_path(path), overwrite)

    def snapshot(self) -> Snapshot:
        """What the monitor shows, as plain values and arrays."""
        with self._changed:
            error = None if self._failure is None else str(self._failure)
            loop = self._run.loop if self._run else None
            wanted = loop.wanted if loop else self._wanted
            return self._history.snapshot(self.state, error, self._sampler, wanted, loop)

    def plot(self, parameter: str | None = None) -> "Figure":
        """The monitor's panels as they stand, with the traces of this parameter or the first."""
        return progress.figure(self.snapshot(), parameter)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        return self._monitor.bundle(repr(self))

    def __repr__(self) -> str:
        now = self.snapshot()
        return (
            f"<LiveRun of {now.model}: {now.state}, {now.kept:,} of {now.wanted:,} draws "
            f"after a burn-in of {now.burn_in:,}>"
        )

    def _population_sampler(self, control: str) -> ParallelMH:
        if not isinstance(self._sampler, ParallelMH):
            raise Error(f"{control} steers jd.ParallelMH, not {type(self._sampler).__name__}.")
        return self._sampler

    def _steer(self, what: str, change: Change) -> None:
        """Apply a change of the sampler and its state, or queue it if the run is compiling."""
        with self._changed:
            if self.state in monitor.OVER:
                raise Error(f"The run has {self.state}, so it can no longer be steered.")
            if self._run is None:
                self._early.append((what, change))
                return
            self._run.loop.steer(change)
            self._history.note_change(what, self._run.loop)

    def _halt(self) -> None:
        """Discard the step under way, and wake the sampling thread to see the new state."""
        if self._run is not None:
            self._run.loop.drop_step()
        self._changed.notify_all()

    def _work(self, starter: Callable[[], Run]) -> None:
        """The sampling thread. A failure is kept for `result` to raise."""
        try:
            run = starter()
            run.loop.share(self._changed, functools.partial(self._history.add, loop=run.loop))
            with self._changed:
                for what, change in self._early:
                    run.loop.steer(change)
                    self._history.note_change(what, run.loop)
                self._run = run
            try:
                self._sample(run)
            finally:
                self._checkpoints.now(run)
        except Exception as problem:
            self._failure = problem
        finally:
            atexit.unregister(self._shut_down)
            self._ended.set()

    def _sample(self, run: Run) -> None:
        """Take steps until the run is over, and wait whenever it is paused."""
        likelihood = run.likelihood
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.state != "paused")
                if self.state in monitor.OVER:
                    return
                before = run.loop.progress
            correction.advance(run, before)
            with self._changed:
                if run.likelihood is not likelihood:
                    self._sampler, likelihood = run.loop.progress.sampler, run.likelihood
                    self._history.start_again("corrected by an exact filter", run.loop)
            if self._paused:
                self._checkpoints.now(run)
            self._checkpoints.if_due(run)

    def _shut_down(self) -> None:
        """Stop at exit, since Python would otherwise end the thread inside compiled code."""
        self.stop()
        self._ended.wait()
