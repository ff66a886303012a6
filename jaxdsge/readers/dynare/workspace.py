"""The values of names as a file runs from top to bottom, and the little MATLAB that can set them.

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

from jaxdsge.errors import DataError, ModelError
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.expressions import Build, expression
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets
from jaxdsge.readers.mat_file import variables_in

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
_ASSIGNMENT = re.compile(r"(\[[\w\s,~]*\]|[A-Za-z_]\w*)\s*([(.{][^=]*?)?\s*=(?!=)(.*)", re.DOTALL)
_SET_PARAM = re.compile(r"""set_param_value\s*\(\s*['"](\w+)['"]\s*,(.*)\)""", re.DOTALL)
_EDITS_MODEL = re.compile(
    r"M_\.(params|Sigma_e|H|Correlation_matrix\w*)\b[^=]*=(?!=)|Sigma_e\s*=|set_param_value\b"
)
_INLINE = re.compile(r"(.*[\w)\]'])\s+([A-Za-z_]\w*\s*[-+*/]?=(?!=).*|set_param_value.*)")
_CONTROL = re.compile(
    r"(if|elseif|else|for|parfor|while|switch|try|function|end(?:if|for|while)?)\b(.*)"
)


class UnknownValue(Exception):
    """Its text says why."""


Value = float | np.ndarray | UnknownValue


@dataclass
class _Construct:
    """An open MATLAB `if`, loop or the like."""

    line: int
    runs: bool | None  # whether the current branch does; None if that cannot be known
    taken: bool | None = False  # whether an earlier branch did
    repeats: bool = False
    assigned: set[str] = field(default_factory=set)


class Workspace:
    def __init__(self, parameters: list[str], folder: Folder):
        self._folder = folder
        # MATLAB holds a copy of each parameter, which its own code can change without Dynare's.
        self._copies: dict[str, Value] = {}
        self.values: dict[str, Value] = {}
        self._parameters = parameters
        self._built = 0
        self._open: list[_Construct] = []

    @property
    def skipping(self) -> bool:
        """Inside a branch that is known not to run."""
        return any(construct.runs is False for construct in self._open)

    @property
    def doubt(self) -> int | None:
        """The line of an open construct of which it cannot be known whether it runs."""
        return next((construct.line for construct in self._open if construct.runs is None), None)

    def set(self, name: str, value: Value) -> None:
        if self.doubt is not None:
            value = UnknownValue(f"it depends on the MATLAB code on line {self.doubt}")
        self.values[name] = value
        self._copies.pop(name, None)
        for construct in self._open:
            construct.assigned.add(name)

    def declare(self, name: str) -> None:
        if name in self.values:
            self._copies[name] = self.values.pop(name)

    def _set_in_matlab(self, name: str, value: Value) -> None:
        if name not in self._parameters:
            self.set(name, value)
        elif self.doubt is None and not any(construct.repeats for construct in self._open):
            self._copies[name] = value
        else:
            self._copies[name] = UnknownValue(f"MATLAB code sets its own '{name}'")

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

    def run_matlab(self, piece: Piece) -> bool:
        """Follow what can be followed. Returns whether that was everything."""
        commands = filter(None, split_outside_brackets(piece.text, ";,"))
        followed = [self._run(piece.part(command)) for command in commands]
        return all(followed)

    def _run(self, piece: Piece) -> bool:
        if control := _CONTROL.fullmatch(piece.text):
            # A statement can follow the condition with only a space between.
            inline = _INLINE.fullmatch(control[2]) if control[1] != "function" else None
            if inline is None or (control[1] == "for" and "=" not in inline[1]):
                return self._control(control[1], piece.part(control[2]))
            followed = self._control(control[1], piece.part(inline[1]))
            return self._run(piece.part(inline[2])) and followed
        if self.skipping:
            return True
        if (call := _SET_PARAM.fullmatch(piece.text)) is not None:
            if call[1] not in self._parameters:
                raise piece.error(f"set_param_value: '{call[1]}' is not a parameter.")
            self.set(call[1], self.try_number(piece.part(call[2]), self._copies, infinite=True))
            return True
        if _EDITS_MODEL.match(piece.text):
            raise piece.error(
                f"the MATLAB code '{piece.text[:50]}' changes the model, and cannot be run. "
                "Use a plain assignment or a shocks block."
            )
        words = re.findall(r"[^\s(),'\"]+", piece.text) or [""]
        if words[0] == "load" and self._load(words[1:]):
            return True
        is_script = piece.text.isidentifier() and self._folder.has(f"{piece.text}.m")
        if words[0] in ("load", "eval", "run") or is_script:
            named = words[2:] if words[0] == "load" else []
            for name in named or filter(str.isidentifier, [*self.values, *self._parameters]):
                self._set_in_matlab(
                    name, UnknownValue(f"line {piece.line} may have changed '{name}'")
                )
            return False
        assignment = _ASSIGNMENT.fullmatch(
            re.sub(r"^(\w+)\s*([-+*/])=(.*)", r"\1 = \1\2(\3)", piece.text)
        )
        if assignment is None:
            return False
        target, part, right = assignment.groups()
        value: Value = UnknownValue(f"'{target}' comes from the MATLAB code on line {piece.line}")
        if not part and not target.startswith("["):
            found = self._array(piece.part(right))
            value = value if found is None else found
        for name in re.findall(r"\w+", target):
            self._set_in_matlab(name, value)
        # After other MATLAB on its line, an assignment does not reach Dynare's parameter.
        return not isinstance(value, UnknownValue) and target not in self._parameters

    def _load(self, arguments: list[str]) -> bool:
        """Read the numbers in a .mat file, if it can be read."""
        name = arguments[0] if arguments else ""
        try:
            raw = self._folder.binary(name) or self._folder.binary(f"{name}.mat")
            saved = variables_in(raw) if raw else None
        except DataError:
            return False
        if saved is None or ("M_" in saved and not arguments[1:]):
            return False
        for name in arguments[1:] or saved:
            array = saved.get(name)
            if isinstance(array, np.ndarray):
                numeric = array.dtype.kind in "fiub"
                value = array.astype(float) if numeric else UnknownValue(f"'{name}' is no number")
                self._set_in_matlab(name, value)
        return True

    def _array(self, piece: Piece) -> float | np.ndarray | None:
        """A number, a range, or a matrix of them."""
        text = piece.text
        try:
            if matrix := re.fullmatch(r"\[([^\[\]]*)\]\s*(')?", text):
                # Spaces separate entries, except around a binary operator.
                tight = re.sub(r"\s*([*/^:])\s*|\s*([+-])\s+", r"\1\2", matrix[1])
                rows = [
                    split_outside_brackets(row, ", ") for row in tight.split(";") if row.strip()
                ]
                array = np.block([self._row(row, piece) for row in rows])
                return array.T if matrix[2] else array
            return self._entry(piece)
        except (UnknownValue, ValueError, ArithmeticError):
            return None

    def _row(self, cells: list[str], where: Piece) -> list[np.ndarray]:
        entries = [np.atleast_2d(self._entry(where.part(cell))) for cell in cells if cell]
        self._count(sum(entry.size for entry in entries), where)
        return entries

    def _count(self, numbers: int, where: Piece) -> None:
        self._built += max(numbers, 0)
        limits.CELLS.check(self._built, where.line)

    def _entry(self, piece: Piece) -> float | np.ndarray:
        if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?|nan", piece.text, re.IGNORECASE):
            return float(piece.text)
        value = self.values.get(piece.text)
        if isinstance(value, np.ndarray):
            return value
        if column := re.fullmatch(r"(\w+)\(\s*:\s*,\s*(\d+)\s*\)", piece.text):
            matrix = self.values.get(column[1])
            if (
                isinstance(matrix, np.ndarray)
                and 1 <= int(column[2]) <= np.atleast_2d(matrix).shape[1]
            ):
                return np.atleast_2d(matrix)[:, [int(column[2]) - 1]]
        ends = [
            self.number(piece.part(part), self._copies, infinite=True)
            for part in split_outside_brackets(piece.text, ":")
        ]
        if len(ends) == 1:
            return ends[0]
        first, step, last = ends if len(ends) == 3 else (ends[0], 1.0, ends[1])
        count = math.floor((last - first) / step + 1e-10) + 1
        self._count(count, piece)
        return first + step * np.arange(max(count, 0))

    def _control(self, word: str, rest: Piece) -> bool:
        limits.NESTING.check(len(self._open), rest.line)
        if word.startswith("end"):
            closed = self._open.pop() if self._open else None
            for name in closed.assigned if closed and closed.repeats else ():
                self.set(
                    name,
                    UnknownValue(f"it is set in the MATLAB loop that ends on line {rest.line}"),
                )
            return closed is not None and not closed.repeats
        if word == "for" and (loop := re.fullmatch(r"\(?\s*(\w+)\s*=(.*)", rest.text)):
            # Only the first pass is followed: that is all there is before a command inside it.
            values = self._array(rest.part(loop[2][:-1] if rest.text.startswith("(") else loop[2]))
            runs = None if values is None else np.size(values) > 0
            self._open.append(
                _Construct(rest.line, runs, repeats=values is None or np.size(values) != 1)
            )
            if not self.skipping and loop[1] not in self._parameters:
                self.set(loop[1], 0.0 if values is None or not runs else float(np.ravel(values)[0]))
            return False
        if word == "if":
            self._open.append(_Construct(rest.line, False))
        elif word not in ("elseif", "else") or not self._open:
            self._open.append(_Construct(rest.line, None))
            return False
        construct = self._open[-1]
        condition = 1.0 if word == "else" else self.try_number(rest, self._copies)
        holds = None if isinstance(condition, UnknownValue) else bool(condition)
        if construct.taken or holds is False:
            construct.runs = False
        else:
            construct.runs = construct.taken = None if construct.taken is None else holds
        if word == "else" and rest.text:
            return self._run(rest)
        return construct.runs is not None
