"""Keep a run's file up to date while it samples."""

import math
import time
from pathlib import Path
from typing import NamedTuple

from jaxdsge.backend.system import disk, processes
from jaxdsge.errors import Error, require_flag, require_number, warn
from jaxdsge.posterior.run import Correction, Run
from jaxdsge.posterior.storage import archive
from jaxdsge.samplers.sampler import State

EVERY = 60.0  # The default number of seconds between two checkpoints.


class _Written(NamedTuple):
    """What the last checkpoint held, to tell whether the run or the file has changed since."""

    state: State
    correction: Correction | None
    counts: tuple[int, ...]
    checksums: tuple[int, ...] | None


class Checkpoints:
    """Writes a run to its file at intervals, or does nothing if the path is None.

    Of several processes, only one writes. If something else replaces the file, the run moves to a
    new name, so that neither is lost.
    """

    def __init__(self, path: object, every: float, overwrite: bool):
        require_number("checkpoint_every", every, "of seconds, at least 0", lambda x: x >= 0)
        require_flag("overwrite", overwrite)
        self.path: Path | None = None if path is None else archive.as_path(path).absolute()
        self._every, self._overwrite, self._last, self._failing = every, overwrite, -math.inf, False
        self._written: _Written | None = None
        if self.path is not None:
            processes.from_writer(self._prepare)
        elif overwrite or every != EVERY:
            raise Error("overwrite and checkpoint_every need a file: pass checkpoint= too.")

    def if_due(self, run: Run) -> None:
        if time.monotonic() - self._last >= self._every:
            self.now(run)

    def now(self, run: Run) -> None:
        """Write the run. A failure only warns, since raising would lose the draws in memory."""
        if self.path is None or not processes.is_writer():
            return
        try:
            self._write(run, self.path)
            self._failing = False
        except Error as problem:
            if not self._failing:
                warn(f"The checkpoint failed, and sampling goes on: {problem}")
            self._failing = True
        self._last = time.monotonic()

    def at_the_end(self, run: Run) -> None:
        """Write the run while the other processes wait, so that they can read the file next."""
        if self.path is not None:
            processes.from_writer(lambda: self.now(run))

    def _write(self, run: Run, path: Path) -> None:
        """Write the run if it has changed, under a new name if another file has taken its own."""
        progress, last = run.loop.progress, self._written
        counts = (progress.burn_in, progress.kept, len(run.evidence))
        if last and (found := archive.checksums(path)) is not None:
            is_known = last.state is progress.state and last.correction is run.correction
            if is_known and last.counts == counts:
                return  # It has been saved, and a later resume may have lengthened the file.
            if found != last.checksums:
                self.path, self._overwrite = (
                    disk.unused_path(path.with_suffix(""), path.suffix),
                    False,
                )
                warn(f"Something else has replaced '{path}', so this run is now in '{self.path}'.")
                path = self.path
        run.write(path, self._overwrite)
        self._overwrite = True  # Later checkpoints may replace the file that this run wrote.
        self._written = _Written(progress.state, run.correction, counts, archive.checksums(path))

    def _prepare(self) -> None:
        assert self.path is not None
        archive.require_writable(self.path, self._overwrite)
        disk.remove_partial_files(self.path)
