"""Cut a file into its eight sections and their statements."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import sympy
from lark import Token, Tree

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers.arithmetic import to_sympy
from jaxdsge.readers.syntax import error_at, parse_tree

_DISTRIBUTION = ({"distribution"}, "NAME: NORMAL, MEAN=0, SIGMA=1;")
# Section: the kinds of statement that it takes, and an example for error messages.
_SECTIONS = {
    "$ModelSpec": ({"condition", "assignment", "definition"}, "K_f = I + (1 - delta) * K;"),
    "$Parameters": ({"assignment"}, "beta = 0.99;"),
    "$ShockDist": _DISTRIBUTION,
    "$SteadyStatesAnalytic": ({"definition"}, "A := 0;"),
    "$SteadyStateStartVals": ({"assignment"}, "K = 23;"),
    "$Priors": _DISTRIBUTION,
    "$InitDraws": _DISTRIBUTION,
    "$StatesGridBounds": ({"interval"}, "K = 20, 50;"),
}


@dataclass(frozen=True)
class Statement:
    """A statement: its rule in `dge.lark`, that rule's children, and its text less comments."""

    kind: str
    parts: list
    line: int
    text: str

    @classmethod
    def of(cls, tree: Tree, source: str) -> "Statement":
        written = source[tree.meta.start_pos : tree.meta.end_pos]
        text = " ".join(re.sub(r"//[^\n]*|/\*.*?\*/", " ", written, flags=re.DOTALL).split())
        return cls(str(tree.data), tree.children, tree.meta.line, text.rstrip("; "))

    def error(self, message: str) -> ModelError:
        return error_at(self.line, message)


def sections_of(source: str) -> dict[str, list[Statement]]:
    """The statements of each of the eight sections. A section that the file lacks has none."""
    sections: dict[str, list[Statement]] = {section: [] for section in _SECTIONS}
    spelled = {section.lower(): section for section in _SECTIONS}
    section = None
    for item in parse_tree("dge/dge.lark", source).children:
        if isinstance(item, Token):
            if item.lower() not in spelled:
                raise error_at(
                    item.line, f"'{item}' is not a section.{suggestion(item, _SECTIONS)}"
                )
            section = spelled[item.lower()]
            continue
        statement = Statement.of(item, source)
        if section is None:
            raise statement.error("this stands before the first section. Begin with $ModelSpec.")
        kinds, example = _SECTIONS[section]
        if statement.kind not in kinds:
            raise statement.error(
                f"'{statement.text}' does not belong under {section}, "
                f"whose statements look like '{example}'"
            )
        sections[section].append(statement)
    if not sections["$ModelSpec"]:
        raise ModelError("The model has no equations: a $ModelSpec section is required.")
    return sections


def number(tree: Tree, parameters: Mapping[str, float]) -> float:
    """The value of a constant expression, which may use the `parameters` that are set so far."""

    def resolve(token: Token) -> sympy.Expr:
        if token != "e" and token not in parameters:
            raise error_at(token.line, f"'{token}' has no value at this point.")
        return sympy.E if token == "e" else sympy.Float(parameters[token])

    value = complex(to_sympy(tree, resolve))
    if value.imag or not math.isfinite(value.real):
        raise error_at(tree.meta.line, "this is not a finite real number.")
    return value.real
