"""`if`, `switch`, `try` and loops. Where a condition is unknown, so is whatever it might set."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxdsge.readers import limits
from jaxdsge.readers.matlab import branching, indexing, operators, values
from jaxdsge.readers.matlab.evaluator import MISUSE, Evaluator
from jaxdsge.readers.matlab.statements import Clause
from jaxdsge.readers.matlab.terms import Term
from jaxdsge.readers.matlab.values import Cell, Stopped, Unknown, Value, as_value

# The longest `for` that is unrolled if the parameters decide when it breaks, and the longest if
# they decide on any other jump. A longer one becomes a single loop operation.
_MOST_UNROLLED, _MOST_RETURNS = 25, 400
Test = Callable[[Clause], Value]


def _truth(evaluator: Evaluator, compute: Callable[[], Value]) -> bool | Term | None:
    """Whether a condition holds: a Term if the parameters decide, and None if it is unknown."""
    try:
        return operators.truth(compute())
    except (Unknown, *MISUSE) as problem:
        reason = problem if isinstance(problem, Unknown) else Unknown(str(problem))
        evaluator.note_skipped(reason.on(evaluator.clause.line))
        return None


def _first_that_holds(evaluator: Evaluator, branches: Sequence[Clause], test: Test) -> None:
    """Run the first branch whose test holds. If a test is unknown, both ways run in doubt."""
    for place, branch in enumerate(branches):
        evaluator.clause = branch
        holds = _truth(evaluator, functools.partial(test, branch)) if branch.parts else True
        then = functools.partial(evaluator.run, branch.body)
        otherwise = functools.partial(_first_that_holds, evaluator, branches[place + 1 :], test)
        if isinstance(holds, Term):
            return branching.fork(evaluator, holds, then, otherwise)
        if holds is None:
            with evaluator.doubting(branch.line):
                then()
                return otherwise()
        if holds:
            return then()


def run_if(evaluator: Evaluator, clause: Clause) -> None:
    branches = [clause, *clause.branches]
    _first_that_holds(evaluator, branches, lambda branch: evaluator.attempt(branch.parts[0])[0])


def run_switch(evaluator: Evaluator, clause: Clause) -> None:
    """Run a `switch` as a chain of `if`s. A cell array of labels matches if any of them does."""
    subject = evaluator.attempt(clause.parts[0])[0]

    def equal(label: Value) -> Value:
        if isinstance(values.known(subject), str) or isinstance(values.known(label), str):
            return type(subject) is type(label) and subject == label
        return operators.truth(operators.binary("==", subject, label))

    def matches(branch: Clause) -> Value:
        label = evaluator.attempt(branch.parts[0])[0]
        labels = label.flat if isinstance(label, Cell) else [label]
        return as_value(operators.fold("logical_or", list(map(equal, labels)), False))

    _first_that_holds(evaluator, clause.branches, matches)


def run_try(evaluator: Evaluator, clause: Clause) -> None:
    """Run a `try`, and its `catch` after an error.

    Unsupported code in the body might be an error in MATLAB, so the `catch` then runs in doubt.
    """
    handler = [statement for branch in clause.branches for statement in branch.body]
    unfollowed = len(evaluator.unfollowed)
    evaluator.open_tries += 1
    try:
        evaluator.run(clause.body)
        doubt = clause.line
    except Stopped:
        doubt = None
    finally:
        evaluator.open_tries -= 1
    if doubt is None or len(evaluator.unfollowed) > unfollowed:
        with evaluator.doubting(doubt):
            evaluator.run(handler)


def run_while(evaluator: Evaluator, clause: Clause) -> None:
    """Run a `while` as an endless loop whose passes begin with `if ... else break`."""

    def one_pass() -> None:
        leave = [Clause("break", clause.line)]
        test = Clause("if", clause.line, clause.parts, [], [Clause("else", clause.line, (), leave)])
        evaluator.run([test])
        _body(evaluator, clause)

    _repeat(evaluator, clause, lambda _: one_pass(), math.inf, one_pass)


def run_for(evaluator: Evaluator, clause: Clause) -> None:
    """Run a `for` over the columns of its value. If that is unknown, the body runs in doubt."""
    counter, node = clause.parts
    over = evaluator.attempt(node)[0]
    if not isinstance(over, np.ndarray | Cell | str):
        evaluator.note_skipped(over if isinstance(over, Unknown) else None)
        return branching.catch_jumps(evaluator, "break", lambda: _run_in_doubt(evaluator, clause))
    rows, count = values.shape_of(over)
    place = f" pass {id(clause)}"  # names a hidden variable, which counts the finished passes

    def one_pass(index: int) -> None:
        column = indexing.part(over, "(", [indexing.ALL, as_value(index + 1)])[0]
        evaluator.set(counter, evaluator.value_to_store(column))
        evaluator.frame.variables[place] = as_value(index + 1)
        _body(evaluator, clause)

    def any_pass() -> None:
        if rows != 1:
            raise Unknown("the parameters decide when this loop ends, so it must be over a row")
        done = evaluator.frame.variables[place]
        ends = ("constant", operators.binary(">=", done, as_value(count)))
        evaluator.run([Clause("if", clause.line, (ends,), [Clause("break", clause.line)])])
        current = evaluator.frame.variables[place] = operators.binary("+", done, as_value(1))
        series = values.numbers(over)
        if values.graph_of(series) or not np.allclose(np.diff(series, 2), 0, atol=1e-12):
            evaluator.set(counter, indexing.part(series, "(", [current])[0])
        else:  # A range needs no table.
            moved = operators.binary("*", done, as_value(series[0, 1] - series[0, 0]))
            evaluator.set(counter, operators.binary("+", series[:, :1], moved))
        _body(evaluator, clause)

    evaluator.frame.variables[place] = as_value(0)
    _repeat(evaluator, clause, one_pass, count if rows else 0, any_pass)
    evaluator.frame.variables.pop(place, None)


def _body(evaluator: Evaluator, clause: Clause) -> None:
    branching.catch_jumps(evaluator, "continue", lambda: evaluator.run(clause.body))


def _run_in_doubt(evaluator: Evaluator, clause: Clause) -> None:
    """Run a loop's body an unknown number of times, so that all it assigns becomes unknown.

    A second pass catches what depends on the values that the first has made unknown.
    """
    passes = 2 if evaluator.steps < limits.MATLAB_STEPS.most else 1
    with evaluator.doubting(clause.line):
        if clause.kind == "for":
            evaluator.set(clause.parts[0], evaluator.value_to_store(None))
        for _ in range(passes):
            _body(evaluator, clause)


def _repeat(
    evaluator: Evaluator,
    clause: Clause,
    one_pass: Callable[[int], None],
    count: float,
    any_pass: Callable[[], None],
) -> None:
    """Unroll up to `count` passes of a loop, by `one_pass(index)`.

    If the parameters decide when a long loop ends, the remaining passes become one loop operation,
    whose body is `any_pass`.
    """
    frame, graph = evaluator.frame, evaluator.graph

    def passes() -> None:
        index = 0
        while index < count and evaluator.doubt is None:
            start, marks = evaluator.state, (len(frame.exits), len(graph.failures), graph.condition)
            try:
                evaluator.count_step()
                one_pass(index)
                jumps = {jump.kind for jump in frame.exits[marks[0] :]}
                if (jumps and count > _MOST_RETURNS) or (
                    "break" in jumps and count > _MOST_UNROLLED
                ):
                    del frame.exits[marks[0] :], graph.failures[marks[1] :]
                    evaluator.restore(start)
                    evaluator.clause, graph.condition = clause, marks[2]
                    return branching.iterate(evaluator, any_pass)
            except Unknown as reason:
                evaluator.note_skipped(reason.on(clause.line))
                break
            index += 1
        if index < count:
            evaluator.clause = clause
            _run_in_doubt(evaluator, clause)

    branching.catch_jumps(evaluator, "break", passes)
