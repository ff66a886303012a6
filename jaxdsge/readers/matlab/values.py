"""MATLAB's values. None is ever changed in place, so a copy of the variables' table is a snapshot.

A matrix is a two-dimensional array, a struct is a dict, and a row of characters is a str. An array
of objects holds, among its numbers, some that are `Term`s or are `Unknown`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdsge.readers import limits
from jaxdsge.readers.matlab.terms import Graph, Term

Value = Any
EMPTY = np.zeros((0, 0))


class Unknown(Exception):
    """Stands for a value that only real MATLAB could compute, and is raised when that is used."""

    def __init__(self, reason: str, line: int | None = None):
        self.reason, self.line = reason, line

    def __str__(self) -> str:
        return self.reason if self.line is None else f"line {self.line}: {self.reason}"

    def on(self, line: int) -> "Unknown":
        """This reason with a line number, unless it has one already."""
        return (
            self
            if self.line is not None or self.reason.startswith("line ")
            else Unknown(self.reason, line)
        )


class Stopped(Exception):
    """The code called `error`."""


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell array, whose `items` are a two-dimensional array of objects."""

    items: np.ndarray

    @property
    def flat(self) -> list[Value]:
        return list(self.items.ravel("F"))


class CharMatrix(Cell):
    """A column of texts, which reads as a cell array and, as in Dynare 4, as a character matrix."""


class PartialStruct(dict):
    """One of Dynare's structs: it has more fields there than are known here."""


@dataclass(frozen=True, eq=False)
class Handle:
    call: Callable[[list[Value], int], list[Value]]  # from the arguments and the number of outputs


def objects(entries: Iterable[Any], shape: tuple[int, ...] = (-1, 1)) -> np.ndarray:
    """An array of the entries, by columns, whatever they are."""
    return np.fromiter(entries, dtype=object).reshape(shape, order="F")


def known(value: Value) -> Value:
    """`value` itself, unless it is an `Unknown`: that is raised."""
    if isinstance(value, Unknown):
        raise value.with_traceback(None)
    return value


def as_value(value: Any) -> Value:
    """Convert what Python or NumPy computed to a MATLAB value of the plainest type.

    Numbers become two-dimensional arrays, which are real if they can be, and hold objects only if
    some entry is a term or is unknown.
    """
    if isinstance(value, str | Cell | dict | Handle | Unknown):
        return value
    array = objects([value]) if isinstance(value, Term) else np.atleast_2d(value)
    if array.dtype == object:
        entries = array.ravel().tolist()
        if any(isinstance(entry, Term | Unknown) for entry in entries):
            return entries[0] if array.size == 1 and isinstance(entries[0], Unknown) else array
        array = np.array(entries).reshape(array.shape)
    if array.dtype.kind == "c":
        return array if array.imag.any() else array.real
    return array if array.dtype.kind in "bf" else array.astype(float)


def matrix(value: Value) -> np.ndarray:
    """The value as an array whose entries can be moved about. Some of them may be unknown."""
    if isinstance(known(value), str):
        return np.array([list(map(ord, value))], dtype=float) if value else EMPTY
    if not isinstance(value, np.ndarray):
        raise Unknown("a number or a matrix is needed here")
    return value


def numbers(value: Value) -> np.ndarray:
    """The value as an array for arithmetic: no entry is unknown, and true is 1."""
    array = matrix(value)
    if array.dtype == object:
        for entry in array.flat:
            known(entry)
    return array.astype(float) if array.dtype == bool else array


def concrete(value: Value) -> np.ndarray:
    """The value as an array of plain numbers, none of which depends on the parameters."""
    array = numbers(value)
    if array.dtype == object:
        raise Unknown("a value that depends on the parameters is not supported")
    return array


def scalar(value: Value) -> float:
    array = concrete(value)
    if array.size != 1 or array.dtype.kind == "c":
        raise Unknown("one real number is needed here")
    return float(array.item())


def integer(value: Value) -> int:
    if not (number := scalar(value)).is_integer():
        raise Unknown(f"a whole number is needed here, not {number:g}")
    return int(number)


def text(value: Value) -> str:
    if isinstance(value, CharMatrix) and value.items.size == 1:
        return value.flat[0]
    if not isinstance(known(value), str):
        raise Unknown("a text is needed here")
    return value


def texts(value: Value) -> list[str]:
    return list(map(text, value.flat)) if isinstance(value, Cell) else [text(value)]


def entries_of(array: np.ndarray) -> list[Any]:
    """The entries in MATLAB's order, column by column."""
    return array.ravel("F").tolist()


def shape_of(value: Value) -> tuple[int, ...]:
    if isinstance(value, dict | Handle):
        return 1, 1
    return value.items.shape if isinstance(value, Cell) else matrix(value).shape


def graph_of(*arrays: np.ndarray) -> Graph | None:
    """The graph of the terms in these arrays, or None if they hold no term."""
    entries = (entry for array in arrays if array.dtype == object for entry in array.flat)
    return next((entry.graph for entry in entries if isinstance(entry, Term)), None)


def require_room(count: float) -> None:
    """Raise `Unknown` if an array of `count` entries would pass the limit."""
    if count > limits.CELLS.most:
        raise Unknown(f"this passes the limit of {limits.CELLS.most:,} {limits.CELLS.of}")
