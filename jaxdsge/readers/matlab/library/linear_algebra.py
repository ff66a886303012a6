"""Norms, inverses, factors, eigenvalues and polynomials."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.library.matrices import extreme, sort, total
from jaxdsge.readers.matlab.operators import apply, binary, elementwise
from jaxdsge.readers.matlab.values import (
    Unknown,
    Value,
    as_value,
    concrete,
    entries_of,
    numbers,
    shape_of,
)


def _norm(value: Value, kind: Value = None) -> Value:
    order = {"fro": 2.0, "inf": math.inf}[kind.lower()] if isinstance(kind, str) else None
    order = order or (2.0 if kind is None else values.scalar(kind))
    if 1 not in shape_of(value) and not (isinstance(kind, str) and kind == "fro"):
        return np.linalg.norm(concrete(value), order)
    sizes = elementwise("abs", value).reshape(-1, 1)
    if math.isinf(order):
        return extreme(order > 0, sizes)[0]
    return binary("^", total(binary(".^", sizes, as_value(order))), as_value(1 / order))


def _dot(left: Value, right: Value) -> np.ndarray:
    """The inner product of two vectors, or of each pair of columns of two matrices."""
    a, b = numbers(left), numbers(right)
    if 1 in a.shape and 1 in b.shape:
        return operators.product(a.reshape(1, -1), b.reshape(-1, 1))
    if a.shape != b.shape:
        raise Unknown("the sizes of the two matrices do not fit")
    return total(binary(".*", a, b))


def _square(value: Value) -> np.ndarray:
    array = numbers(value)
    if len(array) != array.shape[1]:
        raise Unknown("a square matrix is needed here")
    values.require_room(len(array) ** 3 / 200)
    return array


def _det(value: Value) -> Value:
    if (graph := values.graph_of(array := _square(value))) is None:
        return np.linalg.det(array)
    return graph.vector("det", entries_of(array), len(array), 1)[0]


def _eigenvalues(array: np.ndarray) -> np.ndarray:
    """The eigenvalues as a column. A term is NaN where it is complex, and keeps its parts."""
    if (graph := values.graph_of(array)) is None:
        return np.linalg.eigvals(array)[:, None]
    parts, found = graph.vector("eigvals", entries_of(array.T), len(array), 2 * len(array)), []
    for real, imaginary in zip(parts[: len(array)], parts[len(array) :], strict=True):
        found.append(graph.choose(apply("equal", imaginary, 0.0), real, math.nan))
        found[-1].parts = real, imaginary
    return values.objects(found)


def _eig(value: Value) -> np.ndarray:
    """MATLAB's `eig`, in which the eigenvalues of a symmetric matrix are in ascending order."""
    array = _square(value)
    if (graph := values.graph_of(array)) is None:
        is_hermitian = (array == array.conj().T).all()
        return np.linalg.eigvalsh(array)[:, None] if is_hermitian else _eigenvalues(array)
    calibrated = np.reshape(graph.at_calibration(entries_of(array)), array.shape)
    return sort(_eigenvalues(array)) if (calibrated == calibrated.T).all() else _eigenvalues(array)


def _roots(value: Value) -> np.ndarray:
    """The eigenvalues of the companion matrix."""
    coefficients = entries_of(numbers(value))
    if values.graph_of(value) is None:
        values.require_room(len(coefficients) ** 3 / 200)
        return np.roots(coefficients)[:, None]
    while coefficients[0] == 0:
        coefficients.pop(0)
    companion = np.eye(len(coefficients) - 1, k=-1).astype(object)
    companion[0] = [
        apply("negative", apply("divide", c, coefficients[0])) for c in coefficients[1:]
    ]
    return _eigenvalues(as_value(companion))


def _polyval(coefficients: Value, x: Value) -> Value:
    result = np.zeros(shape_of(x))
    for coefficient in entries_of(numbers(coefficients)):
        result = binary("+", binary(".*", result, x), as_value(coefficient))
    return result


def _chol(value: Value, side: Value = "upper") -> np.ndarray:
    array = _square(value)
    if array.dtype != object:
        factor = np.linalg.cholesky(array if side == "lower" else array.T).T
    else:
        rest, rows = array, []
        for i in range(len(array)):
            rows.append(binary("/", rest[[i]], elementwise("sqrt", rest[[i]][:, [i]])))
            rest = binary("-", rest, binary("*", rows[-1].T, rows[-1]))
        factor = np.triu(np.concatenate(rows))
    return factor.T if side == "lower" else factor


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "norm": _norm,
    "dot": _dot,
    "trace": lambda value: total(np.diag(_square(value))[:, None]),
    "inv": lambda value: operators.solve(_square(value), np.eye(len(value))),
    "pinv": lambda value: np.linalg.pinv(concrete(value)),
    "mldivide": functools.partial(binary, "\\"),
    "linsolve": functools.partial(binary, "\\"),
    "det": _det,
    "eig": _eig,
    "chol": _chol,
    "roots": _roots,
    "polyval": _polyval,
}
