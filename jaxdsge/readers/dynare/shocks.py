"""The shocks blocks: sizes, correlations and distributions of shocks and measurement errors."""

import math
import re
from collections.abc import Collection

from jaxdsge.errors import Error, suggestion
from jaxdsge.model import symbols
from jaxdsge.numerics.distributions import Distribution
from jaxdsge.readers.dynare.statements import Piece, Statement, split_outside_brackets
from jaxdsge.readers.dynare.workspace import UnknownValue, Value, Workspace
from jaxdsge.readers.shock_laws import LAWS, arguments_of, usual_name

_ENTRY = re.compile(r"(var|corr)\s+(\w+)\s*(?:,\s*(\w+)\s*)?(?:=(.*))?", re.IGNORECASE)
_DISTRIBUTION = re.compile(r"distribution\s+(\w+)\s*(?:\((.*)\))?", re.IGNORECASE)


class Shocks:
    """The values go into the workspace, as "stderr e" and "corr a, b"."""

    def __init__(self, workspace: Workspace, shocks: list[str], variables: list[str]):
        self._workspace, self._shocks, self._variables = workspace, shocks, variables
        self.sized: dict[str, Piece] = {}
        self.pairs: list[tuple[str, str]] = []
        self.given_as_covariance: set[tuple[str, str]] = set()
        # While a size is zero, the correlation cannot carry the covariance.
        self._dormant: dict[tuple[str, str], Value] = {}
        self.laws: dict[str, tuple[Distribution, Piece]] = {}

    def pair(self, first: str, second: str, where: Piece) -> str:
        """The name of the pair's correlation, with the two in their declared order."""
        names = self._shocks if first in self._shocks else self._variables
        if first == second or second not in names:
            raise where.error("a correlation needs two shocks, or two observed variables.")
        first, second = sorted((first, second), key=names.index)
        if (first, second) not in self.pairs:
            self.pairs.append((first, second))
        return symbols.corr_name(first, second)

    def require(self, names: Collection[str], where: Piece) -> None:
        for name in names:
            if name not in self._shocks + self._variables:
                raise where.error(f"'{name}' is not declared.{suggestion(name, self._shocks)}")
            self.sized.setdefault(name, where)

    def read(self, block: Statement) -> list[Piece]:
        """Returns the deterministic shocks, which are no part of the stochastic model."""
        workspace = self._workspace
        if "overwrite" in block.options:
            for name in [
                *map(symbols.stderr_name, self.sized),
                *(symbols.corr_name(*p) for p in self.pairs),
            ]:
                workspace.set(name, 0.0)
            self.laws.clear()
            self._dormant.clear()
        # Dynare keeps covariances, not correlations, when a later block changes a size.
        covariances = {pair: self._covariance(*pair) for pair in self.pairs} | self._dormant
        correlations: dict[tuple[str, str], Value] = {}
        deterministic, pending, subject = [], None, None
        for piece in block.body:
            word, entry = re.split(r"\W", piece.flat)[0].lower(), _ENTRY.fullmatch(piece.flat)
            if entry:
                subject = None if entry[3] else entry[2]
            if word == "distribution":
                self._law(subject, piece)
            elif word == "stderr" and pending:
                self._size(pending, workspace.try_number(piece.after(len(word))), piece)
            elif word in ("periods", "values") and pending:
                deterministic.append(piece)
            elif entry is None or (entry[4] is None and (entry[3] or word == "corr")):
                raise piece.error(f"'{piece.flat}' is not supported in a shocks block.")
            elif entry[4] is None:
                pending = entry[2]
            elif entry[3] is None:
                variance = workspace.try_number(piece.part(entry[4]))
                if isinstance(variance, float) and variance < 0:
                    raise piece.error(f"the variance of {entry[2]} is negative.")
                self._size(
                    entry[2], variance**0.5 if isinstance(variance, float) else variance, piece
                )
            else:
                self.require(entry.groups()[1:3], piece)
                name, value = (
                    self.pair(entry[2], entry[3], piece),
                    workspace.try_number(piece.part(entry[4])),
                )
                pair = next(pair for pair in self.pairs if symbols.corr_name(*pair) == name)
                (correlations if word == "corr" else covariances)[pair] = value
                self.given_as_covariance -= {pair}
                self.given_as_covariance |= {pair} if word == "var" else set()
        for pair in self.pairs:
            value = (
                correlations[pair]
                if pair in correlations
                else self._correlation(pair, covariances[pair])
            )
            if isinstance(value, float) and abs(value) > 1 + 1e-12:
                raise block.whole.error(
                    f"the correlation of {' and '.join(pair)} would be {value:.4g}."
                )
            workspace.set(symbols.corr_name(*pair), value)
        self._dormant = {
            pair: covariance
            for pair, covariance in covariances.items()
            if pair not in correlations and self._scale(pair) == 0
        }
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

    def _scale(self, pair: tuple[str, str]) -> Value:
        return _product(
            *(self._workspace.values.get(symbols.stderr_name(name), 0.0) for name in pair)
        )

    def _covariance(self, first: str, second: str) -> Value:
        correlation = self._workspace.values.get(symbols.corr_name(first, second), 0.0)
        return _product(correlation, self._scale((first, second)))

    def _correlation(self, pair: tuple[str, str], covariance: Value) -> Value:
        scale = self._scale(pair)
        if isinstance(scale, float) and scale == 0:
            return 0.0
        return _product(covariance, 1 / scale if isinstance(scale, float) else scale)


def _product(*values: Value) -> Value:
    unknown = [value for value in values if isinstance(value, UnknownValue)]
    return (
        unknown[0] if unknown else math.prod(value for value in values if isinstance(value, float))
    )
