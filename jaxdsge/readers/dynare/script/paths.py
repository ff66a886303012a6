"""Values by period, as in 'var e; periods 1:4 6; values 0.1 (2*a);'. Several blocks have them."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets
from jaxdsge.readers.matlab.values import Unknown

_SPAN = re.compile(r"(\d{1,18})(?:\s*:\s*(\d{1,18}))?")
_NUMBER_OR_CHARACTER = re.compile(r"((?:[+-] ?)?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?)|.")


class ShockPath(NamedTuple):
    """One shock's numbers by period, from one entry of a block.

    If the entry cannot be read, `given` is the error's text. It is raised only by a command that
    needs the path.
    """

    shock: str
    multiplies: bool  # whether its numbers are factors, rather than values
    given: dict[int, float] | str
    line: int

    @property
    def by_period(self) -> dict[int, float]:
        if isinstance(self.given, str):
            raise ModelError(self.given)
        return self.given


def unknown_path(reason: str) -> ShockPath:
    """Stands for paths of which not even the shocks are known."""
    return ShockPath("", False, reason, 0)


def numbers(memory: Memory, piece: Piece) -> np.ndarray:
    """Evaluate a formula that must give finite real numbers, and return them as a vector."""
    value = memory.value(piece)
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return value.ravel("F")
    cause = value.reason if isinstance(value, Unknown) else "it gives no finite real numbers"
    raise piece.error(f"'{piece.flat}' cannot be evaluated: {cause}.")


def _dynare_list(text: str) -> list[str]:
    """Split a list of signed numbers and bracketed formulas. Any other text gives an empty list.

    Dynare needs nothing between the entries, so "1-2" and "(a)(b)" each hold two.
    """
    entries, depth = list[str](), 0
    for token in _NUMBER_OR_CHARACTER.finditer(text):
        if depth:
            entries[-1] += token[0]
        elif token[1] or token[0] == "(":
            entries.append(token[0])
        elif token[0] not in ", ":
            return []
        depth += (token[0] == "(") - (token[0] == ")")
    return entries


def by_period(
    evaluate: Callable[[Piece], np.ndarray], periods: Piece, values: Piece, first: int = 1
) -> dict[int, float]:
    """Pair the lists after 'periods' and 'values'. No period may come before `first`.

    Each value goes with one period or range, and a single value serves them all. A value that is a
    vector has an entry for each period of its range.
    """
    if _SPAN.sub("", periods.flat).strip(", "):
        raise periods.error("write the periods as whole numbers and ranges, such as 1:4 6.")
    ends = [(int(start), int(end or start)) for start, end in _SPAN.findall(periods.flat)]
    limits.CELLS.check(sum(end for _, end in ends), periods.line)
    spans = [range(start, end + 1) for start, end in ends]
    if len(texts := _dynare_list(values.flat)) != len(spans):
        texts = list(filter(None, split_outside_brackets(values.flat, ", ")))
        texts *= len(spans) if len(texts) == 1 else 1
    found = [evaluate(values.part(text)) for text in texts]
    pairs = list(zip(spans, found, strict=False))
    fits = all(span and span[0] >= first and len(x) in (1, len(span)) for span, x in pairs)
    if not (spans and fits and len(spans) == len(found)):
        raise periods.error(f"give one value for each period or range of periods, from {first}.")
    return {period: float(x[i % len(x)]) for span, x in pairs for i, period in enumerate(span)}


def discard(paths: list[ShockPath], memory: Memory) -> None:
    """Carry out the option overwrite. If its block may not run, the paths become unknown."""
    if (line := memory.evaluator.doubt) is None:
        paths.clear()
    else:
        reason = f"Whether earlier shocks are overwritten depends on the condition on line {line}."
        paths[:] = [path._replace(given=reason) for path in paths]


def shock_paths(
    body: Sequence[Piece], memory: Memory, words: Sequence[str] = ("values",), first: int = 1
) -> list[ShockPath]:
    """Read entries that each consist of 'var', 'periods' and one of `words`.

    The word 'values' gives levels, and any other gives factors.
    """
    declared, found = memory.declared, []
    known = declared.shocks + declared.deterministic
    for start in range(0, len(body), 3):
        pieces = body[start : start + 3]
        heads = [re.split(r"\W", piece.flat)[0].lower() for piece in pieces]
        if heads[:2] != ["var", "periods"] or heads[-1] not in words:
            raise pieces[0].error(f"write 'var NAME; periods ...; {' or '.join(words)} ...;'.")
        name, periods, values = (
            piece.part(piece.flat[len(head) :]) for piece, head in zip(pieces, heads, strict=True)
        )
        if name.flat not in known:
            raise name.error(f"'{name.flat}' is not a shock.{suggestion(name.flat, known)}")
        given: dict[int, float] | str
        try:
            if (line := memory.evaluator.doubt) is not None:
                raise name.error(f"this path depends on the MATLAB code on line {line}.")
            given = by_period(functools.partial(numbers, memory), periods, values, first)
        except ModelError as problem:
            given = str(problem)
        found.append(ShockPath(name.flat, heads[-1] != "values", given, name.line))
    return found
