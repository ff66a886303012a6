"""Functions that build, measure and reduce matrices. A tuple holds several outputs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import indexing, operators, values
from jaxdsge.readers.matlab.operators import apply, binary, elementwise, fold
from jaxdsge.readers.matlab.values import (
    Cell,
    Unknown,
    Value,
    as_value,
    concrete,
    entries_of,
    integer,
    matrix,
    numbers,
    shape_of,
)


def _shape(*sizes: Value) -> tuple[int, int]:
    """The rows and columns that are asked for by zeros(n), zeros(m, n) or zeros([m n])."""
    given = [max(integer(as_value(n)), 0) for size in sizes for n in entries_of(concrete(size))]
    if any(n != 1 for n in given[2:]):
        raise Unknown("arrays of more than two dimensions are not supported")
    rows, columns = (given * 2)[:2] or (1, 1)
    values.require_room(rows * columns)
    return rows, columns


def _filled(entry: Any) -> Callable[..., Value]:
    return lambda *sizes: np.full(_shape(*sizes), entry)


def _rearranged(function: Callable[..., np.ndarray]) -> Callable[..., Value]:
    """Make a function that only moves entries work on matrices and on cell arrays."""

    def on_either(value: Value, *others: Value) -> Value:
        if isinstance(value, Cell):
            return Cell(function(value.items, *others))
        return function(matrix(value), *others)

    return on_either


def _reshape(array: np.ndarray, *sizes: Value) -> np.ndarray:
    shape = [-1 if matrix(s).size == 0 else integer(s) for s in sizes] if sizes[1:] else None
    return array.reshape(shape[:2] if shape else _shape(*sizes), order="F")


def _repmat(array: np.ndarray, *sizes: Value) -> np.ndarray:
    values.require_room(array.size * math.prod(_shape(*sizes)))
    return np.tile(array, _shape(*sizes))


def _diag(value: Value, offset: Value = None) -> np.ndarray:
    array, k = matrix(value), 0 if offset is None else integer(offset)
    if 1 not in array.shape:
        return np.diag(array, k)[:, None]
    values.require_room((array.size + abs(k)) ** 2)
    return np.diag(array.ravel(), k)


def _kron(left: Value, right: Value) -> np.ndarray:
    a, b = numbers(left), numbers(right)
    values.require_room(a.size * b.size)
    return elementwise("multiply", a.repeat(len(b), 0).repeat(b.shape[1], 1), np.tile(b, a.shape))


def _linspace(first: Value, last: Value, count: Value = None) -> np.ndarray:
    values.require_room(n := 100 if count is None else integer(count))
    shares = np.linspace(0, 1, n)[None] if n > 1 else np.ones((1, n))
    return binary("+", binary("*", first, 1 - shares), binary("*", last, shares))


def _axis(array: np.ndarray, dimension: Value) -> int:
    if dimension is not None and integer(dimension) not in (1, 2):
        raise Unknown("arrays of more than two dimensions are not supported")
    return int(len(array) == 1) if dimension is None else integer(dimension) - 1


def _along(on_numbers: Callable, on_terms: Callable[[list], Any] | None = None) -> Callable:
    """Make a MATLAB function that acts on each column, or along a row or a given dimension.

    `on_numbers` is NumPy's, with an `axis`. `on_terms` takes one line of entries that depend on the
    parameters, and gives one entry or a list of them. Without it, such entries are refused.
    """

    def function(value: Value, dimension: Value = None) -> np.ndarray:
        array = numbers(value)
        if isinstance(dimension, str) and dimension == "all":
            array, dimension = array.reshape(-1, 1), None
        array = array.reshape(0, 1) if array.shape == (0, 0) else array
        axis = _axis(array, dimension)
        if array.dtype != object or on_terms is None:
            result = on_numbers(concrete(array), axis=axis)
            return as_value(result if result.ndim == 2 else np.expand_dims(result, axis))
        lines = [on_terms(line) for line in (array if axis else array.T).tolist()]
        flat = [entry for line in lines for entry in (line if isinstance(line, list) else [line])]
        result = values.objects(flat, (-1, len(lines)))
        return as_value(result.T if axis else result)

    return function


def _folding(on_numbers: Callable, operation: str) -> Callable:
    return _along(on_numbers, lambda line: fold(operation, line, 0.0))


def _running(on_numbers: Callable, operation: str) -> Callable:
    return _along(
        on_numbers, lambda line: [fold(operation, line[: i + 1], 0.0) for i in range(len(line))]
    )


total = _folding(np.sum, "add")


def _mean(value: Value, dimension: Value = None) -> np.ndarray:
    sums = total(value, dimension)
    return binary("/", sums, as_value(matrix(value).size / max(sums.size, 1)))


def _var(value: Value, weight: Value = values.EMPTY, dimension: Value = None) -> np.ndarray:
    gaps = binary("-", value, _mean(value, dimension))
    sums = total(binary(".*", gaps, gaps), dimension)
    count = gaps.size // sums.size - (0 if matrix(weight).size and integer(weight) else 1)
    return binary("/", sums, as_value(max(count, 1)))


def extreme(largest: bool, value: Value, other: Value = None, dimension: Value = None) -> Any:
    """MATLAB's `max` if `largest`, and otherwise `min`.

    NaN is ignored among numbers, but not in a term, where it may stand for a complex number.
    """
    plain, strict = ("fmax", "maximum") if largest else ("fmin", "minimum")
    arrays = [numbers(value), *([numbers(other)] if other is not None else [])]
    if any(array.dtype.kind == "c" for array in arrays):
        raise Unknown("the largest or smallest of complex numbers is not supported")
    if other is not None and dimension is None:
        return elementwise(strict if values.graph_of(*arrays) else plain, *arrays)
    if arrays[0].size == 0:
        return values.EMPTY, values.EMPTY
    best = _folding(getattr(np, plain).reduce, strict)(value, dimension)

    def first_true(flags: list) -> Any:
        graph = values.graph_of(values.objects(flags))
        return graph.vector("find", flags, 1, 2)[1] if graph else np.argmax(flags) + 1.0

    place = _along(lambda a, axis: np.argmax(a, axis) + 1, first_true)
    return best, place(binary("==", value, best), dimension)


def sort(value: Value, *options: Value) -> Any:
    """MATLAB's `sort`. Terms are sorted by pairwise exchanges, and then give no second output."""
    array, descending = numbers(value), any(isinstance(o, str) and o == "descend" for o in options)
    dimension = next((option for option in options if not isinstance(option, str)), None)
    if array.dtype == object:

        def by_exchanges(line: list) -> list:
            for end in range(len(line) - 1, 0, -1):
                for i in range(end):
                    line[i : i + 2] = [apply(o, *line[i : i + 2]) for o in ("minimum", "maximum")]
            return line[::-1] if descending else line

        return _along(np.sort, by_exchanges)(array, dimension)
    keys, axis = np.abs(array) if array.dtype.kind == "c" else array, _axis(array, dimension)
    keys = np.where(np.isnan(keys), -np.inf, -keys) if descending else keys
    order = np.argsort(keys, axis, kind="stable")
    return np.take_along_axis(array, order, axis), order + 1


def _find(value: Value, count: Value = None, end: Value = "first") -> np.ndarray:
    array = matrix(value)
    mask = elementwise("not_equal", array, np.zeros((1, 1)))
    if count is not None and values.graph_of(mask):
        backwards = end == "last"
        found = indexing.symbolic_find(mask[::-1, ::-1] if backwards else mask, integer(count))
        found = binary("-", as_value(array.size + 1), found[::-1]) if backwards else found
        return found.T if len(array) == 1 else found
    places = np.arange(1.0, array.size + 1).reshape(array.shape, order="F")
    found = indexing.part(places, "(", [mask])[0]
    if count is None:
        return found
    kept = slice(-integer(count), None) if end == "last" else slice(integer(count))
    return found[:, kept] if len(found) == 1 else found[kept]


def _cov(*series: Value) -> np.ndarray:
    columns = [concrete(s).reshape(-1, 1) if series[1:] or 1 in shape_of(s) else s for s in series]
    values.require_room((table := np.hstack(columns)).shape[1] ** 2)
    return np.cov(concrete(table), rowvar=False)


def _corrcoef(*series: Value) -> np.ndarray:
    covariance = np.atleast_2d(_cov(*series))
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def _detrend(value: Value, degree: Value = "linear") -> np.ndarray:
    """Each series less its least-squares polynomial in time."""
    array = concrete(value)
    order = {"constant": 0, "linear": 1}[degree] if isinstance(degree, str) else integer(degree)
    series = array.T if len(array) == 1 else array
    powers = np.vander(np.linspace(-1, 1, len(series)), order + 1)
    return (series - powers @ (np.linalg.pinv(powers) @ series)).reshape(array.shape)


def _interp1(x: Value, y: Value, at: Value) -> np.ndarray:
    if concrete(y).size != concrete(x).size:
        raise Unknown("only one value for each point is supported")
    order = np.argsort(x.ravel())
    return np.interp(concrete(at), x.ravel()[order], y.ravel()[order], np.nan, np.nan)


def _triangle(function: Callable) -> Callable:
    return lambda value, k=None: function(matrix(value), 0 if k is None else integer(k))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("NaN", "nan"), _filled(math.nan)),
    **dict.fromkeys(("Inf", "inf"), _filled(math.inf)),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "true": _filled(True),
    "false": _filled(False),
    "eye": lambda *sizes: np.eye(*_shape(*sizes)),
    "cell": lambda *sizes: Cell(np.tile(values.objects([values.EMPTY]), _shape(*sizes))),
    "linspace": _linspace,
    "logspace": lambda a, b, *n: binary(".^", as_value(10), _linspace(a, b, *n or [as_value(50)])),
    "reshape": _rearranged(_reshape),
    "repmat": _rearranged(_repmat),
    "fliplr": _rearranged(np.fliplr),
    "flipud": _rearranged(np.flipud),
    "transpose": _rearranged(np.transpose),
    "squeeze": lambda value: value,
    "horzcat": lambda *parts: operators.concatenate(parts, 1),
    "vertcat": lambda *parts: operators.concatenate(parts, 0),
    "diag": _diag,
    "kron": _kron,
    "tril": _triangle(np.tril),
    "triu": _triangle(np.triu),
    "length": lambda value: max(shape_of(value)) * (0 not in shape_of(value)),
    "numel": lambda value: math.prod(shape_of(value)),
    "rows": lambda value: shape_of(value)[0],
    "columns": lambda value: shape_of(value)[1],
    "isempty": lambda value: 0 in shape_of(value),
    "isscalar": lambda value: shape_of(value) == (1, 1),
    "isvector": lambda value: 1 in shape_of(value),
    "sum": total,
    "prod": _folding(np.prod, "multiply"),
    "cumsum": _running(np.cumsum, "add"),
    "cumprod": _running(np.cumprod, "multiply"),
    "any": _along(np.any, lambda line: fold("logical_or", [False, *line], False)),
    "all": _along(np.all, lambda line: fold("logical_and", [True, *line], True)),
    "diff": lambda value: _along(
        np.diff, lambda line: list(map(functools.partial(apply, "subtract"), line[1:], line))
    )(value),
    "mean": _mean,
    "demean": lambda value: binary("-", value, _mean(value)),
    "detrend": _detrend,
    "nanmean": _along(lambda a, axis: np.nansum(a, axis) / np.sum(~np.isnan(a), axis)),
    "median": _along(np.median),
    "var": _var,
    "std": lambda *arguments: elementwise("sqrt", _var(*arguments)),
    "cov": _cov,
    "corrcoef": _corrcoef,
    "max": functools.partial(extreme, True),
    "min": functools.partial(extreme, False),
    "sort": sort,
    "find": _find,
    "interp1": _interp1,
}
