"""What a live run remembers of its past, in bounded memory, for the monitor."""

import collections
import math
from typing import NamedTuple

import numpy as np

from jaxdsge.posterior.run import Subject
from jaxdsge.samplers.diagnostics import BrooksGelman, brooks_gelman
from jaxdsge.samplers.loop import Loop, Progress
from jaxdsge.samplers.population.parallel_mh import ParallelMH, PopulationState
from jaxdsge.samplers.sampler import Draws, Sampler

_MOST_TRACED = 500  # Beyond this many sweeps, the traces are thinned by half.
_RECENT = 200  # Acceptance rates, and the diagnostic in burn-in, are taken over this many sweeps.
_FEWEST_JUDGED = 10  # Brooks and Gelman's diagnostic needs at least this many sweeps.
_MOST_JUDGED = 1000  # It reads at most this many.
_JUDGED_EVERY = 20  # It is computed again after at least this many sweeps.
_JUDGED_SHARE = 0.02  # In a long run, it waits for this share of all the sweeps so far.


class Snapshot(NamedTuple):
    """A live run at one moment. A sweep is one draw of every chain, counted from the start."""

    model: str
    state: str
    phase: str  # in more detail, such as "finding the mode"
    error: str | None
    burn_in: int
    kept: int
    wanted: int
    settings: dict[str, float]  # those that `LiveRun.set` can change, as they stand
    changes: tuple[tuple[int, str], ...]  # the sweep of each, and what it was
    parameters: tuple[str, ...]
    sweeps: np.ndarray  # those that the traces show
    traces: np.ndarray  # chains x sweeps x parameters
    log_posterior: np.ndarray  # chains x sweeps
    acceptance: np.ndarray  # by chain, over recent sweeps; NaN before the first
    # Brooks and Gelman's diagnostic of the kept draws or, in burn-in, of the recent ones.
    R: float
    V: np.ndarray
    W: np.ndarray
    # A row for each time that it was taken: the sweep, R, and the geometric means of the
    # eigenvalues of V and of W.
    convergence: np.ndarray


class History:
    """Thinned traces, the latest sweeps in full, the past diagnostics, and the user's changes."""

    def __init__(self, subject: Subject):
        self.subject, self._stride = subject, 1
        self._traced: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._recent: collections.deque[tuple[np.ndarray, np.ndarray]]
        self._recent = collections.deque(maxlen=_RECENT)
        self._convergence: list[tuple[float, ...]] = []
        self._changes: list[tuple[int, str]] = []

    def add(self, draws: Draws, before: Progress, loop: Loop) -> None:
        """Record the draws of one step, which began at `before`."""
        support, sweep = self.subject.support, before.burn_in + before.kept
        values = support.values(draws.points)
        log_posterior = draws.log_density - support.log_jacobian(draws.points)
        for i in range(values.shape[1]):
            sweep += 1
            self._recent.append((values[:, i], draws.accepted[:, i]))
            if sweep % self._stride == 0:
                self._traced.append((sweep, values[:, i], log_posterior[:, i]))
            if len(self._traced) > _MOST_TRACED:
                self._stride *= 2
                self._traced = [row for row in self._traced if row[0] % self._stride == 0]
        last = self._convergence[-1][0] if self._convergence else 0
        if sweep - last >= max(_JUDGED_EVERY, _JUDGED_SHARE * sweep):
            R, V, W = self._diagnostic(loop)
            self._convergence.append((sweep, R, _typical_variance(V), _typical_variance(W)))

    def note_change(self, what: str, loop: Loop) -> None:
        self._changes.append((loop.progress.burn_in, what))
        self._recent.clear()

    def start_again(self, what: str, loop: Loop) -> None:
        """Forget the traces, since the sampler that goes on may have another number of chains."""
        self.note_change(what, loop)
        self._traced.clear()

    def acceptance(self, chains: int) -> np.ndarray:
        recent = [accepted for _, accepted in self._recent]
        return np.mean(recent, axis=0) if recent else np.full(chains, np.nan)

    def snapshot(
        self, state: str, error: str | None, sampler: Sampler, wanted: int, loop: Loop | None
    ) -> Snapshot:
        """The run as it stands. There is no `loop` while it compiles."""
        progress = loop.progress if loop else None
        chains, names = sampler.chains, self.subject.parameters
        sweeps, values, densities = (np.array([row[i] for row in self._traced]) for i in range(3))
        return Snapshot(
            self.subject.model,
            state,
            progress.state.phase if progress else "compiling",
            error,
            progress.burn_in if progress else 0,
            progress.kept if progress else 0,
            wanted,
            _settings(sampler, progress),
            tuple(self._changes),
            names,
            sweeps.astype(int),
            values.reshape(-1, chains, len(names)).swapaxes(0, 1),
            densities.reshape(-1, chains).T,
            self.acceptance(chains),
            *self._diagnostic(loop),
            np.reshape(self._convergence, (-1, 4)),
        )

    def _diagnostic(self, loop: Loop | None) -> BrooksGelman:
        """Brooks and Gelman's diagnostic of the kept draws, or of the latest while few are kept."""
        progress, kept = loop.read(_MOST_JUDGED) if loop else (None, None)
        if kept is not None and progress is not None and progress.kept >= _RECENT:
            return brooks_gelman(self.subject.support.values(kept.points))
        if len(self._recent) >= _FEWEST_JUDGED:
            return brooks_gelman(np.stack([values for values, _ in self._recent], axis=1))
        unknown = np.full((len(self.subject.parameters),) * 2, np.nan)
        return BrooksGelman(math.nan, unknown, unknown)


def _settings(sampler: Sampler, progress: Progress | None) -> dict[str, float]:
    """The options that the user can steer, with gamma as burn-in has tuned it."""
    if not isinstance(sampler, ParallelMH):
        return {}
    gamma = math.nan if sampler.gamma is None else sampler.gamma
    if progress and isinstance(progress.state, PopulationState):
        gamma = progress.state.tuning.gamma
    return {
        "gamma": gamma,
        "innovation": sampler.innovation,
        "mutation_probability": sampler.mutation_probability,
    }


def _typical_variance(covariance: np.ndarray) -> float:
    """The geometric mean of the eigenvalues."""
    if not np.isfinite(covariance).all():
        return math.nan
    return math.exp(np.linalg.slogdet(covariance)[1] / len(covariance))
