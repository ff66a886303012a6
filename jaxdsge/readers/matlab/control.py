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
from jaxdsge.readers.matlab.values import Cell, Stopped, Unknown, Value, settled

# Passes of a `for` that are written out, if the parameters decide when it breaks, or returns.
_MOST_UNROLLED, _MOST_RETURNS = 25, 400
Test = Callable[[Clause], Value]


def _truth(machine: Evaluator, compute: Callable[[], Value]) -> bool | Term | None:
    try:
        return operators.truth(compute())
    except (Unknown, *MISUSE) as problem:
        reason = problem if isinstance(problem, Unknown) else Unknown(str(problem))
        machine.pass_over(reason.on(machine.clause.line))
        return None


def _first_that_holds(machine: Evaluator, branches: Sequence[Clause], test: Test) -> None:
    for place, branch in enumerate(branches):
        machine.clause = branch
        holds = _truth(machine, functools.partial(test, branch)) if branch.parts else True
        then = functools.partial(machine.run, branch.body)
        otherwise = functools.partial(_first_that_holds, machine, branches[place + 1 :], test)
        if isinstance(holds, Term):
            return branching.fork(machine, holds, then, otherwise)
        if holds is None:
            with machine.doubting(branch.line):
                then()
                return otherwise()
        if holds:
            return then()


def run_if(machine: Evaluator, clause: Clause) -> None:
    branches = [clause, *clause.branches]
    _first_that_holds(machine, branches, lambda branch: machine.attempt(branch.parts[0])[0])


def run_switch(machine: Evaluator, clause: Clause) -> None:
    subject = machine.attempt(clause.parts[0])[0]

    def equal(label: Value) -> Value:
        if isinstance(values.known(subject), str) or isinstance(values.known(label), str):
            return type(subject) is type(label) and subject == label
        return operators.truth(operators.binary("==", subject, label))

    def matches(branch: Clause) -> Value:
        label = machine.attempt(branch.parts[0])[0]
        labels = label.flat if isinstance(label, Cell) else [label]
        return settled(operators.fold("logical_or", list(map(equal, labels)), False))

    _first_that_holds(machine, clause.branches, matches)


def run_try(machine: Evaluator, clause: Clause) -> None:
    """What cannot be followed here may be an error in MATLAB too."""
    handler = [statement for branch in clause.branches for statement in branch.body]
    unfollowed = len(machine.unfollowed)
    machine.open_tries += 1
    try:
        machine.run(clause.body)
        doubt = clause.line
    except Stopped:
        doubt = None
    finally:
        machine.open_tries -= 1
    if doubt is None or len(machine.unfollowed) > unfollowed:
        with machine.doubting(doubt):
            machine.run(handler)


def run_while(machine: Evaluator, clause: Clause) -> None:
    def one_pass() -> None:
        leave = [Clause("break", clause.line)]
        test = Clause("if", clause.line, clause.parts, [], [Clause("else", clause.line, (), leave)])
        machine.run([test])
        _body(machine, clause)

    _repeat(machine, clause, lambda _: one_pass(), math.inf, one_pass)


def run_for(machine: Evaluator, clause: Clause) -> None:
    counter, node = clause.parts
    over = machine.attempt(node)[0]
    if not isinstance(over, np.ndarray | Cell | str):
        machine.pass_over(over if isinstance(over, Unknown) else None)
        return branching.landing(machine, "break", lambda: _possibly(machine, clause))
    rows, count = values.shape_of(over)
    place = f" pass {id(clause)}"

    def one_pass(index: int) -> None:
        column = indexing.part(over, "(", [indexing.ALL, settled(index + 1)])[0]
        machine.set(counter, machine.certain(column))
        machine.frame.variables[place] = settled(index + 1)
        _body(machine, clause)

    def any_pass() -> None:
        if rows != 1:
            raise Unknown("the parameters decide when this loop ends, so it must be over a row")
        done = machine.frame.variables[place]
        ends = ("constant", operators.binary(">=", done, settled(count)))
        machine.run([Clause("if", clause.line, (ends,), [Clause("break", clause.line)])])
        current = machine.frame.variables[place] = operators.binary("+", done, settled(1))
        series = values.numbers(over)
        if values.graph_of(series) or not np.allclose(np.diff(series, 2), 0, atol=1e-12):
            machine.set(counter, indexing.part(series, "(", [current])[0])
        else:  # A range needs no table.
            moved = operators.binary("*", done, settled(series[0, 1] - series[0, 0]))
            machine.set(counter, operators.binary("+", series[:, :1], moved))
        _body(machine, clause)

    machine.frame.variables[place] = settled(0)
    _repeat(machine, clause, one_pass, count if rows else 0, any_pass)
    machine.frame.variables.pop(place, None)


def _body(machine: Evaluator, clause: Clause) -> None:
    branching.landing(machine, "continue", lambda: machine.run(clause.body))


def _possibly(machine: Evaluator, clause: Clause) -> None:
    """The second pass catches what the first has made unknown."""
    passes = 2 if machine.steps < limits.MATLAB_STEPS.most else 1
    with machine.doubting(clause.line):
        if clause.kind == "for":
            machine.set(clause.parts[0], machine.certain(None))
        for _ in range(passes):
            _body(machine, clause)


def _repeat(
    machine: Evaluator,
    clause: Clause,
    one_pass: Callable[[int], None],
    count: float,
    any_pass: Callable[[], None],
) -> None:
    """Pass by pass, until the parameters decide on the next. `any_pass` then stands for all."""
    frame, graph = machine.frame, machine.graph

    def passes() -> None:
        index = 0
        while index < count and machine.doubt is None:
            start, marks = machine.state, (len(frame.exits), len(graph.failures), graph.condition)
            try:
                machine.require_steps()
                one_pass(index)
                jumps = {jump.kind for jump in frame.exits[marks[0] :]}
                if (jumps and count > _MOST_RETURNS) or (
                    "break" in jumps and count > _MOST_UNROLLED
                ):
                    del frame.exits[marks[0] :], graph.failures[marks[1] :]
                    machine.restore(start)
                    machine.clause, graph.condition = clause, marks[2]
                    return branching.iterate(machine, any_pass)
            except Unknown as reason:
                machine.pass_over(reason.on(clause.line))
                break
            index += 1
        if index < count:
            machine.clause = clause
            _possibly(machine, clause)

    branching.landing(machine, "break", passes)
