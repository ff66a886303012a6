"""Evaluate macro expressions, within a budget of work."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lark import Tree

from jaxdsge.errors import ModelError
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.macro_operations import (
    BINARY,
    FLAG,
    FUNCTIONS,
    UNARY,
    indexed,
    printed,
    size_of,
    spanned,
)
from jaxdsge.readers.syntax import error_at, parse_tree

_ITEMS_IN_A_STEP = 20
_CONSTANTS = {"true": True, "false": False, "inf": math.inf, "nan": math.nan}


@dataclass(frozen=True)
class Function:
    arguments: list[str]
    body: Tree


class Budget:
    """Counts the work that a file's macros have done, and raises beyond the limit."""

    def __init__(self) -> None:
        self._steps = 0.0

    def spend(self, line: int, steps: int = 1, items: float = 0) -> None:
        self._steps += steps + items / _ITEMS_IN_A_STEP
        limits.MACRO_STEPS.check(self._steps, line)


def parse(text: str, line: int) -> Tree:
    return _parsed(text, line, str(line))


@functools.lru_cache(maxsize=1024)
def _parsed(text: str, line: int, place: str) -> Tree:
    """Parse and cache. `place` is in the key only to tell the same line of two files apart."""
    lines = [line] * (text.count("\n") + 1)
    return parse_tree("dynare/macro.lark", text, "formula", lines).children[0]


@dataclass(frozen=True)
class Scope:
    """The names in force: those of the function that is being called, and then the file's.

    As in Dynare, a loop's variable stays defined after the loop, and a call's arguments are
    evaluated inside the new function's scope, where the earlier ones are bound already.
    """

    of_file: dict[str, Any]
    of_call: dict[str, Any] | None = None
    of_callers: dict[str, Any] = field(default_factory=dict)  # Dynare would stop, not look here.

    def __contains__(self, name: str) -> bool:
        return name in self.of_file or name in (self.of_call or ())

    def get(self, name: str) -> Any:
        places = (self.of_call or {}, self.of_file, self.of_callers)
        return next((names[name] for names in places if name in names), None)

    def bind(self, values: dict[str, Any]) -> None:
        (self.of_file if self.of_call is None else self.of_call).update(values)

    def for_call(self) -> "Scope":
        return Scope(self.of_file, {}, self.of_callers | (self.of_call or {}))


def defined_by_option(text: str, defines: dict[str, Any]) -> Any:
    """The value of `-DNAME=text`, after the earlier `defines`. The text may be empty."""
    return value_of(parse(text, 1), Scope(dict(defines))) if text else FLAG


def value_of(node: Any, scope: Scope, budget: Budget | None = None) -> Any:
    """Evaluate a parsed macro expression. Whatever goes wrong is an error that names its line."""
    try:
        return _value(node, scope, budget or Budget())
    except (ArithmeticError, IndexError, TypeError, ValueError) as problem:
        raise error_at(node.meta.line, f"this macro expression is not valid: {problem}.") from None
    except RecursionError:
        raise error_at(
            node.meta.line, "this macro is nested too deeply, or calls itself."
        ) from None


def bindings(loop: Any, condition: Any, scope: Scope, budget: Budget) -> Iterator[dict[str, Any]]:
    """For `names in array`, yield the names' values in each pass that meets the condition.

    Each pass binds them in `scope` before it is yielded.
    """
    line = loop.meta.line
    if loop.data != "binary" or loop.children[1].lower() != "in":
        raise error_at(line, "a macro loop must read 'NAME in ARRAY'.")
    target, _, array = loop.children
    targets = target.children if target.data == "tuple" else [target]
    if any(node.data != "name" for node in targets):
        raise error_at(line, "a macro loop must read 'NAME in ARRAY'.")
    names, items = [str(node.children[0]) for node in targets], value_of(array, scope, budget)
    if not isinstance(items, list):
        raise error_at(line, f"a macro loop needs an array, not {printed(items)}.")
    budget.spend(line, len(items))
    for item in items:
        values = item if target.data == "tuple" else (item,)
        if not isinstance(values, tuple) or len(values) != len(names):
            raise error_at(line, f"{printed(item)} does not fit ({', '.join(names)}).")
        bound = dict(zip(names, values, strict=True))
        scope.bind(bound)
        if condition is None or value_of(condition, scope, budget):
            yield bound


def _value(node: Any, scope: Scope, budget: Budget) -> Any:
    line = node.meta.line
    try:
        value = _computed(node, scope, budget)
        size = size_of(value)
        limits.MACRO_VALUE.check(size)
    except ModelError as problem:
        raise (
            problem if str(problem).startswith("line") else error_at(line, str(problem))
        ) from None
    budget.spend(line, items=size)
    return value


def _computed(node: Any, scope: Scope, budget: Budget) -> Any:
    parts = node.children
    value = functools.partial(_value, scope=scope, budget=budget)
    match node.data:
        case "number":
            return float(parts[0].lower().replace("d", "e"))
        case "string":
            return parts[0][1:-1]
        case "name":
            found = scope.get(parts[0])
            found = _CONSTANTS.get(parts[0].lower()) if found is None else found
            if found is None:
                raise error_at(node.meta.line, f"the macro variable '{parts[0]}' is not defined.")
            if isinstance(found, Function):
                raise TypeError(f"the function '{parts[0]}' needs arguments")
            return found
        case "unary":
            return UNARY["".join(parts[0].split()).strip("()").lower()](value(parts[1]))
        case "binary" if parts[1] in ("&&", "||"):
            holds = bool(value(parts[0]))
            return holds if holds == (parts[1] == "||") else bool(value(parts[2]))
        case "binary" if parts[1].lower() == "in":
            among = value(parts[2])  # First, as in Dynare: a loop in it may set a name on the left.
            return BINARY["in"](value(parts[0]), among)
        case "binary":
            left, right = value(parts[0]), value(parts[2])
            if parts[1] in ("-", "|", "&"):  # These compare each item with each other.
                budget.spend(node.meta.line, items=size_of(left) * size_of(right) / 10)
            return BINARY[parts[1]](left, right)
        case "call":
            return _call(parts[0], parts[1:], scope, budget)
        case "selection":
            kept = bindings(parts[0], parts[1], scope, budget)
            return [value(parts[0].children[0]) for _ in kept]
        case "comprehension":
            passes = bindings(parts[1], parts[2] if len(parts) > 2 else None, scope, budget)
            return [value(parts[0]) for _ in passes]
    values = list(map(value, parts))
    match node.data:
        case "range":
            return spanned(*(values if len(values) == 3 else (values[0], 1.0, values[1])))
        case "index":
            return indexed(values[0], values[1:])
    return tuple(values) if node.data == "tuple" else values


def _call(name: Any, arguments: list, scope: Scope, budget: Budget) -> Any:
    if name.lower() == "defined" and [argument.data for argument in arguments] == ["name"]:
        return arguments[0].children[0] in scope
    if isinstance(function := scope.get(name), Function):
        if len(arguments) != len(function.arguments):
            raise TypeError(f"'{name}' takes {len(function.arguments)} argument(s)")
        inside = scope.for_call()
        for parameter, argument in zip(function.arguments, arguments, strict=True):
            inside.bind({parameter: _value(argument, inside, budget)})
        return _value(function.body, inside, budget)
    if name.lower() not in FUNCTIONS:
        raise error_at(name.line, f"the macro function '{name}' is not defined.")
    result = FUNCTIONS[name.lower()](*(_value(argument, scope, budget) for argument in arguments))
    # Python's whole numbers would grow without end.
    return float(result) if type(result) is int else result
