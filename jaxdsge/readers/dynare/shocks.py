"""The shocks blocks: sizes, correlations and distributions of shocks and measurement errors."""

import re
from collections.abc import Collection

from jaxdsge.errors import Error, suggestion
from jaxdsge.model import symbols
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.readers.dynare.correlations import Correlations, Pair
from jaxdsge.readers.dynare.statements import Piece, Statement, split_outside_brackets
from jaxdsge.readers.dynare.workspace import UnknownValue, Value, Workspace
from jaxdsge.readers.shock_laws import LAWS, arguments_of, usual_name

_ENTRY = re.compile(r"(var|corr)\s+(\w+)\s*(?:,\s*(\w+)\s*)?(?:=(.*))?", re.IGNORECASE)
_DISTRIBUTION = re.compile(r"distribution\s+(\w+)\s*(?:\((.*)\))?", re.IGNORECASE)


class Shocks:
    """The sizes go into the workspace, as "stderr e"."""

    def __init__(self, workspace: Workspace, shocks: list[str], variables: list[str]):
        self._workspace, self._shocks, self._variables = workspace, shocks, variables
        self.sized: dict[str, Piece] = {}
        self.correlations = Correlations(workspace)
        self.laws: dict[str, tuple[Distribution, Piece]] = {}

    def pair(self, first: str, second: str, where: Piece) -> Pair:
        """The two in their declared order. From now on their correlation is a parameter."""
        self.require([first, second], where)
        names = self._shocks if first in self._shocks else self._variables
        if first == second or second not in names:
            raise where.error("a correlation needs two shocks, or two observed variables.")
        first, second = sorted((first, second), key=names.index)
        if (first, second) not in self.correlations.pairs:
            self.correlations.pairs.append((first, second))
        return first, second

    def require(self, names: Collection[str], where: Piece) -> None:
        for name in names:
            if name not in self._shocks + self._variables:
                raise where.error(f"'{name}' is not declared.{suggestion(name, self._shocks)}")
            self.sized.setdefault(name, where)

    def read(self, block: Statement) -> list[Piece]:
        """Returns the deterministic shocks, which are no part of the stochastic model."""
        workspace = self._workspace
        if "overwrite" in block.options:
            for name in self.sized:
                workspace.set(symbols.stderr_name(name), 0.0)
            self.laws.clear()
            self.correlations.clear()
        deterministic, subject = [], None
        words = [re.split(r"\W", piece.flat)[0].lower() for piece in block.body]
        for piece, word, following in zip(block.body, words, [*words[1:], ""], strict=False):
            entry = _ENTRY.fullmatch(piece.flat)
            _, first, second, value = entry.groups() if entry else [None] * 4
            if entry:
                subject = None if second else first
            if word == "distribution":
                self._law(subject, piece)
            elif word == "stderr" and subject:
                self._size(subject, workspace.try_number(piece.after(len(word))), piece)
            elif word in ("periods", "values") and subject:
                deterministic.append(piece)
            elif first and second and value is not None:
                number = workspace.try_number(piece.part(value))
                self.correlations.give(self.pair(first, second, piece), number, word == "corr")
            elif not first or second or word == "corr":
                raise piece.error(f"'{piece.flat}' is not supported in a shocks block.")
            elif value is not None:
                variance = workspace.try_number(piece.part(value))
                if isinstance(variance, float) and variance < 0:
                    raise piece.error(f"the variance of {first} is negative.")
                self._size(first, variance**0.5 if isinstance(variance, float) else variance, piece)
            elif following in ("var", "corr", ""):
                raise piece.error(
                    f"'{piece.flat}' needs a size, as in 'var {first}; stderr 0.01;'."
                )
        self.correlations.end_block(block.whole)
        return deterministic

    def _law(self, name: str | None, where: Piece) -> None:
        """An extension: Dynare has no such statement."""
        match = _DISTRIBUTION.fullmatch(where.flat)
        if name is None or match is None:
            raise where.error(
                "a distribution follows its shock, as in "
                "'var e; stderr 0.01; distribution student_t(5);'."
            )
        self.require([name], where)
        kind = usual_name(match[1])
        if kind not in LAWS:
            hint = suggestion(match[1], map(str.lower, LAWS))
            raise where.error(f"'{match[1]}' is not a distribution for a shock.{hint}")
        given = split_outside_brackets(match[2], ",") if (match[2] or "").strip() else []
        if len(given) != len(wanted := arguments_of(kind)):
            takes = f"one argument, its {wanted[0]}" if wanted else "no argument"
            raise where.error(f"{match[1]} takes {takes}. The size is given by stderr.")
        if (line := self._workspace.doubt) is not None:
            raise where.error(f"the distribution depends on the MATLAB code on line {line}.")
        try:
            law = LAWS[kind](*(self._workspace.number(where.part(text)) for text in given))
        except (Error, UnknownValue) as problem:
            raise where.error(f"the distribution of {name}: {str(problem).rstrip('.')}.") from None
        self.laws[name] = law, where

    def _size(self, name: str, value: Value, where: Piece) -> None:
        self.require([name], where)
        self._workspace.set(
            symbols.stderr_name(name), abs(value) if isinstance(value, float) else value
        )
