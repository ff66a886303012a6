"""Evaluate macro expressions. Values are floats, bools, strings, tuples and lists."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from lark import Tree

from jaxdsge.readers.syntax import error_at, parse_tree

_LONGEST = 1_000_000  # array; a longer one is a slip that would exhaust the memory
_SAME_AS_MATH = (
    "exp log log10 sin cos tan asin acos atan sqrt cbrt floor ceil trunc erf erfc gamma lgamma"
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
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


def _product(*arrays: list) -> list:
    as_tuples = (
        [item if isinstance(item, tuple) else (item,) for item in array] for array in arrays
    )
    return [sum(items, ()) for items in itertools.product(*as_tuples)]


_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": lambda a, b: [x for x in a if x not in b] if isinstance(a, list) else a - b,
    "*": lambda a, b: _product(a, b) if isinstance(a, list) else float.__mul__(1.0 * a, 1.0 * b),
    "/": operator.truediv,
    "^": lambda a, b: _product(*[a] * int(b)) if isinstance(a, list) else math.pow(a, b),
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


_UNARY: dict[str, Callable[[Any], Any]] = {
    "+": operator.pos,
    "-": operator.neg,
    "!": operator.not_,
    "bool": lambda x: x.lower() not in ("false", "0") if isinstance(x, str) else bool(x),
    "real": lambda x: float(x[0] if isinstance(x, list | tuple) else x),
    "string": printed,
    "tuple": lambda x: tuple(x) if isinstance(x, list | tuple) else (x,),
    "array": lambda x: list(x) if isinstance(x, list | tuple) else [x],
}


@dataclass(frozen=True)
class Function:
    arguments: list[str]
    body: Tree


def parse(text: str, line: int) -> Tree:
    return parse_tree("dynare/macro.lark", text, "formula", [line]).children[0]


def value_of(node: Any, scope: dict[str, Any]) -> Any:
    try:
        return _value(node, scope)
    except (ArithmeticError, IndexError, TypeError, ValueError) as problem:
        raise error_at(node.meta.line, f"this macro expression is not valid: {problem}.") from None


def bindings(loop: Any, condition: Any, scope: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """For `names in array`: the values of the names in each pass that meets the condition."""
    if loop.data != "binary" or loop.children[1] != "in":
        raise error_at(loop.meta.line, "a macro loop must read 'NAME in ARRAY'.")
    target, _, array = loop.children
    names = [str(n.children[0]) for n in (target.children if target.data == "tuple" else [target])]
    items = value_of(array, scope)
    if not isinstance(items, list):
        raise error_at(loop.meta.line, f"a macro loop needs an array, not {printed(items)}.")
    for item in items:
        values = item if target.data == "tuple" else (item,)
        if not isinstance(values, tuple) or len(values) != len(names):
            raise error_at(loop.meta.line, f"{printed(item)} does not fit ({', '.join(names)}).")
        bound = dict(zip(names, values, strict=True))
        if condition is None or value_of(condition, scope | bound):
            yield bound


def _value(node: Any, scope: dict[str, Any]) -> Any:
    parts = node.children
    match node.data:
        case "number":
            return float(parts[0].lower().replace("d", "e"))
        case "string":
            return parts[0][1:-1]
        case "name":
            known = {"true": True, "false": False} | scope
            if parts[0] not in known:
                raise error_at(node.meta.line, f"the macro variable '{parts[0]}' is not defined.")
            return known[parts[0]]
        case "unary":
            return _UNARY[parts[0].strip("() \t")](_value(parts[1], scope))
        case "binary":
            left = _value(parts[0], scope)
            if parts[1] in ("&&", "||"):
                return (
                    bool(left)
                    if bool(left) == (parts[1] == "||")
                    else bool(_value(parts[2], scope))
                )
            return _BINARY[parts[1]](left, _value(parts[2], scope))
        case "call":
            return _call(parts[0], parts[1:], scope)
        case "selection":
            kept = bindings(parts[0], parts[1], scope)
            return [_value(parts[0].children[0], scope | bound) for bound in kept]
        case "comprehension":
            passes = bindings(parts[1], parts[2] if len(parts) > 2 else None, scope)
            return [_value(parts[0], scope | bound) for bound in passes]
    values = [_value(part, scope) for part in parts]
    match node.data:
        case "range":
            first, step, last = values if len(values) == 3 else (values[0], 1, values[1])
            count = math.floor((last - first) / step + 1e-10) + 1
            if count > _LONGEST:
                raise ValueError(f"a range of {count:,} values is too long")
            return [first + i * step for i in range(count)]
        case "index":
            return _indexed(values[0], values[1:])
    return tuple(values) if node.data == "tuple" else values


def _call(name: Any, arguments: list, scope: dict[str, Any]) -> Any:
    if name == "defined" and len(arguments) == 1:
        return arguments[0].children[0] in scope
    values, function = [_value(argument, scope) for argument in arguments], scope.get(name)
    if isinstance(function, Function):
        return _value(function.body, scope | dict(zip(function.arguments, values, strict=True)))
    if name not in _FUNCTIONS:
        raise error_at(name.line, f"the macro function '{name}' is not defined.")
    return _FUNCTIONS[name](*values)


def _indexed(whole: Any, indices: list) -> Any:
    flat = [i for index in indices for i in (index if isinstance(index, list) else [index])]
    if not all(i == int(i) and 1 <= i <= len(whole) for i in flat):
        raise IndexError(f"the index {printed(flat)} is outside 1 to {len(whole)}")
    picked = [whole[int(i) - 1] for i in flat]
    if isinstance(whole, str):
        return "".join(picked)
    return picked[0] if len(picked) == 1 else picked
