"""The one sampling loop. It can be interrupted, steered or saved between any two steps."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import Key, split
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.sampler import Draws, Sampler, State

_MOST_SWEEPS = 256  # in one step
_FEWEST_FOR_RETUNING = 400  # Proposals are not refitted to fewer draws of each chain.
_SLOW = 1.5  # A run is slow if the stopping rule wants this many times its draws.


class Progress(NamedTuple):
    """Where a run stands. With the kept draws, this is enough to resume it."""

    sampler: Sampler
    state: State
    key: np.ndarray  # a key's data. Each sweep's key follows from this and the sweep's number.
    burn_in: int  # the draws that each chain has discarded
    kept: int  # and those that it has kept


class Loop:
    """Runs a sampler until each chain has kept the `wanted` number of draws.

    A step counts only when `progress` is replaced, so an interrupted one leaves nothing half done.
    """

    def __init__(self, progress: Progress, wanted: int, kept: Draws | None = None):
        self.progress, self.wanted = progress, wanted
        # If there is a rule, it is called with the state and the draws whenever the wanted draws
        # are reached. It returns the number of draws that it wants in all.
        self.stopping_rule: Callable[[State, Draws], int] | None = None
        self._buffer = kept and _resized(kept, wanted)
        self._lock: Any = contextlib.nullcontext()
        self._observer: Callable[[Draws, Progress], None] = lambda *_: None

    @classmethod
    def start(
        cls, key: Key, sampler: Sampler, density: LogDensity, starts: Starts, wanted: int
    ) -> "Loop":
        for_start, for_sweeps = split(key, 2)
        state = sampler.init(for_start, density, starts, wanted)
        return cls(Progress(sampler, state, for_sweeps, 0, 0), wanted)

    @property
    def finished(self) -> bool:
        return self.progress.kept >= self.wanted

    def advance(self, before: Progress, density: LogDensity) -> Draws | None:
        """Take a step. It is dropped, and None returned, if `progress` is no longer `before`."""
        sampler, state, key, burn_in, kept = before
        keys = split(key, _MOST_SWEEPS, burn_in + kept)
        most = None if state.burning else self.wanted - kept
        following, draws = sampler.step(keys[:most], state, density)
        count = draws.points.shape[1]
        with self._lock:
            if self.progress is not before:
                return None
            if state.burning:
                burn_in += count
            else:
                self._keep(draws, kept)
                kept += count
                if kept >= self.wanted:
                    following, discarded = self._apply_stopping_rule(following, burn_in, kept)
                    burn_in, kept = burn_in + discarded, kept - discarded
            self.progress = Progress(sampler, following, key, burn_in, kept)
            self._observer(draws, before)
        return draws

    def _apply_stopping_rule(self, state: State, burn_in: int, kept: int) -> tuple[State, int]:
        """Apply the stopping rule. Gives the state to go on from, and how many draws to discard."""
        if not (self.stopping_rule and self._buffer):
            return state, 0
        draws = _each(lambda part: part[:, :kept], self._buffer)
        points, wanted = draws.points, self.stopping_rule(state, draws)
        is_slow = wanted >= _SLOW * kept and kept >= max(burn_in, _FEWEST_FOR_RETUNING)
        if wanted > kept and state.keeps_adapting:
            # Each check comes a tenth later at least. Adaptation that grows so rare leaves the
            # averages consistent (Chimisov, Latuszynski and Roberts, 2018), so the draws are kept.
            state = state.retuned(points) or state
        elif is_slow and (retuned := state.retuned(points)):
            # Far from convergence, the draws may have found a tail that burn-in missed.
            # They are used to refit the proposals, and discarded. That at least doubles burn-in.
            return retuned, kept
        self._buffer, self.wanted = _resized(self._buffer, wanted), wanted
        return state, 0

    def share(self, lock: Any, observer: Callable[[Draws, Progress], None]) -> None:
        """Let other threads use the loop under this reentrant lock.

        The observer is called under the lock after each step, with its draws and the earlier
        progress.
        """
        self._lock, self._observer = lock, observer

    def steer(self, change: Callable[[Any, Any], tuple[Sampler, State]]) -> None:
        """Change the sampler and its state, from any thread. The draws so far become burn-in."""
        with self._lock:
            sampler, state, key, burn_in, kept = self.progress
            self.progress = Progress(*change(sampler, state), key, burn_in + kept, 0)

    def start_again(self, sampler: Sampler, state: State, wanted: int) -> None:
        """Go on with any other sampler, whose draws may have other shapes than those so far.

        As with `steer`, the draws so far become burn-in.
        """
        with self._lock:
            self.steer(lambda *_: (sampler, state))
            self._buffer, self.wanted = None, wanted

    def drop_step(self) -> None:
        """Make `advance` discard the step that another thread is taking."""
        with self._lock:
            self.progress = Progress(*self.progress)

    def read(self, most: int | None = None) -> tuple[Progress, Draws | None]:
        """The progress and a copy of the kept draws, thinned to `most`, as of one moment."""
        with self._lock:
            kept = self.progress.kept
            if not (kept and self._buffer):
                return self.progress, None
            rows = slice(0, kept, -(-kept // (most or kept)))
            return self.progress, _each(lambda part: part[:, rows].copy(), self._buffer)

    def _keep(self, draws: Draws, first: int) -> None:
        self._buffer = self._buffer or _resized(draws, self.wanted)
        for buffer, part in zip(self._buffer, draws, strict=True):
            if buffer is not None and part is not None:
                buffer[:, first : first + part.shape[1]] = part


def _resized(draws: Draws, count: int) -> Draws:
    """A copy of the draws, in arrays that have room for exactly `count` draws of each chain."""

    def resized(part: np.ndarray) -> np.ndarray:
        buffer = np.empty((len(part), count, *part.shape[2:]), part.dtype)
        buffer[:, : part.shape[1]] = part[:, :count]
        return buffer

    return _each(resized, draws._replace(status=draws.status.astype(np.int8)))


def _each(function: Callable[[np.ndarray], np.ndarray], draws: Draws) -> Draws:
    return Draws._make(None if part is None else function(part) for part in draws)
