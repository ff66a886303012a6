"""MATLAB's operators, on matrices of numbers and of terms alike."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdsge.readers import limits
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.terms import Term, parts_of
from jaxdsge.readers.matlab.values import Cell, CharMatrix, Unknown, Value, as_value, numbers

_ORDERINGS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_ELEMENTWISE = _ORDERINGS | {
    "+": "add", "-": "subtract", ".*": "multiply", "./": "divide", ".^": "power", "==": "equal",
    "~=": "not_equal", "!=": "not_equal", "&": "logical_and", "|": "logical_or",
}  # fmt: skip
_ON_NUMBERS = {sign: getattr(np, name) for sign, name in _ELEMENTWISE.items()}
_ON_NUMBERS |= {sign: _ON_NUMBERS[f".{sign}"] for sign in "*/^"}
_MAY_BE_COMPLEX = {"sqrt", "log", "log2", "log10", "power", "arcsin", "arccos", "arccosh"}


def elementwise(operation: str, *operands: Value) -> np.ndarray:
    """Apply the NumPy or scipy.special function named `operation`, with broadcasting.

    As in MATLAB, a concrete result may be complex. Operations on terms are recorded.
    """
    arrays = list(map(numbers, operands))
    if any(array.size != 1 for array in arrays):
        values.require_room(math.prod(np.broadcast_shapes(*(array.shape for array in arrays))))
    if any(array.dtype == object for array in arrays):
        spread = np.broadcast_arrays(*arrays)
        rows = zip(*map(values.entries_of, spread), strict=True)
        return as_value(values.objects((apply(operation, *row) for row in rows), spread[0].shape))
    function = getattr(np, operation, None)
    if function is None:
        from scipy import special

        function = getattr(special, operation)
    if operation in _ORDERINGS.values():
        arrays = [array.real for array in arrays]
    result = function(*arrays)
    if operation in _MAY_BE_COMPLEX and np.isnan(result).any():
        widened = function(arrays[0].astype(complex), *arrays[1:])
        result = np.where(np.isnan(result) & np.isfinite(widened), widened, result)
    return as_value(result)


def apply(operation: str, *entries: Any) -> Any:
    """As `elementwise`, on single entries: numbers or terms."""
    term = next((entry for entry in entries if isinstance(entry, Term)), None)
    if term is None:
        return elementwise(operation, *(np.array([[entry]]) for entry in entries)).item()
    if operation in ("real", "imag"):
        return parts_of(term)[operation == "imag"]
    if operation == "abs" and term.parts:
        return apply("hypot", *term.parts)
    if operation in _ORDERINGS.values():
        entries = tuple(parts_of(entry)[0] for entry in entries)
    return term.graph.record(operation, entries)


def fold(operation: str, entries: Sequence[Any], empty: Any) -> Any:
    """Reduce the entries by a binary operation. With none, the result is `empty`."""
    return functools.reduce(functools.partial(apply, operation), entries) if entries else empty


def where(condition: Value, first: Value, second: Value) -> np.ndarray:
    arrays = np.broadcast_arrays(*map(values.matrix, (condition, first, second)))
    if (graph := values.graph_of(*arrays)) is None:
        return as_value(np.where(*arrays))
    rows = zip(*map(values.entries_of, arrays), strict=True)
    return as_value(values.objects((graph.choose(*row) for row in rows), arrays[0].shape))


def truth(value: Value) -> bool | Term:
    """Whether `if` would take this value as true."""
    array = numbers(value)
    if array.dtype != object:
        if np.isnan(array).any():
            raise Unknown("NaN is neither true nor false")
        return bool(array.size and array.all())
    flags = values.entries_of(array)
    flags = [f if isinstance(f, Term) and f.logical else apply("not_equal", f, 0.0) for f in flags]
    return fold("logical_and", flags, False)


def unary(sign: str, value: Value) -> Value:
    """Apply a sign, a negation or a transpose."""
    if sign in ("'", ".'"):
        if isinstance(value, Cell):
            return Cell(value.items.T)
        if isinstance(value, str):
            return CharMatrix(values.objects(value))
        array = values.matrix(value).T
        return array.conj() if sign == "'" and array.dtype.kind == "c" else array
    if sign == "+":
        return numbers(value)
    return elementwise("negative" if sign == "-" else "logical_not", value)


def binary(sign: str, left: Value, right: Value) -> np.ndarray:
    """Apply the binary operator `sign`. As in MATLAB, *, /, ^ and left division act on matrices."""
    # An author's own solver spends nearly all its steps on two plain numbers.
    if sign in _ON_NUMBERS and _is_number(left) and _is_number(right):
        result = _ON_NUMBERS[sign](left, right)
        if not math.isnan(result.item()):
            return result
    if sign in _ELEMENTWISE:
        return elementwise(_ELEMENTWISE[sign], left, right)
    a, b = numbers(left), numbers(right)
    if sign == ".\\" or (sign == "\\" and a.size == 1):
        return elementwise("divide", b, a)
    if sign == "*":
        return elementwise("multiply", a, b) if 1 in (a.size, b.size) else product(a, b)
    if sign == "/":
        return elementwise("divide", a, b) if b.size == 1 else solve(b.T, a.T).T
    if sign == "\\":
        return solve(a, b)
    return elementwise("power", a, b) if a.size == b.size == 1 else _matrix_power(a, b)


def _is_number(value: Value) -> bool:
    return type(value) is np.ndarray and value.size == 1 and value.dtype.kind == "f"


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix product. With terms, products with a concrete zero are left out."""
    if a.shape[1] != b.shape[0]:
        raise Unknown("the sizes of the two matrices do not fit")
    values.require_room(max(len(a) * b.shape[1], a.size * b.shape[1] / 200))
    if values.graph_of(a, b) is None:
        return as_value(a @ b)

    def inner(row: list, column: list) -> Any:
        pairs = (pair for pair in zip(row, column, strict=True) if 0 not in pair)
        return fold("add", [apply("multiply", *pair) for pair in pairs], 0.0)

    entries = (inner(row, column) for column in b.T.tolist() for row in a.tolist())
    return as_value(values.objects(entries, (len(a), b.shape[1])))


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The x of a x = b, by least squares if `a` is tall. An underdetermined system is refused."""
    if len(a) != len(b):
        raise Unknown("the sizes of the two matrices do not fit")
    graph, square = values.graph_of(a, b), len(a) == a.shape[1]
    if graph is None:
        if square:
            return as_value(np.linalg.solve(a, b))
        if not np.isfinite(a).all():
            raise Unknown("this matrix is not finite")
        solution, _, rank, _ = np.linalg.lstsq(a, b)
        if rank < a.shape[1]:
            raise Unknown("this system has many solutions")
        return as_value(solution)
    if len(a) < a.shape[1]:
        raise Unknown("this system has many solutions")
    if not square:
        return solve(product(a.T, a), product(a.T, b))
    entries = graph.vector("solve", [*a.ravel().tolist(), *b.ravel().tolist()], len(a), b.size)
    return values.objects(entries, b.shape[::-1]).T


def _matrix_power(a: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    count, result = values.integer(exponent), np.eye(len(a))
    a = solve(a, result) if count < 0 else a
    for bit in f"{abs(count):b}":
        result = product(result, result)
        result = product(result, a) if bit == "1" else result
    return result


def count_of_range(first: float, step: float, last: float) -> float:
    """The length of first:step:last. Its end may pass `last` by rounding, as in 0:0.1:0.3."""
    if step == 0 or (span := (last - first) / step) < 0:
        return 0
    if not math.isfinite(span):
        return math.inf
    slack = 4.5e-16 * max(abs(first), abs(last)) / abs(step)
    return math.floor(span + min(slack, 0.4)) + 1


def colon(start: Value, stride: Value, end: Value, line: int) -> np.ndarray:
    """The row start:stride:end. Parameters may move it, as in i:i + 1, but not resize it."""
    (base, first), (other, last) = (_base_and_offset(value) for value in (start, end))
    if base is not other or values.graph_of(numbers(stride)):
        raise Unknown("a range whose length depends on the parameters is not supported")
    if base is not None:
        return binary("+", as_value(base), colon(as_value(first), stride, as_value(last), line))
    step = values.scalar(stride)
    limits.CELLS.check(count := count_of_range(first, step, last), line)
    entries = first + step * np.arange(count, dtype=float)[None]
    return np.minimum(entries, last) if step > 0 else np.maximum(entries, last)


def _base_and_offset(value: Value) -> tuple[Term | None, float]:
    """Split a scalar into a term, or None, and the constant that is added to it."""
    if values.graph_of(numbers(value)) is None or value.size != 1:
        return None, values.scalar(value)
    term, offset = value.item(), 0.0
    while True:
        if term.detail == "guard":
            term = term.operands[1]
        elif term.operation in ("add", "subtract") and isinstance(term.operands[1], float):
            offset += term.operands[1] * (1 if term.operation == "add" else -1)
            term = term.operands[0]
        else:
            return term, offset


def concatenate(parts: Sequence[Value], axis: int, line: int | None = None) -> Value:
    """Join matrices, texts or cell arrays: side by side on axis 1, and downwards on axis 0."""
    if len(parts) == 1:
        return parts[0]
    # A single unknown number keeps its place only if it is known to be a single one.
    parts = list(map(values.known, parts))
    limits.CELLS.check(sum(math.prod(values.shape_of(part)) for part in parts), line)
    filled = [part for part in parts if 0 not in values.shape_of(part)]
    join: Callable = functools.partial(np.concatenate, axis=axis)
    if any(isinstance(part, Cell) for part in parts):
        blocks = [p.items if isinstance(p, Cell) else values.objects([p]) for p in filled]
        kind = (
            CharMatrix
            if all(isinstance(p, CharMatrix | str) for p in filled) and not axis
            else Cell
        )
        return kind(join(blocks) if blocks else values.objects([], (0, 0)))
    if any(isinstance(part, str) for part in parts):
        words = [p if isinstance(p, str) else chr(values.integer(p)) for p in filled]
        return CharMatrix(values.objects(words)) if axis == 0 and len(words) > 1 else "".join(words)
    if not filled:
        return values.EMPTY
    arrays = list(map(values.matrix, filled))
    if len({array.shape[1 - axis] for array in arrays}) > 1:
        raise Unknown("the parts of this matrix do not fit together")
    return as_value(join(arrays))
