"""Functions that reach into the variables or the files: `eval`, `load`, `exist` and the like."""

import posixpath
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.errors import DataError
from jaxdsge.readers.matlab import indexing, operators, values
from jaxdsge.readers.matlab.evaluator import Evaluator
from jaxdsge.readers.matlab.statements import expression
from jaxdsge.readers.matlab.terms import Term
from jaxdsge.readers.matlab.values import Cell, CharMatrix, Stopped, Unknown, Value, as_value, text
from jaxdsge.readers.text import decode

Arguments = list[Value]
_SAVED = "saved as "  # begins the name of a global that stands for a file


def forget(evaluator: Evaluator, source: str, names: list[str] | None = None) -> None:
    """Make unknown the variables `names`, or all: the unreadable `source` may have set them."""
    if not names:
        evaluator.frame.unread = f"{source} (line {evaluator.clause.line})"
    for name in names or list(filter(str.isidentifier, evaluator.frame.variables)):
        evaluator.set(name, Unknown(f"'{name}' may have come from {source}", evaluator.clause.line))


def _eval(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    """MATLAB's `eval`. If the text is unknown, so becomes whatever its literal parts might set."""
    if isinstance(arguments[0], Unknown) and not wanted:
        written = repr(evaluator.clause.parts)
        for word, struct in (("set_param_value", "M_"), ("M_", "M_"), ("options_", "options_")):
            if re.search(rf"'\s*{word}\b", written):
                evaluator.globals[struct] = arguments[0]
        if "=" in written or "load" in written or not re.search(r"'constant', ['\"]", written):
            for name in list(filter(str.isidentifier, evaluator.frame.variables)):
                evaluator.set(name, arguments[0])
            evaluator.frame.unread = (
                evaluator.frame.unread or f"an eval (line {evaluator.clause.line})"
            )
    if wanted:
        return evaluator.outputs(expression(text(arguments[0]), evaluator.clause.line), wanted)
    evaluator.run_text(text(arguments[0]))
    return []


def _evalin(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    with evaluator.inside(
        evaluator.base if text(arguments[0]) == "base" else evaluator.callers[-1]
    ):
        return _eval(evaluator, arguments[1:], wanted)


def _assignin(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    with evaluator.inside(
        evaluator.base if text(arguments[0]) == "base" else evaluator.callers[-1]
    ):
        evaluator.set(text(arguments[1]), evaluator.value_to_store(arguments[2]))
    return []


def _run(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    name = text(arguments[0]).removesuffix(".m")
    if evaluator.files.text(f"{name}.m", evaluator.folders) is None:
        forget(evaluator, f"{name}.m, which is not beside the model")
    return evaluator.call(name, [], 0)


def _addpath(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    evaluator.folders += [folder for folder in map(text, arguments) if not posixpath.isabs(folder)]
    return []


def _save(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    """MATLAB's `save`, into memory only: a later `load` must find these values, not a file's."""
    evaluator.note_skipped()
    if not arguments or not all(isinstance(argument, str) for argument in arguments):
        return []
    name, *names = [word for word in arguments if not word.startswith("-")]
    key = _SAVED + name.removesuffix(".mat")
    names = names or list(filter(str.isidentifier, evaluator.frame.variables))
    saved: Value = {
        n: evaluator.value_to_store(value) for n in names if (value := evaluator.get(n)) is not None
    }
    earlier = evaluator.globals.get(key)
    if "-append" in arguments and isinstance(earlier, dict):
        saved = earlier | saved
    elif {"-append", "-ascii", "-struct", "-regexp"} & set(arguments) or "*" in "".join(names):
        saved = Unknown("is saved here in a way that is not supported")
    evaluator.globals[key] = saved
    return []


def _load(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    name, names = "a file whose name is not known", list[str]()
    try:
        name, *names = [word for word in map(text, arguments) if not word.startswith("-")]
        saved = _saved(evaluator, name)
    except (Unknown, DataError) as problem:
        why = problem.reason if isinstance(problem, Unknown) else f"cannot be read: {problem}"
        shown = name if "." in name or " " in name else f"{name}.mat"
        source = name if " " in name else f"{shown}, which {why.rstrip('.')}"
        if not wanted:
            forget(evaluator, source, [n for n in names if n.isidentifier()])
        raise Unknown(f"it comes from {source}") from None
    if isinstance(saved, dict) and names:
        pattern = "|".join(re.escape(n).replace(r"\*", ".*") for n in names)
        saved = {n: value for n, value in saved.items() if re.fullmatch(pattern, n)}
    if wanted:
        return [saved]
    stem = posixpath.splitext(posixpath.basename(name))[0]
    for variable, value in (saved if isinstance(saved, dict) else {stem: saved}).items():
        evaluator.set(variable, evaluator.value_to_store(value))
    return []


def _saved(evaluator: Evaluator, name: str) -> Value:
    """What `load` finds under this name: variables by their names, or a text file's matrix."""
    from jaxdsge.readers.mat_file import variables_in

    if (in_memory := evaluator.globals.get(_SAVED + name.removesuffix(".mat"))) is not None:
        return values.known(in_memory)
    files, folders = evaluator.files, evaluator.folders
    raw = files.binary(name, folders) or files.binary(f"{name}.mat", folders)
    if raw is None:
        raise Unknown("is not beside the model")
    if posixpath.splitext(name)[1].lower() in ("", ".mat") or raw.startswith(b"MATLAB"):
        return {name: _converted(value) for name, value in variables_in(raw).items()}
    return _table(raw)


def _table(raw: bytes, skipped_rows: int = 0, delimiters: str = "") -> np.ndarray:
    """The matrix in a text file. An empty cell before one of the `delimiters` is refused.

    MATLAB would read a zero there, and dropping the cell would shift the columns after it.
    """
    rows = []
    for number, line in enumerate(decode(raw, DataError).split("\n"), 1):
        line = re.split(r"[%#]", line)[0].rstrip(" \t,;") if number > skipped_rows else ""
        if delimiters and re.search(f"(^|[{delimiters}]) *[{delimiters}]", line):
            raise DataError(f"its line {number} has an empty cell. Write a number or NaN there.")
        rows.append(re.sub(r"[,;]", " ", line).split())
    try:
        return np.array([list(map(float, row)) for row in rows if row], ndmin=2)
    except ValueError:
        raise DataError("it is not a table of numbers.") from None


def _reading_table(first_offset: int) -> Callable:
    """Make `csvread` or `dlmread`, whose rows and columns to skip begin at this argument."""

    def read(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
        name = text(arguments[0])
        if (raw := evaluator.files.binary(name, evaluator.folders)) is None:
            raise Unknown(f"it comes from {name}, which is not beside the model")
        row, column = [*map(values.integer, arguments[first_offset:]), 0, 0][:2]
        tabs = any(isinstance(given, str) and given in ("\t", r"\t") for given in arguments[1:2])
        try:
            return [_table(raw, row, "\t" if tabs else ",;")[:, column:]]
        except DataError as problem:
            raise Unknown(f"{name} cannot be read: {str(problem).rstrip('.')}") from None

    return read


def _converted(saved: Any) -> Value:
    """A MATLAB value from one that `scipy.io.loadmat` gives."""
    if isinstance(saved, np.ndarray) and saved.ndim <= 2:
        if saved.dtype.names and saved.size == 1:
            return {name: _converted(saved[name].item()) for name in saved.dtype.names}
        if saved.dtype.kind == "U":
            rows = saved.ravel().tolist()
            return CharMatrix(values.objects(rows)) if len(rows) > 1 else "".join(rows)
        if saved.dtype.kind == "O" and saved.ndim == 2:
            return Cell(values.objects(map(_converted, saved.ravel("F")), saved.shape))
        if saved.dtype.kind in "biufc":
            return as_value(saved)
    return Unknown("a saved value of this kind is not supported")


def _exist(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    name, kind = text(arguments[0]), text(arguments[1]) if arguments[1:] else ""
    if kind in ("", "var") and (value := evaluator.get(name)) is not None:
        return [as_value(values.known(value) is not None)]
    if kind in ("", "file") and (evaluator.files.has(name) or evaluator.files.has(f"{name}.m")):
        return [as_value(2)]
    is_absent = kind == "var" and evaluator.frame.unread is None
    if is_absent or name == "OCTAVE_VERSION" or re.search(r"\.(mat|txt|csv|xlsx?)$", name):
        return [as_value(0)]
    raise Unknown(f"whether '{name}' exists is not known")


def _error(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    message = next((a for a in arguments if isinstance(a, str) and " " in a), "an error")
    message = " ".join(message.replace("\\n", " ").split())[:200].rstrip(".")
    raise Stopped(f"line {evaluator.clause.line}: the code stops with '{message}'")


def _assert(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    if any(not isinstance(argument, str) for argument in arguments[1:2]):
        raise Unknown("assert with an expected value is not supported")
    holds = operators.truth(arguments[0])
    reason = f"line {evaluator.clause.line}: an assertion fails"
    if isinstance(holds, Term):
        evaluator.graph.fail(reason, evaluator.graph.logic("logical_not", holds))
    elif not holds:
        raise Stopped(reason)
    return []


def _size(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    shape = values.shape_of(arguments[0])
    if arguments[1:]:
        return [as_value((*shape, 1)[min(values.integer(arguments[1]), 3) - 1])]
    return [as_value(n) for n in (*shape, *[1] * wanted)] if wanted > 1 else [as_value(shape)]


def _arrayfun(evaluator: Evaluator, arguments: Arguments, wanted: int) -> Arguments:
    """MATLAB's `arrayfun` and `cellfun`. The value of a first option is taken as UniformOutput."""
    function, *inputs = arguments
    option = next((i for i, given in enumerate(inputs) if isinstance(given, str)), len(inputs))
    uniform = option == len(inputs) or operators.truth(inputs[option + 1])
    shape, call = values.shape_of(inputs[0]), evaluator.function(function).call
    results = []
    for place in map(as_value, range(1, shape[0] * shape[1] + 1)):
        evaluator.count_step()
        entries = (
            indexing.part(v, "{" if isinstance(v, Cell) else "(", [place])[0]
            for v in inputs[:option]
        )
        results.append(call(list(entries), 1)[0])
    if not uniform:
        return [Cell(values.objects(results, shape))]
    return [as_value(values.objects((values.matrix(r).item() for r in results), shape))]


def _constant(value: Any) -> Callable:
    return lambda *_: [as_value(value)]


FUNCTIONS: dict[str, Callable[[Evaluator, Arguments, int], Arguments]] = {
    "eval": _eval,
    "evalin": _evalin,
    "assignin": _assignin,
    "feval": lambda evaluator, given, wanted: evaluator.function(given[0]).call(given[1:], wanted),
    "str2func": lambda evaluator, given, _: [evaluator.function(given[0])],
    "deal": lambda _, given, wanted: given * (wanted if len(given) == 1 else 1),
    "arrayfun": _arrayfun,
    "cellfun": _arrayfun,
    "size": _size,
    "run": _run,
    "addpath": _addpath,
    "genpath": lambda _, given, wanted: given,
    "save": _save,
    "load": _load,
    "csvread": _reading_table(1),
    "dlmread": _reading_table(2),
    "exist": _exist,
    "error": _error,
    "assert": _assert,
    # Where code asks, this is a recent MATLAB with every toolbox.
    **dict.fromkeys(("isoctave", "matlab_ver_less_than"), _constant(False)),
    **dict.fromkeys(("user_has_matlab_license", "license"), _constant(True)),
}
