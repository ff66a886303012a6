"""Macro functions and operators. Values are floats, bools, strings, tuples and lists.

Wherever Dynare's preprocessor gives a value, these give the same: arithmetic is IEEE's, and values
of different types are never equal. Where it refuses a plain meaning, as of `true + 1`, that holds.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxdsge.readers import limits


class _Flag(float):
    """The value of a variable that was defined without one: true in Dynare 6, and 1 before it.

    It prints as 1, which MATLAB and equations both take, and it equals both 1 and true.
    """


FLAG = _Flag(1)


def _equal(first: Any, second: Any) -> bool:
    if first is FLAG or second is FLAG:
        return first == second
    return _identity(first) == _identity(second)


def _ieee(exact: Callable[..., float], at_edges: Callable[..., Any]) -> Callable[..., float]:
    """Wrap `exact` so that it gives an infinity or NaN, as C does, where Python would raise."""

    def function(*arguments: float) -> float:
        try:
            return exact(*arguments)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(at_edges(*arguments))

    return function


def _whole(rounding: Callable[[float], float]) -> Callable[[float], float]:
    return lambda x: math.copysign(rounding(x), x) if math.isfinite(x) else x


def _normal_density(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    z = _divide(x - mean, sd)
    return _divide(1, sd * math.sqrt(math.tau) * FUNCTIONS["exp"](z * z / 2))


def _normal_distribution(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    return 0.5 * (1 + math.erf(_divide(x - mean, sd) / math.sqrt(2)))


_divide, _raise = _ieee(operator.truediv, np.divide), _ieee(math.pow, np.power)
_SAME_NAME = "exp log log10 sin cos tan sqrt cbrt"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _ieee(getattr(math, name), getattr(np, name)) for name in _SAME_NAME.split()},
    **{name: getattr(math, name) for name in ("atan", "erf", "erfc")},
    **{name: _whole(getattr(math, name)) for name in ("floor", "ceil", "trunc")},
    "round": _whole(lambda x: math.floor(abs(x)) + (abs(x) % 1 >= 0.5)),
    "ln": _ieee(math.log, np.log),
    "asin": _ieee(math.asin, np.arcsin),
    "acos": _ieee(math.acos, np.arccos),
    "gamma": _ieee(math.gamma, lambda x: math.nan if x <= -1 else math.copysign(math.inf, x)),
    "lgamma": _ieee(math.lgamma, lambda _: math.inf),
    "abs": abs,
    "min": min,
    "max": max,
    "sum": lambda items: functools.reduce(operator.add, items, 0.0),  # Python's sum rounds less.
    "mod": _ieee(math.fmod, np.fmod),
    "length": len,
    "sign": lambda x: (x > 0) - (x < 0),
    "normpdf": _normal_density,
    "normcdf": _normal_distribution,
    "isempty": lambda x: len(x) == 0,
    "isboolean": lambda x: isinstance(x, bool | _Flag),
    "isreal": lambda x: isinstance(x, int | float) and not isinstance(x, bool),
    "isstring": lambda x: isinstance(x, str),
    "istuple": lambda x: isinstance(x, tuple),
    "isarray": lambda x: isinstance(x, list),
}


def size_of(value: Any) -> int:
    """How many numbers and characters a value holds, for the limits on macros' work."""
    if isinstance(value, list | tuple):
        return sum(map(size_of, value)) or 1
    return len(value) or 1 if isinstance(value, str) else 1


def _power(array: list, times: float) -> list:
    limits.MACRO_VALUE.check(times * size_of(array))
    if times % 1:
        raise ValueError("the power of an array must be a whole number")
    return _product(*[array] * int(times)) if times > 1 else array


def _product(*arrays: list) -> list:
    count = math.prod(float(len(array)) for array in arrays)
    limits.MACRO_VALUE.check(count * sum(size_of(array) / (len(array) or 1) for array in arrays))
    as_tuples = (
        [item if isinstance(item, tuple) else (item,) for item in array] for array in arrays
    )
    return [tuple(itertools.chain(*items)) for items in itertools.product(*as_tuples)]


def _identity(value: Any) -> Hashable:
    """A key by which values are compared. Unlike in Python, true is not 1. NaN equals nothing."""
    if isinstance(value, list | tuple):
        return type(value), *map(_identity, value)
    return (isinstance(value, bool), value) if value == value else object()


def _selected(items: list, others: list, if_among: bool) -> list:
    """The items that are among `others`, or without `if_among` those that are not."""
    if not (isinstance(items, list) and isinstance(others, list | tuple)):
        raise TypeError("both sides must be arrays")
    among = set(map(_identity, others))
    return [item for item in items if (_identity(item) in among) == if_among]


def _union(left: list, right: list) -> list:
    return left + list({_identity(item): item for item in _selected(right, left, False)}.values())


def spanned(first: float, step: float, last: float) -> list[float]:
    """The range first:step:last.

    As in Dynare, the step is added again and again, so rounding can leave `last` out.
    """
    items, value = list[float](), 1.0 * first
    if step:
        limits.MACRO_VALUE.check((last - first) / step)
    while (step > 0 and value <= last) or (step < 0 and value >= last):
        items.append(value)
        limits.MACRO_VALUE.check(len(items))
        value += step
    return items


BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": lambda a, b: _selected(a, b, False) if isinstance(a, list) else a - b,
    "*": lambda a, b: _product(a, b) if isinstance(a, list) else float.__mul__(1.0 * a, 1.0 * b),
    "/": _divide,
    "^": lambda a, b: _power(a, b) if isinstance(a, list) else _raise(a, b),
    "|": _union,
    "&": lambda a, b: _selected(b, a, True),
    "in": lambda a, b: a in b if isinstance(b, str) else bool(_selected([a], b, True)),
    "==": _equal,
    "!=": lambda a, b: not _equal(a, b),
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


def printed(value: Any) -> str:
    """A value as `@{...}` writes it into the file."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(
            ", ".join(map(printed, value))
        )
    return value if isinstance(value, str) else f"{value:.15g}"


def _only(value: Any) -> Any:
    while isinstance(value, list | tuple):
        if len(value) != 1:
            raise ValueError(f"{printed(value)} is not one value")
        value = value[0]
    return value


def _to_real(value: Any) -> float:
    value = _only(value)
    return float.fromhex(value) if "0x" in str(value).lower() else float(value)


def _to_bool(value: Any) -> bool:
    word = printed(_only(value)).lower()
    return word == "true" if word in ("true", "false") else bool(_to_real(value))


UNARY: dict[str, Callable[[Any], Any]] = {
    "+": operator.pos,
    "-": operator.neg,
    "!": operator.not_,
    "bool": _to_bool,
    "real": _to_real,
    "string": printed,
    "tuple": lambda x: tuple(x) if isinstance(x, list | tuple) else (x,),
    "array": lambda x: list(x) if isinstance(x, list | tuple) else [x],
}


def indexed(whole: Any, indices: list) -> Any:
    """The items of an array or a string at these indices, which count from 1."""
    if not indices:
        return whole
    flat = [i for index in indices for i in (index if isinstance(index, list) else [index])]
    if not all(i == int(i) and 1 <= i <= len(whole) for i in flat):
        raise IndexError(f"the index {printed(flat)} is outside 1 to {len(whole)}")
    limits.MACRO_VALUE.check(len(flat) * size_of(whole) / (len(whole) or 1))
    picked = [whole[int(i) - 1] for i in flat]
    if isinstance(whole, str):
        return "".join(picked)
    return picked[0] if len(picked) == 1 else picked
