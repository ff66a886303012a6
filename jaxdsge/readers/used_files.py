"""Cut the files that reading a model touched down to what it uses, since saved runs are shared.

Nothing tracks where a value came from. A part is left out if the model reads the same without it,
which also proves that what is kept is enough.
"""

import base64
import collections
import contextlib
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.io

from jaxdsge.errors import DataError
from jaxdsge.readers.mat_file import variables_in
from jaxdsge.readers.matlab.statements import assigned_in, clauses

Files = dict[str, str]
# A file's name, and then a variable and its fields, or the range of a statement's lines.
Part = tuple[Any, ...]

_MAT_HEADER = b"MATLAB 5.0 MAT-file".ljust(116)  # SciPy's own holds the time and the platform.


def used_files(
    text: str, files: Files, binary: Collection[str], suffices: Callable[[Files], bool]
) -> Files:
    """`files`, without the files, saved variables and statements that the model does not need.

    `text` is the model file's own, `binary` names the files that are held in base 64, and
    `suffices` says whether a set of files gives the same model.
    """
    words = collections.Counter(
        re.findall(r"\w+", " ".join([text, *(files[n] for n in files if n not in binary)]))
    )
    saved = {}
    for name in binary:
        with contextlib.suppress(DataError):
            saved[name] = _fields(variables_in(base64.b64decode(files[name])))
    left_out: set[Part] = set()

    def without(parts: Collection[Part]) -> Files:
        kept = {name: content for name, content in files.items() if (name,) not in parts}
        for name in kept.keys() & {part[0] for part in parts}:
            if name in saved:
                kept[name] = _mat_file(_pruned(saved[name], (name,), parts))
            elif name in binary:
                kept[name] = base64.b64encode(b"0").decode()
            else:
                kept[name] = _blanked(kept[name], [part[1] for part in parts if part[0] == name])
        return kept

    def inside(part: Part) -> list[Part]:
        """The smaller parts to try, if `part` cannot be left out whole."""
        name, *path = part
        if name not in saved:
            # A file may have to be there, whatever it holds: without it, any variable is in doubt.
            whole = range(files[name].count("\n") + 1)
            if path == [whole] and name.endswith(".m"):
                return [
                    (name, lines) for lines in _unmentioned(files[name], words) if lines != whole
                ]
            return [] if path else [(name, whole)]
        value = saved[name]
        for field in path:
            value = value[field]
        return [(*part, field) for field in value] if isinstance(value, dict) else []

    def leave_out(parts: list[Part]) -> None:
        """Leave out all these parts if possible, and otherwise as much as possible of each half."""
        if not parts or suffices(without({*left_out, *parts})):
            left_out.update(parts)
        elif len(parts) > 1:
            leave_out(parts[: len(parts) // 2])
            leave_out(parts[len(parts) // 2 :])
        else:
            # What no code mentions can nearly always go at once, and the rest seldom can.
            within = inside(parts[0])
            leave_out([part for part in within if part[-1] not in words])
            for part in within:
                if part[-1] in words:
                    leave_out([part])

    for name in files:
        leave_out([(name,)])
    return without(left_out)


def _fields(value: Any) -> Any:
    """A value from `scipy.io.loadmat`, with its structs turned into dictionaries."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {name: value[name].item() for name in value.dtype.names}
    return {n: _fields(field) for n, field in value.items()} if isinstance(value, dict) else value


def _pruned(value: Any, path: Part, left_out: Collection[Part]) -> Any:
    """A saved value without the fields in `left_out`, or those that `load` cannot read here."""
    if not isinstance(value, dict):
        return value
    return {
        name: _pruned(field, (*path, name), left_out)
        for name, field in value.items()
        if (*path, name) not in left_out and (isinstance(field, dict) or _is_plain(field))
    }


def _is_plain(value: Any) -> bool:
    if type(value) is not np.ndarray:
        return False
    if value.dtype.names:
        return all(_is_plain(value[name]) for name in value.dtype.names)
    return value.dtype != object or all(map(_is_plain, value.flat))


def _mat_file(variables: Mapping[str, Any]) -> str:
    scipy.io.savemat(file := io.BytesIO(), variables, long_field_names=True)
    return base64.b64encode(_MAT_HEADER + file.getvalue()[len(_MAT_HEADER) :]).decode()


def _unmentioned(code: str, words: Mapping[str, int]) -> Iterator[range]:
    """The lines, from 0, that only assign to names which appear nowhere else."""
    count = code.count("\n") + 1
    by_line = itertools.groupby(clauses(code, range(count)), lambda clause: clause.line)
    starts = [(line, list(statements)) for line, statements in by_line]
    for (line, statements), (following, _) in itertools.pairwise([*starts, (count, [])]):
        names = set().union(*map(assigned_in, statements))
        if all(s.kind == "assign" for s in statements) and all(words[n] == 1 for n in names):
            yield range(line, following)


def _blanked(code: str, ranges: list[range]) -> str:
    """`code` with these lines emptied, so that the others keep their numbers for messages.

    The result is never empty, since an empty text stands for a file whose content was not read.
    """
    blank = set().union(*ranges)
    return "\n".join("" if i in blank else line for i, line in enumerate(code.split("\n"))) or "\n"
