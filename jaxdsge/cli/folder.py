"""The folder in which a command keeps its results."""

from __future__ import annotations

import contextlib
import os
import shlex
import subprocess
import sys
from pathlib import Path

import jaxdsge as jd
from jaxdsge.backend.system import disk

# The locks of the command that is running. `main` releases them as it ends.
held_locks = contextlib.ExitStack()


class Folder:
    """A command's folder. Its report.txt begins with `settings`, down to the first empty line."""

    def __init__(self, path: Path, settings: str):
        from jaxdsge.posterior.storage import archive

        self.path, self.settings = path, settings
        self.run, self.report = path / archive.IN_FOLDER, path / "report.txt"

    @classmethod
    def new(cls, path: Path | None, stem: str, settings: str) -> Folder:
        """Make and lock the folder `path` or, without one, the first unused name from `stem`.

        It is made before any work, so that a bad path costs no time. Old results are never
        replaced.
        """
        from jaxdsge.backend.system import processes

        def make() -> bytes:
            folder = cls(path or disk.unused_path(stem), settings)
            folder.path.mkdir(parents=True, exist_ok=True)
            advice = "Choose another with --output."
            disk.remove_partial_files(folder.run)
            found, lock = set(folder.path.iterdir()), disk.lock_of(folder.run)
            # A command that was killed before its first checkpoint left these, and no results.
            if found and not (lock in found and found <= {lock, folder.report}):
                resumable = f" To go on with its run: {folder._command}" * folder.run.exists()
                raise jd.Error(f"The folder '{folder.path}' is not empty. {advice}{resumable}")
            if not os.access(folder.path, os.W_OK):
                raise jd.Error(f"The folder '{folder.path}' cannot be written to. {advice}")
            held_locks.enter_context(disk.locked(folder.run))
            folder.record(settings)
            return os.fsencode(folder.path)

        return cls(Path(os.fsdecode(processes.from_writer(make) or b"")), settings)

    @classmethod
    def existing(cls, path: Path) -> Folder:
        """Lock a folder that holds a run, and read its settings."""
        from jaxdsge.backend.system import processes
        from jaxdsge.posterior.storage import archive

        def read() -> bytes:
            folder = cls(path, "")
            if not folder.run.is_file():
                raise jd.Error(f"'{path}' is no folder with a {archive.IN_FOLDER} from estimate.")
            if not os.access(path, os.W_OK):
                raise jd.Error(f"The folder '{path}' cannot be written to. Resume a copy of it.")
            held_locks.enter_context(disk.locked(folder.run))
            return folder.report.read_bytes() if folder.report.exists() else b""

        report = (processes.from_writer(read) or b"").decode(errors="replace").replace("\r", "")
        return cls(path, report.split("\n\n")[0].strip())

    def record(self, settings: str) -> None:
        """Start report.txt with these settings.

        A full disk is ignored here: it must not stop the work, whose results can still be printed.
        """
        from jaxdsge.backend.system import processes

        self.settings = settings
        if processes.is_writer():
            with contextlib.suppress(OSError), disk.atomically(self.report, True) as file:
                file.write(f"{settings}\n".encode())

    def abandon(self, remove: bool) -> None:
        """After a failure, clear the folder and with `remove` delete it, unless it holds a run."""
        from jaxdsge.backend.system import processes

        if processes.is_writer() and not self.run.exists():
            self.report.unlink(missing_ok=True)
            held_locks.close()
            with contextlib.suppress(OSError):
                if remove:
                    self.path.rmdir()

    def how_to_resume(self) -> str:
        """What to print after Ctrl-C."""
        return f"interrupted. To go on: {self._command}" if self.run.exists() else "interrupted"

    def how_to_finish(self) -> str:
        """The advice for when the files could not be written."""
        if self.run.exists():
            return f"Make room, and write the files with: {self._command}"
        return "No run was saved there. Make room, and give the command again."

    @property
    def _command(self) -> str:
        quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
        return quoted(["jaxdsge", "resume", str(self.path)])
