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
from jaxdsge.readers.matlab.values import Stopped, Unknown, Value, as_value

Action = Callable[[], Any]
# Variables of a loop's own, under names that no code can use.
_CONTINUES, _RETURNED, _FAILED = " continues", " returned", " failed"


class _AllPathsLeft(Exception):
    """Every path through the block has jumped or stopped."""


def fork(evaluator: Evaluator, condition: Term, then: Action, otherwise: Action) -> None:
    """Run both sides of a branch from the same state, and merge their variables by `condition`."""
    graph, start = evaluator.graph, evaluator.state
    mark, line = len(evaluator.frame.exits), evaluator.clause.line
    ends = []
    for holds, action in ((condition, then), (graph.logic("logical_not", condition), otherwise)):
        evaluator.restore(start)
        with graph.scope():
            graph.narrow(holds)
            graph.lines[holds] = graph.lines[graph.condition] = line
            ends.append(
                _state_after(evaluator, functools.partial(_run_branch, evaluator, holds, action))
            )
    first, second = ends
    graph.choices += first is not None and second is not None
    _continue_with(evaluator, _merged_states(condition, first, second), mark)


def _run_branch(evaluator: Evaluator, holds: Term, action: Action) -> None:
    """Run one side of a branch, which applies where `holds` does.

    If calibrated parameters switch this side off, it may hold unsupported code. That code then
    counts as an `error`, and so fails only for parameters that switch it on.
    """
    graph, frame = evaluator.graph, evaluator.frame
    lists: list[list] = [evaluator.unfollowed, evaluator.unknown_calls, frame.exits]
    marks, jumps = list(map(len, lists)), dict(frame.possible_jumps)
    try:
        action()
    finally:
        if (reasons := evaluator.unfollowed[marks[0] :]) and graph.is_switched_off(holds):
            for items, mark in zip(lists, marks, strict=True):
                del items[mark:]
            frame.possible_jumps = jumps
            raise Stopped(str(reasons[0]))
        if (calls := evaluator.unknown_calls[marks[1] :]) and graph.leave_gap(holds, calls[0]):
            del evaluator.unknown_calls[marks[1] :]


def catch_jumps(evaluator: Evaluator, kind: str, action: Action) -> None:
    """Run `action`, at whose end jumps of this kind land, and merge the paths that arrive there.

    `kind` is "return", "break" or "continue". Jumps of the other kinds stay pending.
    """
    frame, graph, mark = evaluator.frame, evaluator.graph, len(evaluator.frame.exits)
    final: State | None = None
    with graph.scope():
        try:
            action()
        except (Jump, Stopped, _AllPathsLeft) as left:
            if len(frame.exits) > mark and left.args != (kind,):
                _record_exit(evaluator, left)
            elif left.args != (kind,) or not isinstance(left, Jump):
                raise
            else:
                final = evaluator.state
        else:
            final = evaluator.state if len(frame.exits) > mark else None
        finally:
            frame.possible_jumps.pop(kind, None)
    if len(frame.exits) == mark:
        return
    for landed in reversed(frame.exits[mark:]):
        if landed.kind == kind:
            final = _merged_states(landed.condition, landed.state, final)
    frame.exits[mark:] = [pending for pending in frame.exits[mark:] if pending.kind != kind]
    _continue_with(evaluator, final, mark)


def _state_after(evaluator: Evaluator, action: Action) -> State | None:
    """The variables after `action`, or None if it left by a jump or an error."""
    try:
        action()
    except (Jump, Stopped, _AllPathsLeft) as left:
        _record_exit(evaluator, left)
        return None
    return evaluator.state


def _record_exit(evaluator: Evaluator, left: Exception) -> None:
    """Record that the current path has left: an error as a failure, and a jump as pending."""
    if isinstance(left, Stopped):
        evaluator.graph.fail(str(left))
    elif isinstance(left, Jump):
        assert evaluator.graph.condition is not None
        evaluator.frame.exits.append(Exit(left.args[0], evaluator.graph.condition, evaluator.state))


def _continue_with(evaluator: Evaluator, state: State | None, mark: int) -> None:
    """Continue from `state`, under the condition that no jump since `mark` was taken.

    A state of None means that no path is left.
    """
    graph, pending = evaluator.graph, evaluator.frame.exits[mark:]
    if state is None:
        raise _AllPathsLeft if pending else Stopped(graph.failures[-1][1])
    evaluator.restore(state)
    for jump in pending:
        graph.narrow(graph.logic("logical_not", jump.condition))


def _merged_states(condition: Term, first: State | None, second: State | None) -> State | None:
    if first is None or second is None:
        return second if first is None else first
    return State(*(_merged(condition, *pair) for pair in zip(first, second, strict=True)))


def _merged(condition: Term, first: Value, second: Value) -> Value:
    """The value that is `first` where the condition holds, and `second` elsewhere.

    What only one side defines is taken from that side: MATLAB could not use it on the other.
    """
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
    """Merge two arrays of the same shape, entry by entry."""
    graph = condition.graph

    def entry(a: Any, b: Any) -> Any:
        if isinstance(a, Unknown) and not isinstance(b, Unknown) and graph.leave_gap(condition, a):
            a = graph.new_input()
        if isinstance(b, Unknown) and not isinstance(a, Unknown):
            b = (
                graph.new_input()
                if graph.leave_gap(graph.logic("logical_not", condition), b)
                else b
            )
        unknown = [side for side in (a, b) if isinstance(side, Unknown)]
        return unknown[0] if unknown else graph.choose(condition, a, b)

    entries = map(entry, values.entries_of(first), values.entries_of(second))
    return as_value(values.objects(entries, first.shape))


def iterate(evaluator: Evaluator, one_pass: Action) -> None:
    """A loop of unknown length, as one operation. `one_pass` ends the loop by a `break`."""
    graph, frame, line = evaluator.graph, evaluator.frame, evaluator.clause.line
    flags = dict.fromkeys((_RETURNED, _FAILED), as_value(False))
    start = State(frame.variables | flags, dict(evaluator.globals))
    carried: dict[str, np.ndarray] = {}
    # Trial passes show which variables change. Those then enter as unknowns.
    while True:
        evaluator.count_step()
        evaluator.restore(State(start.variables | carried, start.globals))
        before, choices = evaluator.state.variables, graph.choices
        _one_pass(evaluator, one_pass)
        after = frame.variables
        continues = after.pop(_CONTINUES)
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
                carried[name] = values.objects([graph.new_input() for _ in value.flat], value.shape)
                found = True
        if not found:
            break
    if any(value is not start.globals.get(name) for name, value in evaluator.globals.items()):
        raise Unknown("a loop of unknown length that changes a global is not supported", line)

    def flat(table: dict[str, Value]) -> list[Any]:
        return [entry for name in carried for entry in values.entries_of(table[name])]

    body, constants = graph.closure(flat(carried), [*flat(after), values.numbers(continues).item()])
    final = graph.vector("loop", flat(start.variables) + constants, body, len(flat(carried)))
    inherited = most_decisions(flat(start.variables) + flat(after))
    for term in final:  # A choice in each pass makes a search of the loop.
        term.decisions = SEARCH if graph.choices > choices else inherited
    results = iter(final)
    evaluator.restore(start)
    for name, array in carried.items():
        frame.variables[name] = values.objects([next(results) for _ in array.flat], array.shape)
    failed, returned = (operators.truth(frame.variables.pop(n)) for n in (_FAILED, _RETURNED))
    if isinstance(failed, Term):
        graph.fail(f"line {line}: the loop stops with an error", failed)
    if isinstance(returned, Term):
        fork(evaluator, returned, _return, lambda: None)


def _return() -> None:
    raise Jump("return")


def _is_numbers(value: Value) -> bool:
    return isinstance(value, np.ndarray) and not any(isinstance(e, Unknown) for e in value.flat)


def _one_pass(evaluator: Evaluator, action: Action) -> None:
    """Run one pass of a loop for `iterate`. Errors and returns end the loop too, and set a flag."""
    frame, graph = evaluator.frame, evaluator.graph
    mark, failures = len(frame.exits), len(graph.failures)

    def marked() -> None:
        frame.variables[_CONTINUES] = as_value(False)
        try:
            action()
            frame.variables[_CONTINUES] = as_value(True)
        finally:
            for i, (kind, condition, state) in enumerate(frame.exits[mark:], mark):
                if kind == "return":
                    state.variables[_RETURNED] = as_value(True)
                    frame.exits[i] = Exit("break", condition, state)

    catch_jumps(evaluator, "break", marked)
    if conditions := [condition for condition, _ in graph.failures[failures:]]:
        del graph.failures[failures:]
        failed = frame.variables[_FAILED] = as_value(graph.any_of(conditions))
        frame.variables[_CONTINUES] = operators.where(
            failed, as_value(False), frame.variables[_CONTINUES]
        )
