"""JAX's primitives in NumPy and SciPy, with XLA's meaning: a failure gives NaN, not an error."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

Rule = Callable[..., Any]

_MANY = 5_000  # entries, from which a gather or a scatter is worth a faster route

_SAME_NAME = "abs cbrt ceil cos cosh exp expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(operator, name) for name in ["add", "sub", "mul", "neg", "xor"]},
    **{name: getattr(operator, name) for name in ["eq", "ne", "lt", "le", "gt", "ge"]},
    **{f"a{f}": getattr(np, f"arc{f}") for f in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    **dict.fromkeys(["copy", "once", "stop_gradient"], lambda x: x),
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "pow": np.power,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "series_log": np.log,
    "zero_with_slope": np.zeros_like,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


def rule_for(equation: Any) -> Rule | None:
    """The NumPy function that computes a jaxpr equation, or None if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    types = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
    if not all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in types):
        return None
    shape, dtype = equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype
    if any(kind.kind == "c" for kind in types):
        return _complex(name, params, types, shape)
    if name in _ELEMENTWISE and len(set(types[: len(equation.invars)])) == 1:
        return _ELEMENTWISE[name]
    if name in _REDUCTIONS:
        empty = not equation.invars[0].aval.size
        reduce = functools.partial(_REDUCTIONS[name].reduce, axis=params["axes"], dtype=dtype)
        return None if empty and _REDUCTIONS[name].identity is None else reduce
    shapes = [variable.aval.shape for variable in equation.invars]
    return (
        _arithmetic(name, params, dtype)
        or _layout(name, params, shapes, shape, dtype)
        or _linear_algebra(name, params, shapes, shape)
    )


def _complex(name: str, params: dict[str, Any], types: list, shape: tuple) -> Rule | None:
    """Rules for complex numbers: only those needed to find the moduli of eigenvalues."""
    if name in ("abs", "add", "sub", "mul", "neg"):
        return _ELEMENTWISE[name]
    if name == "convert_element_type" and types[-1].kind == "c":
        return lambda x: x.astype(types[-1])
    if name == "eig" and len(types) == 2 and len(shape) == 1 and shape[0]:
        undefined = np.full(shape, np.nan, types[-1])
        return lambda a: [scipy.linalg.eigvals(a) if np.isfinite(a).all() else undefined]
    parts: dict[str, Rule] = {"real": np.real, "imag": np.imag, "complex": lambda a, b: a + 1j * b}
    return parts.get(name)


def _arithmetic(name: str, params: dict[str, Any], dtype: np.dtype) -> Rule | None:
    match name:
        case "div" if dtype.kind == "f":
            return operator.truediv
        case "div":
            return lambda a, b: (a - np.fmod(a, b)) // b
        case "integer_pow":
            return lambda x, power=params["y"]: x**power
        case "round" if params["rounding_method"].name == "TO_NEAREST_EVEN":
            return np.rint
        case "erf" | "erfc":
            from scipy import special

            return getattr(special, name)
        case "convert_element_type" if dtype.kind in "bf":
            return lambda x: x.astype(dtype)
        case "convert_element_type":
            return lambda x: np.nan_to_num(x).astype(dtype)
        case "platform_index":
            fits = [names is None or "cpu" in names for names in params["platforms"]]
            return (lambda: np.int32(fits.index(True))) if any(fits) else None
        case "select_n":
            return _select
        case "argmax" | "argmin":
            return lambda x: getattr(np, name)(x, *params["axes"]).astype(dtype)
        case "cumsum" | "cumprod" if not params["reverse"]:
            return functools.partial(getattr(np, name), axis=params["axis"], dtype=dtype)
    return None


def _select(which: Any, *cases: Any) -> Any:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _layout(name: str, params: dict, shapes: list, shape: tuple, dtype: np.dtype) -> Rule | None:
    """Rules that move or select entries. `shapes` are the inputs', and `shape` is the result's."""
    match name:
        case "squeeze" | "reshape" if name == "squeeze" or params["dimensions"] is None:
            return lambda x: x.reshape(shape)[()]
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], shapes[0], strict=True))
            thin = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
            if thin == shape:
                return lambda x: x.reshape(shape)
            if math.prod(shape) < 10_000:  # Quicker than a view.
                return lambda x: np.full(shape, x.reshape(thin))
            return lambda x: np.broadcast_to(x.reshape(thin), shape)
        case "iota":
            axis = params["dimension"]
            return lambda: np.broadcast_to(
                _along(axis, shape[axis], len(shape)).astype(dtype), shape
            )
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "rev":
            return lambda x: np.flip(x, params["dimensions"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            ends = params["start_indices"], params["limit_indices"]
            return operator.itemgetter(tuple(map(slice, *ends, strides)))
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "stack":
            return lambda *parts: np.moveaxis(np.array(parts), 0, params["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, params["axis"], 0))
        case "split":
            return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "tile":
            return lambda x: np.tile(x, params["reps"])
        case "pad" if np.min(params["padding_config"], initial=0) >= 0:
            gaps = zip(params["padding_config"], shape, strict=True)
            inside = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in gaps)
            return lambda x, filler: _updated(np.full(shape, filler), inside, x)
        case "dynamic_slice":
            return lambda x, *starts: x[_window(starts, shape, x.shape)]
        case "dynamic_update_slice":
            return lambda x, new, *at: _updated(np.array(x), _window(at, new.shape, shape), new)
        case "gather":
            return _gather(params, shapes, shape)
        case "scatter" | "scatter-add":
            return functools.partial(_scatter, params, name == "scatter-add")
    return None


def _along(axis: int, length: int, rank: int) -> np.ndarray:
    """0, 1, ..., length - 1 along one axis of an array of this rank, for broadcasting."""
    return np.arange(length).reshape([-1 if i == axis else 1 for i in range(rank)])


def _updated(array: np.ndarray, where: tuple, values: Any) -> np.ndarray:
    array[where] = values
    return array


def _window(starts: tuple, sizes: tuple, whole: tuple) -> tuple[slice, ...]:
    """The slices of a dynamic window. As in XLA, one that would reach outside is moved inside."""
    firsts = (
        max(0, min(int(i), n - size)) for i, size, n in zip(starts, sizes, whole, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _positions(numbers: Any, whole: tuple, starts: np.ndarray, shape: tuple) -> tuple[tuple, Any]:
    """Where a gather reads or a scatter writes, from XLA's dimension `numbers`.

    For each entry of an array of `shape`, this gives its index on each axis of the operand, whose
    shape is `whole`, and whether its window lay inside the operand before it was clipped.
    """
    window_axes, collapsed, start_axes, batched, batched_in_starts = numbers
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    windowed = [axis for axis in range(len(whole)) if axis not in (*collapsed, *batched)]
    window_of = dict(zip(windowed, window_axes, strict=True))
    runs_along = window_of | {
        a: batch_axes[b] for a, b in zip(batched, batched_in_starts, strict=True)
    }
    indices, inside = [], np.True_
    for axis, length in enumerate(whole):
        index = np.zeros((1,) * len(shape), int)
        if axis in start_axes:
            given = np.expand_dims(starts[..., start_axes.index(axis)], tuple(window_axes))
            index = np.clip(given, 0, length - (shape[window_of[axis]] if axis in window_of else 1))
            inside = inside & (index == given)
        if axis in runs_along:
            index = index + _along(runs_along[axis], shape[runs_along[axis]], len(shape))
        indices.append(np.broadcast_to(index, shape))
    return tuple(indices), np.broadcast_to(inside, shape)


def _whole_slices(
    numbers: Any, whole: tuple, starts: np.ndarray, shape: tuple
) -> tuple[int, list[int]] | None:
    """The operand's axis and the axes of `shape` that run over `starts`, as in `x[:, starts]`.

    It is None unless `starts` picks whole slices that exist. NumPy moves those many times faster.
    """
    window_axes, collapsed, start_axes, batched, _ = numbers
    if batched or len(start_axes) != 1 or tuple(collapsed) != tuple(start_axes):
        return None
    others = list(whole)
    length = others.pop(start_axes[0])
    if others != [shape[axis] for axis in window_axes] or ((starts < 0) | (starts >= length)).any():
        return None
    return start_axes[0], [axis for axis in range(len(shape)) if axis not in window_axes]


def _gather(params: dict[str, Any], shapes: list, shape: tuple) -> Rule:
    numbers = params["dimension_numbers"]

    @functools.lru_cache(maxsize=1)  # The starts are nearly always the same.
    def positions(starts: bytes, dtype: np.dtype) -> tuple[tuple, Any]:
        table = np.frombuffer(starts, dtype).reshape(shapes[1])
        indices, inside = _positions(numbers, shapes[0], table, shape)
        return indices, None if params["mode"].name != "FILL_OR_DROP" or inside.all() else inside

    def gather(x: Any, starts: np.ndarray) -> Any:
        if found := math.prod(shape) > _MANY and _whole_slices(numbers, x.shape, starts, shape):
            axis, targets = found
            taken = np.take(x, starts[..., 0], axis)
            return np.moveaxis(taken, range(axis, axis + len(targets)), targets)
        indices, inside = positions(starts.tobytes(), starts.dtype)
        if inside is None:
            return x[indices]
        return np.where(inside, x[indices], params["fill_value"]).astype(x.dtype)

    return gather


def _scatter(params: dict[str, Any], adds: bool, x: Any, starts: np.ndarray, new: Any) -> Any:
    numbers = params["dimension_numbers"]
    if found := adds and new.size > _MANY and _whole_slices(numbers, x.shape, starts, new.shape):
        from scipy.sparse import csr_array

        (axis, sources), count = found, starts.size
        entries = np.ones(count, x.dtype), (starts.ravel(), np.arange(count))
        rows = np.moveaxis(new, sources, range(len(sources))).reshape(count, -1)
        sums = csr_array(entries, (x.shape[axis], count)) @ rows
        return x + np.moveaxis(sums.reshape(np.moveaxis(x, axis, 0).shape), 0, axis)
    indices, inside = _positions(numbers, x.shape, starts, new.shape)
    if params["mode"].name != "CLIP" and not inside.all():
        indices, new = tuple(index[inside] for index in indices), new[inside]
    if not adds:
        return _updated(np.array(x), indices, new)
    np.add.at(result := np.array(x), indices, new)
    return result


def _linear_algebra(name: str, params: dict[str, Any], shapes: list, shape: tuple) -> Rule | None:
    if name == "dot_general":
        summed, batch = params["dimension_numbers"]
        return _product(summed, batch, shapes, shape)
    if name == "lu_pivots_to_permutation" and len(shape) == 1:
        return functools.partial(_permutation, *shape)
    if not shapes or len(shapes[0]) != 2 or not all(map(math.prod, shapes)):
        return None
    match name:
        case "lu":
            return _lu
        case "triangular_solve":
            return functools.partial(_triangular_solve, params)
        case "svd" if not params["subset_by_index"]:
            return functools.partial(_svd, params["full_matrices"], params["compute_uv"])
        case "qr" if not params["pivoting"]:
            mode = "full" if params["full_matrices"] else "economic"
            return functools.partial(scipy.linalg.qr, mode=mode, check_finite=False)
    return None


def _product(summed: tuple, batch: tuple, shapes: list, shape: tuple) -> Rule:
    """The rule for `dot_general`, as one stack of matrix products."""
    layouts = []
    for side, sizes in enumerate(shapes):
        free = [axis for axis in range(len(sizes)) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        order = [axis for group in groups for axis in group]
        layouts.append((order, [math.prod(sizes[axis] for axis in group) for group in groups]))

    def product(*pair: Any) -> Any:
        a, b = (x.transpose(o).reshape(sizes) for x, (o, sizes) in zip(pair, layouts, strict=True))
        return (np.dot(a[0], b[0]) if len(a) == 1 else a @ b).reshape(shape)

    return product


def _lu(matrix: np.ndarray) -> tuple:
    factors, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    return factors, pivots.astype(np.int32), _permutation(len(matrix), pivots)


def _permutation(rows: int, pivots: np.ndarray) -> np.ndarray:
    order = list(range(rows))
    for row, pivot in enumerate(pivots.tolist()):
        order[row], order[pivot] = order[pivot], order[row]
    return np.array(order, np.int32)


def _triangular_solve(params: dict[str, Any], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # BLAS divides by a zero pivot, as under XLA. LAPACK would refuse.
    options = {"lower": "lower", "trans_a": "transpose_a", "diag": "unit_diagonal"}
    flags = {option: params[key] for option, key in options.items()}
    return scipy.linalg.get_blas_funcs("trsm", (a, b))(
        1, a, b, side=not params["left_side"], **flags
    )


def _svd(full: bool, with_vectors: bool, matrix: np.ndarray) -> list:
    finite = np.isfinite(matrix).all()
    matrix = matrix if finite else np.zeros_like(matrix)
    try:
        left, values, right = scipy.linalg.svd(matrix, full, check_finite=False)
    except scipy.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full, lapack_driver="gesvd")
    results = [values, left, right] if with_vectors else [values]
    return results if finite else [part * np.nan for part in results]
