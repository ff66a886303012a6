"""Branches and loops whose conditions depend on the parameters.

Both sides of such a branch are run, and each variable becomes a choice between its two values. A
jump out of one side is kept, with its condition, until the place where it lands.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.evaluator import Evaluator
from jaxdsge.readers.matlab.frames import Exit, Jump, State
from jaxdsge.readers.matlab.terms import SEARCH, Term, most_decisions
from jaxdsge.readers.matlab.values import Stopped, Unknown, Value, settled

Action = Callable[[], Any]
# Variables of a loop's own, under names that no code can use.
_GOES_ON, _RETURNED, _FAILED = " goes on", " returned", " failed"


class _NoWayOn(Exception):
    """Every path through the block has jumped or stopped."""


def fork(machine: Evaluator, condition: Term, then: Action, otherwise: Action) -> None:
    graph, start, mark, line = (
        machine.graph,
        machine.state,
        len(machine.frame.exits),
        machine.clause.line,
    )
    ends = []
    for holds, action in ((condition, then), (graph.logic("logical_not", condition), otherwise)):
        machine.restore(start)
        with graph.scope():
            graph.narrow(holds)
            graph.lines[holds] = graph.lines[graph.condition] = line
            ends.append(_end_of(machine, functools.partial(_if_followed, machine, holds, action)))
    first, second = ends
    graph.choices += first is not None and second is not None
    _go_on(machine, _merged_states(condition, first, second), mark)


def _if_followed(machine: Evaluator, holds: Term, action: Action) -> None:
    """A branch that a switch among the parameters turns off may hold anything.

    What cannot be followed there is a failure only for those who turn it on.
    """
    graph, frame = machine.graph, machine.frame
    lists: list[list] = [machine.unfollowed, machine.unknown_calls, frame.exits]
    marks, jumps = list(map(len, lists)), dict(frame.possible_jumps)
    try:
        action()
    finally:
        if (reasons := machine.unfollowed[marks[0] :]) and graph.is_switched_off(holds):
            for items, mark in zip(lists, marks, strict=True):
                del items[mark:]
            frame.possible_jumps = jumps
            raise Stopped(str(reasons[0]))
        if (calls := machine.unknown_calls[marks[1] :]) and graph.leave_gap(holds, calls[0]):
            del machine.unknown_calls[marks[1] :]


def landing(machine: Evaluator, kind: str, action: Action) -> None:
    """Run the code out of which a jump of this kind leads, and join the paths after it."""
    frame, graph, mark = machine.frame, machine.graph, len(machine.frame.exits)
    final: State | None = None
    with graph.scope():
        try:
            action()
        except (Jump, Stopped, _NoWayOn) as left:
            if len(frame.exits) > mark and left.args != (kind,):
                _keep(machine, left)
            elif left.args != (kind,) or not isinstance(left, Jump):
                raise
            else:
                final = machine.state
        else:
            final = machine.state if len(frame.exits) > mark else None
        finally:
            frame.possible_jumps.pop(kind, None)
    if len(frame.exits) == mark:
        return
    for landed in reversed(frame.exits[mark:]):
        if landed.kind == kind:
            final = _merged_states(landed.condition, landed.state, final)
    frame.exits[mark:] = [pending for pending in frame.exits[mark:] if pending.kind != kind]
    _go_on(machine, final, mark)


def _end_of(machine: Evaluator, action: Action) -> State | None:
    try:
        action()
    except (Jump, Stopped, _NoWayOn) as left:
        _keep(machine, left)
        return None
    return machine.state


def _keep(machine: Evaluator, left: Exception) -> None:
    if isinstance(left, Stopped):
        machine.graph.fail(str(left))
    elif isinstance(left, Jump):
        assert machine.graph.condition is not None
        machine.frame.exits.append(Exit(left.args[0], machine.graph.condition, machine.state))


def _go_on(machine: Evaluator, state: State | None, mark: int) -> None:
    graph, pending = machine.graph, machine.frame.exits[mark:]
    if state is None:
        raise _NoWayOn if pending else Stopped(graph.failures[-1][1])
    machine.restore(state)
    for jump in pending:
        graph.narrow(graph.logic("logical_not", jump.condition))


def _merged_states(condition: Term, first: State | None, second: State | None) -> State | None:
    if first is None or second is None:
        return second if first is None else first
    return State(*(_merged(condition, *pair) for pair in zip(first, second, strict=True)))


def _merged(condition: Term, first: Value, second: Value) -> Value:
    """What only one side defines is taken from that side: MATLAB could not use it on the other."""
    if first is second or first is None or second is None:
        return second if first is None else first
    if unknown := [side for side in (first, second) if isinstance(side, Unknown)]:
        other = second if first is unknown[0] else first
        if condition.graph.gaps is None or not isinstance(other, np.ndarray):
            return unknown[0]
        first, second = (
            np.full(other.shape, side, dtype=object) if side is not other else side
            for side in (first, second)
        )
    if isinstance(first, dict) and isinstance(second, dict):
        fields = {n: _merged(condition, first.get(n), second.get(n)) for n in first | second}
        return type(first)(fields)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        if first.shape == second.shape:
            return _chosen(condition, first, second)
        if first.size <= 1 < second.size or first.size == 0:
            return _chosen(condition, np.full(second.shape, math.nan), second)
        if second.size <= 1:
            return _chosen(condition, first, np.full(first.shape, math.nan))
    if isinstance(first, str) and isinstance(second, str) and first == second:
        return first
    line = condition.graph.lines.get(condition)
    return Unknown("the size or kind of a variable depends on the parameters", line)


def _chosen(condition: Term, first: np.ndarray, second: np.ndarray) -> Value:
    graph = condition.graph

    def entry(a: Any, b: Any) -> Any:
        if isinstance(a, Unknown) and not isinstance(b, Unknown) and graph.leave_gap(condition, a):
            a = graph.unknown()
        if isinstance(b, Unknown) and not isinstance(a, Unknown):
            b = graph.unknown() if graph.leave_gap(graph.logic("logical_not", condition), b) else b
        unknown = [side for side in (a, b) if isinstance(side, Unknown)]
        return unknown[0] if unknown else graph.choose(condition, a, b)

    entries = map(entry, values.entries_of(first), values.entries_of(second))
    return settled(values.objects(entries, first.shape))


def iterate(machine: Evaluator, one_pass: Action) -> None:
    """A loop of unknown length, as one operation. `one_pass` ends the loop by a `break`."""
    graph, frame, line = machine.graph, machine.frame, machine.clause.line
    flags = dict.fromkeys((_RETURNED, _FAILED), settled(False))
    start = State(frame.variables | flags, dict(machine.globals))
    carried: dict[str, np.ndarray] = {}
    # Trial passes show which variables change. Those then enter as unknowns.
    while True:
        machine.require_steps()
        machine.restore(State(start.variables | carried, start.globals))
        before, choices = machine.state.variables, graph.choices
        _one_pass(machine, one_pass)
        after = frame.variables
        goes_on = after.pop(_GOES_ON)
        found = False
        for name, value in after.items():
            if value is before.get(name) or isinstance(before.get(name), Unknown):
                continue
            old = start.variables.setdefault(name, np.full(np.shape(value), math.nan))
            if not (_is_numbers(value) and _is_numbers(old) and old.shape == value.shape):
                reason = Unknown("it changes its size or kind in this loop", line)
                start.variables[name] = value if isinstance(value, Unknown) else reason
                carried.pop(name, None)
                found = True
            elif name not in carried:
                carried[name] = values.objects([graph.unknown() for _ in value.flat], value.shape)
                found = True
        if not found:
            break
    if any(value is not start.globals.get(name) for name, value in machine.globals.items()):
        raise Unknown("a loop of unknown length that changes a global is not supported", line)

    def flat(table: dict[str, Value]) -> list[Any]:
        return [entry for name in carried for entry in values.entries_of(table[name])]

    body, constants = graph.closure(flat(carried), [*flat(after), values.numbers(goes_on).item()])
    final = graph.vector("loop", flat(start.variables) + constants, body, len(flat(carried)))
    inherited = most_decisions(flat(start.variables) + flat(after))
    for term in final:  # A choice in each pass makes a search of the loop.
        term.decisions = SEARCH if graph.choices > choices else inherited
    results = iter(final)
    machine.restore(start)
    for name, array in carried.items():
        frame.variables[name] = values.objects([next(results) for _ in array.flat], array.shape)
    failed, returned = (operators.truth(frame.variables.pop(n)) for n in (_FAILED, _RETURNED))
    if isinstance(failed, Term):
        graph.fail(f"line {line}: the loop stops with an error", failed)
    if isinstance(returned, Term):
        fork(machine, returned, _return, lambda: None)


def _return() -> None:
    raise Jump("return")


def _is_numbers(value: Value) -> bool:
    return isinstance(value, np.ndarray) and not any(isinstance(e, Unknown) for e in value.flat)


def _one_pass(machine: Evaluator, action: Action) -> None:
    """Errors and returns end the loop too, and leave a flag."""
    frame, graph = machine.frame, machine.graph
    mark, failures = len(frame.exits), len(graph.failures)

    def marked() -> None:
        frame.variables[_GOES_ON] = settled(False)
        try:
            action()
            frame.variables[_GOES_ON] = settled(True)
        finally:
            for i, (kind, condition, state) in enumerate(frame.exits[mark:], mark):
                if kind == "return":
                    state.variables[_RETURNED] = settled(True)
                    frame.exits[i] = Exit("break", condition, state)

    landing(machine, "break", marked)
    if conditions := [condition for condition, _ in graph.failures[failures:]]:
        del graph.failures[failures:]
        failed = frame.variables[_FAILED] = settled(graph.any_of(conditions))
        frame.variables[_GOES_ON] = operators.where(
            failed, settled(False), frame.variables[_GOES_ON]
        )
