"""Numbers that depend on the parameters. Arithmetic on them is recorded, not done."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxdsge.readers import limits

LOGICAL = frozenset(
    """equal not_equal less less_equal greater greater_equal logical_and logical_or logical_not
    isnan isinf isfinite""".split()  # noqa: SIM905
)
_DECISIONS = frozenset("less less_equal greater greater_equal sign".split())  # noqa: SIM905
# A value that rests on this many comparisons, each of which follows from the last, is taken to come
# from a search such as bisection. Its operations then do not give its derivative.
SEARCH = 12


class Term:
    """One operation of `model.steady_program`, on numbers and earlier terms."""

    def __init__(self, graph: "Graph", operation: str, operands: Sequence[Any], detail: Any = None):
        self.graph, self.operation, self.operands, self.detail = graph, operation, operands, detail
        self.serial, self.condition = next(graph.serials), graph.condition
        self.logical = operation in LOGICAL
        # The real and imaginary parts of a result of `roots` or `eig`. Where that is complex, the
        # term itself is NaN.
        self.parts: tuple[Any, Any] | None = None
        sources = operands[1:] if detail == "guard" else operands
        self.decisions: int = most_decisions(sources) + (operation in _DECISIONS)  # see `SEARCH`
        limits.OPERATIONS.check(self.serial)

    def __bool__(self) -> bool:
        raise TypeError("here a value that depends on the parameters is not supported")

    def __float__(self) -> float:
        return float(bool(self))


class Graph:
    """The terms of one translation, and the condition under which the current code runs."""

    def __init__(self) -> None:
        self.serials = itertools.count()
        self.condition: Term | None = None
        self.failures: list[tuple[Any, str]] = []  # when the code gives up, and why
        self.calibration: dict[Term, float] = {}  # the inputs' calibrated values
        self.switches: set[Term] = set()  # the inputs that are calibrated and not estimated
        self.lines: dict[Any, int] = {}  # where each condition of a branch stands
        self.choices = 0  # how often branches have joined, or a comparison has become a number
        # If this is a list, a branch that cannot be followed is left out, and noted in it.
        self.gaps: list[tuple[Term, Exception]] | None = None
        self._guarded: dict[tuple[Term, Term], Term] = {}

    def new_input(self) -> Term:
        """A new input of the graph, such as a parameter or the unknown of a solver."""
        return Term(self, "input", ())

    def record(self, operation: str, operands: Sequence[Any], detail: Any = None) -> Term:
        """A new term, whose operands are guarded by the current condition."""
        counted = operation not in LOGICAL and any(
            isinstance(operand, Term) and operand.logical for operand in operands
        )
        self.choices += counted or operation == "sign"
        return Term(self, operation, [self._guard(operand) for operand in operands], detail)

    def vector(self, operation: str, operands: Sequence[Any], detail: Any, size: int) -> list[Term]:
        """Record an operation with `size` results, and return a term for each."""
        whole = self.record(operation, operands, detail)
        return [Term(self, "entry", [whole], i) for i in range(size)]

    def take(self, place: Term, entries: Sequence[Any]) -> Term:
        """The entry at `place`, counted from 1, or NaN if there is none.

        The entries are not guarded. The result is, when it is used, which takes one guard for all.
        """
        taken = Term(self, "take", [place, *entries])
        taken.condition = None
        return taken

    def _guard(self, operand: Any) -> Any:
        """`operand` where the current condition holds, and NaN elsewhere.

        Both sides of a branch are computed. The guard keeps a NaN on the side that is not taken out
        of the derivatives.
        """
        condition = self.condition
        if condition is None or not isinstance(operand, Term) or operand.condition is condition:
            return operand
        if (operand, condition) not in self._guarded:
            guarded = Term(self, "where", [condition, operand, math.nan], "guard")
            self._guarded[operand, condition] = guarded
        return self._guarded[operand, condition]

    def logic(self, operation: str, *operands: Any) -> Term:
        """Record an operation on conditions. They are valid in every branch, so need no guard."""
        return Term(self, operation, operands)

    def any_of(self, conditions: Sequence[Any]) -> Any:
        return functools.reduce(functools.partial(self.logic, "logical_or"), [0.0, *conditions])

    def narrow(self, condition: Term) -> None:
        """Until the end of the enclosing `scope`, code runs only if this holds too."""
        if self.condition is not None:
            condition = self.logic("logical_and", self.condition, condition)
        self.condition = condition

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        outer = self.condition
        try:
            yield
        finally:
            self.condition = outer

    def fail(self, reason: str, condition: Term | None = None) -> None:
        """Record that the code gives up wherever it gets here and `condition`, if given, holds."""
        with self.scope():
            if condition is not None:
                self.narrow(condition)
            self.failures.append((self.condition if self.condition is not None else 1.0, reason))

    def leave_gap(self, condition: Term, reason: Exception) -> bool:
        """Record that nothing is known where `condition` holds too. False if gaps are refused."""
        if self.gaps is not None:
            with self.scope():
                self.narrow(condition)
                self.gaps.append(
                    (self.condition if self.condition is not None else condition, reason)
                )
        return self.gaps is not None

    def choose(self, condition: Any, first: Any, second: Any) -> Any:
        """`first` where the condition holds, and `second` elsewhere."""
        if not isinstance(condition, Term):
            return first if condition else second
        terms = [entry for entry in (first, second) if isinstance(entry, Term)]
        if first is second or (not terms and repr(complex(first)) == repr(complex(second))):
            return first
        chosen = Term(self, "where", [condition, first, second])
        chosen.logical = all(map(is_logical, (first, second)))
        if any(term.parts for term in terms):
            real, imaginary = zip(parts_of(first), parts_of(second), strict=True)
            chosen.parts = self.choose(condition, *real), self.choose(condition, *imaginary)
        return chosen

    def program(self, inputs: Sequence[Term], results: Sequence[Any]) -> Any:
        """A `Program` from these inputs. Any other input that is reached counts as NaN."""
        # Imported late: reading a file up to its syntax errors must not wait for JAX.
        from jaxdsge.model.steady_program import Program, Step

        places: dict[Any, int] = {term: i for i, term in enumerate(inputs)}
        steps: list[Step] = []

        def add(key: Any, step: Step) -> None:
            places[key] = len(inputs) + len(steps)
            steps.append(step)

        def place(operand: Any) -> int:
            key = operand if isinstance(operand, Term) else repr(_real(operand))
            if key not in places:
                add(key, Step("constant", (), "nan" if key is operand else key))
            return places[key]

        for term in reached(results, inputs):
            if term not in places and term.operation != "input":
                add(term, Step(term.operation, tuple(map(place, term.operands)), term.detail))
        outputs = tuple(map(place, results))
        return Program(tuple(steps), outputs)

    def closure(self, unknowns: Sequence[Term], results: Sequence[Any]) -> tuple[Any, list[Term]]:
        """Turn the terms between `unknowns` and `results` into a program, for a solver or a loop.

        Its inputs are the unknowns, followed by the terms that it uses and that do not depend on
        them. Those terms are returned with it.
        """
        varying = set(unknowns)
        for term in reached(results, unknowns):
            if any(isinstance(o, Term) and o in varying for o in term.operands):
                varying.add(term)
        ordered = sorted(varying, key=lambda term: term.serial)
        used = [*results, *(operand for term in ordered for operand in term.operands)]
        constants = list(dict.fromkeys(t for t in used if isinstance(t, Term) and t not in varying))
        return self.program([*unknowns, *constants], results), constants

    def is_switched_off(self, condition: Term) -> bool:
        """Whether a condition is false at the calibration, and depends on nothing estimated."""
        inputs = {term for term in reached([condition]) if term.operation == "input"}
        return inputs <= self.switches and self.at_calibration([condition]) == [0]

    def at_calibration(self, entries: Sequence[Any]) -> list[float]:
        """The entries' values when the inputs are at their calibration."""
        from jaxdsge.numerics.root_search import NUMPY

        inputs = list(map(np.float64, self.calibration.values()))
        return self.program(list(self.calibration), entries).run(inputs, NUMPY).tolist()


def reached(results: Sequence[Any], stops: Sequence[Term] = ()) -> list[Term]:
    """The terms that the results are made of, oldest first."""
    seen, pending, ends = set(), list(results), set(stops)
    while pending:
        term = pending.pop()
        if isinstance(term, Term) and term not in seen:
            seen.add(term)
            pending.extend(() if term in ends else term.operands)
    return sorted(seen, key=lambda term: term.serial)


def most_decisions(entries: Sequence[Any]) -> int:
    return max((entry.decisions for entry in entries if isinstance(entry, Term)), default=0)


def implies(condition: Term, entry: Any) -> bool:
    """Whether the logic of the code alone shows that `entry` is not zero under the condition."""
    truth: dict[Term, bool | None] = {}
    pending: list[tuple[Any, bool]] = [(condition, True)]
    while pending:
        term, holds = pending.pop()
        if isinstance(term, Term):
            truth[term] = holds
            if term.operation == "logical_not":
                pending.append((term.operands[0], not holds))
            elif term.operation == ("logical_and" if holds else "logical_or"):
                pending += [(operand, holds) for operand in term.operands]

    def of(operand: Any) -> bool | None:
        return truth[operand] if isinstance(operand, Term) else bool(operand)

    for term in reached([entry]):
        given = list(map(of, term.operands))
        match term.operation, given:
            case "where", [test, first, second]:
                found = first if test or first == second else second if test is False else None
            case "logical_not", [bool(value)]:
                found = not value
            case ("logical_and" | "logical_or" as operation, _):
                decisive = operation == "logical_or"
                found = decisive if decisive in given else None if None in given else not decisive
            case "not_equal", [value, False]:
                found = value
            case _:
                found = None
        truth.setdefault(term, found)
    return bool(of(entry))


def is_logical(entry: Any) -> bool:
    return entry.logical if isinstance(entry, Term) else isinstance(entry, bool)


def parts_of(entry: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of a number or a term."""
    if isinstance(entry, Term):
        return entry.parts or (entry, 0.0)
    return entry.real, entry.imag


def _real(number: complex) -> float:
    return math.nan if number.imag else float(number.real)
