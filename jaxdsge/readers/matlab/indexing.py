"""Read and replace parts of matrices, cell arrays and structs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.terms import Term, is_logical, parts_of
from jaxdsge.readers.matlab.values import Cell, CharMatrix, Unknown, Value, as_value, known

ALL = ":"  # as in MATLAB, the index that takes everything is this text


def _is_all(index: Value) -> bool:
    return isinstance(index, str) and index == ALL


def _is_symbolic(index: Value) -> bool:
    """Whether an index depends on the parameters."""
    return isinstance(index, np.ndarray) and values.graph_of(index) is not None


def _is_symbolic_mask(index: Value) -> bool:
    return _is_symbolic(index) and all(map(is_logical, index.flat))


def _positions(index: Value, extent: int) -> np.ndarray:
    """The positions that an index picks, counted from 0, in the shape that MATLAB gives them."""
    if _is_all(index):
        return np.arange(extent)[:, None]
    if values.matrix(index).dtype == bool:
        found = np.flatnonzero(index.ravel("F"))
        if index.size == 1:
            return found.reshape(found.size, found.size)
        return found[None] if len(index) == 1 else found[:, None]
    if _is_symbolic(index):
        raise Unknown("an index that depends on the parameters can only read from a list, as x(i)")
    array = values.concrete(index)
    if not ((array >= 1) & (array < 2**31) & (array == np.floor(array))).all():
        raise Unknown("an index must be a positive whole number")
    return array.astype(int) - 1


def _at_most_two(indices: Sequence[Value]) -> Sequence[Value]:
    if not all(_is_all(index) or values.scalar(index) == 1 for index in indices[2:]):
        raise Unknown("arrays of more than two dimensions are not supported")
    return indices[:2]


def _taken(array: np.ndarray, indices: Sequence[Value]) -> np.ndarray:
    """The part of an array that linear or row-and-column indices pick."""
    indices = _at_most_two(indices)
    try:
        if len(indices) == 2:
            rows, columns = map(_positions, indices, array.shape)
            values.require_room(rows.size * columns.size)
            return array[np.ix_(rows.ravel("F"), columns.ravel("F"))]
        if not indices:
            return array
        if _is_symbolic(indices[0]):
            entries = values.entries_of(values.numbers(array))
            places = values.entries_of(values.numbers(indices[0]))
            found = values.objects((_entry(entries, place) for place in places), indices[0].shape)
        else:
            found = array.ravel("F")[_positions(indices[0], array.size)]
    except IndexError:
        raise Unknown("an index is past the end") from None
    # A vector keeps its direction.
    if array.size != 1 and 1 in array.shape and 1 in found.shape and not _is_all(indices[0]):
        return found.reshape((1, -1) if len(array) == 1 else (-1, 1))
    return found


def part(value: Value, bracket: str, indices: Sequence[Value]) -> list[Value]:
    """Read `value(indices)`, `value{indices}` or `value.name`, as `bracket` is "(", "{" or ".".

    The result is a list, since braces can give several values.
    """
    known(value)
    if bracket == ".":
        name = values.text(indices[0])
        if not isinstance(value, dict) or name not in value:
            raise Unknown(f"the field '{name}' is not known")
        return [value[name]]
    if not isinstance(value, np.ndarray) and any(map(_is_symbolic, indices)):
        raise Unknown("an index that depends on the parameters can only read numbers")
    if bracket == "{":
        if not isinstance(value, Cell):
            raise Unknown("only a cell array takes braces")
        return Cell(_taken(value.items, indices)).flat
    if isinstance(value, CharMatrix) and len(indices) == 2:
        rows = _taken(value.items, indices[:1])
        return (
            part(rows.item(), "(", indices[1:])
            if rows.size == 1
            else [CharMatrix(rows.reshape(-1, 1))]
        )
    if isinstance(value, Cell):
        return [type(value)(_taken(value.items, indices))]
    if isinstance(value, str):
        return ["".join(_taken(values.objects(value, (1, -1)), indices).ravel())]
    if isinstance(value, dict):
        return [_taken(values.objects([value]), indices).item()]
    if len(indices) == 1 and _is_symbolic_mask(indices[0]):
        places = symbolic_find(indices[0])
        return part(value, "(", [places.T if len(value) == 1 else places])
    return [as_value(_taken(values.matrix(value), indices))]


def _entry(entries: list[Any], place: Any) -> Any:
    """The entry at `place`, counted from 1. Where there is none, the code stops, as in MATLAB."""
    if not isinstance(place, Term):
        return entries[_positions(as_value(place), len(entries)).item()]
    graph, places = place.graph, [float(i) for i in range(1, len(entries) + 1)]
    exists = graph.logic("isfinite", graph.take(place, places))
    graph.fail("an index is not that of an entry", graph.logic("logical_not", exists))
    taken = graph.take(place, entries)
    if any(isinstance(entry, Term) and entry.parts for entry in entries):
        real, imaginary = zip(*map(parts_of, entries), strict=True)
        taken.parts = graph.take(place, real), graph.take(place, imaginary)
    return taken


def symbolic_find(mask: np.ndarray, most: int | None = None) -> np.ndarray:
    """MATLAB's `find(mask, most)` as a column, for a mask that depends on the parameters.

    The result's length is fixed at the calibration. Parameters that give another length fail.
    """
    graph, flags = values.graph_of(mask), values.entries_of(values.numbers(mask))
    assert graph is not None
    count = min(max(int(np.nansum(graph.at_calibration(flags))), 1), most or len(flags))
    total, *places = graph.vector("find", flags, count, count + 1)
    graph.fail(
        f"a logical index or find no longer picks {count} value(s), as at the calibration",
        operators.apply("less" if count == most else "not_equal", total, count),
    )
    return values.objects(places)


def with_part(
    value: Value | None, path: Sequence[tuple[str, Sequence[Value]]], new: Value
) -> Value:
    """A copy of `value`, or of nothing, in which the part at the end of the path is `new`."""
    if not path:
        return new
    (bracket, indices), rest = path[0], path[1:]
    if value is not None and isinstance(known(value), np.ndarray) and bracket != "(":
        value = value if value.size else None
    if bracket == ".":
        fields, name = {} if value is None else value, values.text(indices[0])
        if not isinstance(fields, dict):
            raise Unknown("only a struct has fields")
        try:
            inner = with_part(fields.get(name), rest, new)
        except Unknown as reason:
            inner = new if isinstance(new, Unknown) else reason
        return type(fields)(fields | {name: inner})
    if bracket == "{" or isinstance(value, Cell) or isinstance(new, Cell):
        items = value.items if isinstance(value, Cell) else values.objects([], (0, 0))
        if rest:
            new = with_part(part(value, bracket, indices)[0], rest, new)
        if bracket == "(" and _deletes(new):
            return Cell(_without(items, indices))
        block = new.items if bracket == "(" and isinstance(new, Cell) else values.objects([new])
        return Cell(_replaced(items, indices, block, values.objects([values.EMPTY])))
    if rest or isinstance(value, str | dict) or isinstance(new, str | dict):
        raise Unknown("assigning to part of a text, or to an array of structs, is not supported")
    array = values.EMPTY if value is None else values.matrix(value)
    if _deletes(new):
        return as_value(_without(array, indices))
    block = values.objects([new]) if isinstance(new, Unknown) else values.matrix(new)
    if len(indices) == 1 and _is_symbolic_mask(indices[0]) and block.size == 1:
        return operators.where(indices[0].reshape(array.shape, order="F"), block, array)
    return as_value(_replaced(array, indices, block, np.zeros((1, 1), dtype=bool)))


def _deletes(new: Value) -> bool:
    return new is values.EMPTY


def _without(array: np.ndarray, indices: Sequence[Value]) -> np.ndarray:
    """The array after `array(indices) = []`."""
    if len(indices) == 1:
        if not (positions := _positions(indices[0], array.size)).size:
            return array
        kept = np.delete(array.ravel("F"), positions.ravel())
        return kept[:, None] if array.shape[1] == 1 and len(array) > 1 else kept[None]
    axis = 1 if _is_all(indices[0]) else 0
    if not _is_all(indices[1 - axis]):
        raise Unknown("only whole rows or columns can be deleted")
    return np.delete(array, _positions(indices[axis], array.shape[axis]).ravel(), axis)


def _replaced(
    array: np.ndarray, indices: Sequence[Value], block: np.ndarray, filler: np.ndarray
) -> np.ndarray:
    """The array after `array(indices) = block`. If it grows, `filler` fills the new entries."""
    indices, (height, width) = _at_most_two(indices), array.shape
    if len(indices) == 1:
        linear = _positions(indices[0], array.size).ravel("F")
        if (needed := linear.max(initial=-1) + 1) > array.size:
            if min(height, width) > 1:
                raise Unknown("one index cannot make a matrix grow")
            height, width = (needed, 1) if width == 1 and height != 1 else (1, needed)
        rows, columns = linear % max(height, 1), linear // max(height, 1)
    else:
        # On nothing, a colon takes its extent from what is assigned.
        sizes = (block.size,) * 2 if sum(map(_is_all, indices)) == 1 else block.shape
        down, across = map(_positions, indices, array.shape if height or width else sizes)
        values.require_room(down.size * across.size)
        rows, columns = np.tile(down.ravel("F"), across.size), across.ravel("F").repeat(down.size)
        height, width = (
            max(height, down.max(initial=-1) + 1),
            max(width, across.max(initial=-1) + 1),
        )
    if block.size not in (1, rows.size):
        raise Unknown("the two sides of this assignment differ in size")
    values.require_room(height * width)
    kind = np.result_type(array, block) if array.size else block.dtype
    result = np.broadcast_to(filler, (height, width)).astype(kind)
    result[: len(array), : array.shape[1]] = array
    result[rows, columns] = block.ravel("F")
    return result
