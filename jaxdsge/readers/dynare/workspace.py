"""The values of names as a file runs from top to bottom.

A value that only real MATLAB could compute is unknown, with the reason. That is an error only if
the model turns out to need it.
"""

import math
import re
from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from lark import Token
from scipy import special

from jaxdsge.errors import ModelError
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.expressions import Build, expression
from jaxdsge.readers.dynare.statements import Piece

_CONSTANTS: dict[str, Any] = {"pi": math.pi, "eps": 2.0**-52, "true": 1.0, "false": 0.0}
_CONSTANTS |= {"Inf": math.inf, "inf": math.inf}
_MATLAB_FUNCTIONS = {
    "floor": (sympy.floor, 1),
    "ceil": (sympy.ceiling, 1),
    "round": (lambda x: sympy.sign(x) * sympy.floor(abs(x) + 0.5), 1),
    "mod": (sympy.Mod, 2),
    "gamma": (lambda x: sympy.Float(math.gamma(x)), 1),
    "log2": (lambda x: sympy.log(x) / math.log(2), 1),
    "norminv": (lambda p: sympy.Float(special.ndtri(float(p))), 1),
}


class UnknownValue(Exception):
    """Its text says why."""


Value = float | np.ndarray | UnknownValue


@dataclass
class Construct:
    """An open MATLAB `if`, loop or the like."""

    line: int
    runs: bool | None  # whether the current branch does; None if that cannot be known
    taken: bool | None = False  # whether an earlier branch did
    repeats: bool = False
    assigned: set[str] = field(default_factory=set)


class Workspace:
    def __init__(self, parameters: list[str]):
        # MATLAB holds a copy of each parameter, which its own code can change without Dynare's.
        self.copies: dict[str, Value] = {}
        self.values: dict[str, Value] = {}
        self.parameters = parameters
        self.open: list[Construct] = []

    @property
    def skipping(self) -> bool:
        """Inside a branch that is known not to run."""
        return any(construct.runs is False for construct in self.open)

    @property
    def doubt(self) -> int | None:
        """The line of an open construct of which it cannot be known whether it runs."""
        return next((construct.line for construct in self.open if construct.runs is None), None)

    def set(self, name: str, value: Value) -> None:
        if self.doubt is not None:
            value = UnknownValue(f"it depends on the MATLAB code on line {self.doubt}")
        self.values[name] = value
        self.copies.pop(name, None)
        for construct in self.open:
            construct.assigned.add(name)

    def declare(self, name: str) -> None:
        if name in self.values:
            self.copies[name] = self.values.pop(name)

    def set_in_matlab(self, name: str, value: Value) -> None:
        if name not in self.parameters:
            self.set(name, value)
        elif self.doubt is None and not any(construct.repeats for construct in self.open):
            self.copies[name] = value
        else:
            self.copies[name] = UnknownValue(f"MATLAB code sets its own '{name}'")

    def try_number(
        self, piece: Piece, known: dict[str, Value] | None = None, infinite: bool = False
    ) -> Value:
        try:
            return self.number(piece, known, infinite)
        except UnknownValue as reason:
            return reason

    def number(
        self, piece: Piece, known: dict[str, Value] | None = None, infinite: bool = False
    ) -> float:
        """`known` holds further names, which take precedence. `infinite` allows Inf."""
        values = ChainMap(known or {}, self.values, _CONSTANTS)

        def lookup(name: Token) -> np.ndarray:
            value = values.get(name, UnknownValue(f"'{name}' has no value on line {name.line}"))
            if isinstance(value, UnknownValue):
                raise value
            return np.atleast_2d(value)

        def scalar(name: Token) -> sympy.Expr:
            if lookup(name).size != 1:
                raise UnknownValue(f"'{name}' is not one number on line {name.line}")
            return sympy.Float(lookup(name).item())

        def indexed(name: Token, arguments: list, build: Build) -> sympy.Expr | None:
            if name in ("length", "numel") and arguments[0].data == "name":
                return sympy.Integer(lookup(arguments[0].children[0]).size)
            if name not in values:
                return None
            array, position = lookup(name), tuple(int(build(part)) - 1 for part in arguments)
            if min(position) < 0:
                raise IndexError
            return sympy.Float((array.ravel("F") if len(position) == 1 else array)[position])

        try:
            plain = Piece(re.sub(r"\.(?=[*/^])", " ", piece.text), piece.lines)
            result = complex(expression(plain.tree(), scalar, indexed, _MATLAB_FUNCTIONS, True))
        except limits.PastLimit:
            raise
        except (ModelError, IndexError, TypeError) as problem:
            raise UnknownValue(
                str(problem).split("\n")[0].rstrip(".") or f"see line {piece.line}"
            ) from None
        if result.imag or math.isnan(result.real) or (math.isinf(result.real) and not infinite):
            raise UnknownValue(f"line {piece.line} gives no finite real number")
        return result.real
