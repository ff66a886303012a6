"""Functions of texts, cell arrays and structs: what the loops over Dynare's names need."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.values import (
    Cell,
    CharMatrix,
    PartialStruct,
    Unknown,
    Value,
    text,
    texts,
)

_CONVERSION = re.compile(r"(%%|%[-+ 0#]*\d{0,2}(?:\.\d{1,2})?[a-zA-Z])")


def _on_each_text(function: Callable[..., str]) -> Callable[..., Value]:
    def on_either(value: Value, *others: Value) -> Value:
        changed = [function(word, *map(text, others)) for word in texts(value)]
        values.require_room(sum(map(len, changed)))
        if isinstance(value, Cell):
            return type(value)(values.objects(changed, value.items.shape))
        return changed[0]

    return on_either


def _sprintf(template: Value, *arguments: Value) -> str:
    """MATLAB's `sprintf`, which repeats the template until the arguments' entries are used up."""
    pending = [
        entry
        for value in arguments
        for entry in (
            [value] if isinstance(value, str) else values.entries_of(values.concrete(value))
        )
    ][::-1]
    pieces = _CONVERSION.split(text(template).replace("\\n", "\n").replace("\\t", "\t"))
    written, had_arguments = [], bool(pending)
    while True:
        for i, piece in enumerate(pieces):
            if i % 2 == 0 or piece == "%%":
                written.append("%" if i % 2 else piece)
            elif pending:
                written.append(_converted(piece, pending.pop()))
            elif had_arguments:
                break
        values.require_room(sum(map(len, written[-len(pieces) :])) * len(written) / len(pieces))
        if not pending or all(piece == "%%" for piece in pieces[1::2]):
            return "".join(written)


def _converted(conversion: str, entry: Any) -> str:
    if isinstance(entry, str):
        return (conversion[:-1] + "s") % entry
    if not math.isfinite(entry):
        return "NaN" if math.isnan(entry) else "-Inf"[entry > 0 :]
    if conversion[-1] in "dius":
        whole = entry.is_integer()
        return (conversion[:-1] + ("d" if whole else "e")) % entry
    return conversion % entry


def _num2str(value: Value, form: Value = None) -> str:
    if isinstance(value, str):
        return value
    number = values.scalar(value)
    if isinstance(form, str):
        return _sprintf(form, value).strip()
    if form is None and (number.is_integer() or not math.isfinite(number)):
        return _converted("%d", number)
    digits = max(math.floor(math.log10(abs(number) or 1)), 0) + 5
    return f"{number:.{min(digits if form is None else values.integer(form), 17)}g}"


def _int2str(value: Value) -> str:
    """Halves are rounded away from zero."""
    number = values.scalar(value)
    return str(int(number + math.copysign(0.5, number)))


def _char(*parts: Value) -> Value:
    if isinstance(parts[0], np.ndarray):
        return "".join(chr(int(code)) for code in values.concrete(parts[0]).flat)
    words = [word for part in parts for word in texts(part)]
    return words[0] if len(words) == 1 else CharMatrix(values.objects(words))


def _strcat(*parts: Value) -> Value:
    cells = [part for part in parts if isinstance(part, Cell)]
    columns = [
        p.items if isinstance(p, Cell) else values.objects([text(p).rstrip()]) for p in parts
    ]
    joined = np.sum(np.broadcast_arrays(*columns), axis=0)
    values.require_room(sum(map(len, joined.flat)))
    return Cell(joined) if cells else joined.item()


def _compare(fold: Callable[[str], str]) -> Callable[[Value, Value], Value]:
    def equal(a: Value, b: Value) -> bool:
        return isinstance(a, str) and isinstance(b, str) and fold(a) == fold(b)

    def function(*pair: Value) -> Value:
        sides = (v.items if isinstance(v, Cell) else values.objects([v]) for v in pair)
        return np.frompyfunc(equal, 2, 1)(*sides).astype(bool)

    return function


def _strmatch(word: Value, among: Value, exact: Value = None) -> np.ndarray:
    (wanted,) = texts(word)
    found = [
        name.startswith(wanted) if exact is None else name.rstrip() == wanted.rstrip()
        for name in texts(among)
    ]
    return np.flatnonzero(found)[:, None] + 1


def _ismember(value: Value, among: Value) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(value, np.ndarray):
        wanted, listed = (values.entries_of(values.concrete(v)) for v in (value, among))
    else:
        wanted, listed = texts(value), texts(among)
    places = {entry: i for i, entry in reversed(list(enumerate(listed, 1)))}
    shape = (1, 1) if isinstance(value, str) else values.shape_of(value)
    found = np.reshape([places.get(entry, 0) for entry in wanted], shape, order="F")
    return found > 0, found


def _isequal(a: Value, b: Value) -> Value:
    if values.shape_of(a) != values.shape_of(b):
        return False
    return 0 in values.shape_of(a) or operators.truth(operators.binary("==", a, b))


def _struct(*pairs: Value) -> dict[str, Value]:
    if any(isinstance(value, Cell) and value.items.size != 1 for value in pairs):
        raise Unknown("arrays of structs are not supported")
    given = (value.flat[0] if isinstance(value, Cell) else value for value in pairs[1::2])
    return dict(zip(map(text, pairs[::2]), given, strict=True))


def _isfield(struct: Value, name: Value) -> bool:
    if isinstance(struct, PartialStruct) and text(name) not in struct:
        raise Unknown(f"whether Dynare has a field '{name}' is not known")
    return isinstance(struct, dict) and text(name) in struct


def _fieldnames(struct: Value) -> Cell:
    if type(struct) is not dict:
        raise Unknown("the fields of this value are not known")
    return Cell(values.objects(struct))


def _cell2struct(cell: Cell, names: Value, dimension: Value = None) -> dict[str, Value]:
    return dict(zip(texts(names), cell.flat, strict=True))


def _num2cell(value: Value) -> Cell:
    entries = map(values.as_value, values.entries_of(values.matrix(value)))
    return Cell(values.objects(entries, value.shape))


def _str2double(value: Value) -> float:
    try:
        return float(text(value))
    except ValueError:
        return math.nan


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "deblank": _on_each_text(str.rstrip),
    "strtrim": _on_each_text(str.strip),
    "lower": _on_each_text(str.lower),
    "upper": _on_each_text(str.upper),
    "strrep": _on_each_text(str.replace),
    "sprintf": _sprintf,
    "num2str": _num2str,
    "int2str": _int2str,
    "str2double": _str2double,
    "char": _char,
    "strvcat": _char,
    "cellstr": lambda value: Cell(values.objects(word.rstrip() for word in texts(value))),
    "strcat": _strcat,
    "fullfile": lambda *parts: "/".join(map(text, parts)),
    "filesep": lambda: "/",
    "pwd": lambda: ".",
    "strcmp": _compare(str),
    "strcmpi": _compare(str.lower),
    "strncmp": lambda a, b, n: _compare(lambda word: word[: values.integer(n)])(a, b),
    "strmatch": _strmatch,
    "strfind": lambda whole, word: np.array(
        [[m.start() + 1 for m in re.finditer(f"(?={re.escape(text(word))})", text(whole))]]
    ),
    "ismember": _ismember,
    "isequal": _isequal,
    "ischar": lambda value: isinstance(value, str),
    "iscell": lambda value: isinstance(value, Cell),
    "isstruct": lambda value: isinstance(value, dict),
    "isnumeric": lambda value: isinstance(value, np.ndarray) and value.dtype != bool,
    "struct": _struct,
    "isfield": _isfield,
    "fieldnames": _fieldnames,
    "getfield": lambda struct, name: struct[text(name)],
    "setfield": lambda struct, name, value: type(struct)(struct | {text(name): value}),
    "cell2struct": _cell2struct,
    "struct2cell": lambda struct: Cell(values.objects(struct[n] for n in _fieldnames(struct).flat)),
    "num2cell": _num2cell,
    "cell2mat": lambda cell: operators.concatenate(
        [operators.concatenate(list(row), 1) for row in cell.items], 0
    ),
}
