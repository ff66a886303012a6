"""Macro functions and operators. Values are floats, bools, strings, tuples, lists."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

from jaxdsge.readers import limits

_SAME_AS_MATH = (
    "exp log log10 sin cos tan asin acos atan sqrt cbrt floor ceil trunc erf erfc gamma lgamma"
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in _SAME_AS_MATH.split()},
    "ln": math.log,
    "abs": abs,
    "min": min,
    "max": max,
    "sum": sum,
    "mod": math.fmod,
    "length": len,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "normpdf": lambda x, mean=0, sd=1: math.exp(-(((x - mean) / sd) ** 2) / 2) / sd / math.tau**0.5,
    "normcdf": lambda x, mean=0, sd=1: math.erfc((mean - x) / sd / 2**0.5) / 2,
    "isempty": lambda x: len(x) == 0,
    "isboolean": lambda x: isinstance(x, bool),
    "isreal": lambda x: isinstance(x, int | float) and not isinstance(x, bool),
    "isstring": lambda x: isinstance(x, str),
    "istuple": lambda x: isinstance(x, tuple),
    "isarray": lambda x: isinstance(x, list),
}


def size_of(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(size_of, value)) or 1
    return len(value) or 1 if isinstance(value, str) else 1


def _power(array: list, times: float) -> list:
    limits.MACRO_VALUE.check(times * size_of(array))
    return _product(*[array] * int(times))


def _product(*arrays: list) -> list:
    count = math.prod(float(len(array)) for array in arrays)
    limits.MACRO_VALUE.check(count * sum(size_of(array) / (len(array) or 1) for array in arrays))
    as_tuples = (
        [item if isinstance(item, tuple) else (item,) for item in array] for array in arrays
    )
    return [tuple(itertools.chain(*items)) for items in itertools.product(*as_tuples)]


BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": lambda a, b: [x for x in a if x not in b] if isinstance(a, list) else a - b,
    "*": lambda a, b: _product(a, b) if isinstance(a, list) else float.__mul__(1.0 * a, 1.0 * b),
    "/": operator.truediv,
    "^": lambda a, b: _power(a, b) if isinstance(a, list) else math.pow(a, b),
    "|": lambda a, b: a + [x for x in b if x not in a],
    "&": lambda a, b: [x for x in a if x in b],
    "in": lambda a, b: a in b,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


def printed(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(
            ", ".join(map(printed, value))
        )
    return value if isinstance(value, str) else f"{value:.15g}"


UNARY: dict[str, Callable[[Any], Any]] = {
    "+": operator.pos,
    "-": operator.neg,
    "!": operator.not_,
    "bool": lambda x: x.lower() not in ("false", "0") if isinstance(x, str) else bool(x),
    "real": lambda x: float(x[0] if isinstance(x, list | tuple) else x),
    "string": printed,
    "tuple": lambda x: tuple(x) if isinstance(x, list | tuple) else (x,),
    "array": lambda x: list(x) if isinstance(x, list | tuple) else [x],
}


def indexed(whole: Any, indices: list) -> Any:
    flat = [i for index in indices for i in (index if isinstance(index, list) else [index])]
    if not all(i == int(i) and 1 <= i <= len(whole) for i in flat):
        raise IndexError(f"the index {printed(flat)} is outside 1 to {len(whole)}")
    limits.MACRO_VALUE.check(len(flat) * size_of(whole) / (len(whole) or 1))
    picked = [whole[int(i) - 1] for i in flat]
    if isinstance(whole, str):
        return "".join(picked)
    return picked[0] if len(picked) == 1 else picked
