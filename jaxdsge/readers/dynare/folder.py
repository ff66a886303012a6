"""The files beside a model file. Whatever is read is kept, so that it can be read again."""

import base64
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxdsge.errors import ModelError
from jaxdsge.readers import limits
from jaxdsge.readers.text import decode, read_bytes


class Folder:
    """A model's folder, with the contents of every file that was read from it in `kept`.

    Without a path, as for a saved run, it holds only the files in `kept`, and never touches the
    disk.
    """

    def __init__(self, path: Path | None, kept: Mapping[str, str] | None = None):
        self._path, self.kept = path, dict(kept or {})
        self.in_base64: set[str] = set()

    def __str__(self) -> str:
        return "the saved model" if self._path is None else f"'{self._path}'"

    def find(self, name: str, also_in: Sequence[str] = ()) -> Path | None:
        if self._path is None:
            return None
        candidates = (self._path / subfolder / name for subfolder in ("", *also_in))
        # Unlike Path.is_file, this is simply false for a name that no file can have.
        return next(filter(os.path.isfile, candidates), None)

    def locate(self, name: str, suffixes: Sequence[str]) -> str:
        """The path of a file whose suffix may be left out, whether or not it is there."""
        found = filter(None, (self.find(name + suffix) for suffix in ("", *suffixes)))
        return str(next(found, Path(self._path or "", name)))

    def has(self, name: str) -> bool:
        """Whether the file exists. If so, its presence is kept, but not its contents."""
        if self.find(name):
            self.kept.setdefault(name, "")
        return name in self.kept

    def text(self, name: str, also_in: Sequence[str]) -> str | None:
        if not self.kept.get(name) and (path := self.find(name, also_in)):
            self.kept[name] = decode(read_bytes(path, limits.MODEL_FILE, ModelError), ModelError)
        return self.kept.get(name)

    def binary(self, name: str, also_in: Sequence[str] = ()) -> bytes | None:
        if path := self.find(name, also_in):
            raw = read_bytes(path, limits.DATA_FILE, ModelError)
            self.kept[name] = base64.b64encode(raw).decode()
            self.in_base64.add(name)
        return base64.b64decode(self.kept[name]) if name in self.kept else None
