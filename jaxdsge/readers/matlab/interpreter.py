"""Run MATLAB statements and functions.

What is outside the subset stops nothing: it leaves the variables that it would set unknown, with
the reason. That is an error only if the model turns out to need them.
"""

import contextlib
from collections.abc import Callable, Container, Mapping, Sequence

import numpy as np

from jaxdsge.readers.matlab import branching, control, indexing, values
from jaxdsge.readers.matlab.evaluator import MISUSE, Evaluator, bind_arguments
from jaxdsge.readers.matlab.expressions import Node
from jaxdsge.readers.matlab.frames import Files, Frame, Jump
from jaxdsge.readers.matlab.library import (
    linear_algebra,
    matrices,
    scalars,
    solvers,
    texts,
    workspace,
)
from jaxdsge.readers.matlab.library.inert import is_inert
from jaxdsge.readers.matlab.statements import Clause, assigned_in, clauses, nested
from jaxdsge.readers.matlab.values import Handle, Stopped, Unknown, Value, as_value, known
from jaxdsge.readers.syntax import IncludedLine

_PURE = scalars.FUNCTIONS | matrices.FUNCTIONS | linear_algebra.FUNCTIONS | texts.FUNCTIONS
_CONTROL = {
    "if": control.run_if,
    "switch": control.run_switch,
    "try": control.run_try,
    "for": control.run_for,
    "while": control.run_while,
}
_STEPS_OF_A_FAILURE = 500  # so that a long loop over unknown values is soon given up
Code = tuple[list[Clause], dict[str, Clause]]
Builtin = Callable[[Evaluator, list[Value], int], list[Value]]


class Interpreter(Evaluator):
    """Runs statements and calls. `builtins` adds the caller's own functions, such as Dynare's."""

    def __init__(self, files: Files, builtins: Mapping[str, Builtin] | None = None):
        super().__init__(files)
        self.builtins = {**workspace.FUNCTIONS, **solvers.FUNCTIONS, **(builtins or {})}
        # For each skipped line of the outermost code, whether it only prints or plots.
        self.skipped_lines: dict[int, bool] = {}
        # Statements that call a function or a script of which nothing is known, by their lines.
        self.undefined_calls: dict[int, Unknown] = {}
        self.hidden_names: Container[str] = ()  # assigning to these deserves a notice
        self._code: dict[str, Code | None] = {}
        self._outer_line, self._nested_code = 0, 0

    def note_skipped(self, reason: Unknown | None = None) -> None:
        self.skipped_lines[self._outer_line] = reason is None and self.skipped_lines.get(
            self._outer_line, True
        )
        self.steps += _STEPS_OF_A_FAILURE
        if reason is not None:
            self.unfollowed.append(reason)
            if self.doubt is None:
                self.causes[self.clause.line] = reason

    def run(self, block: Sequence[Clause]) -> None:
        """Run a block of nested statements. A jump out of it raises `Jump`."""
        outer = self.clause
        with np.errstate(all="ignore"):
            for clause in block:
                self.clause = clause
                self.steps += 1
                if not (self.callers or self._nested_code):
                    self._outer_line = clause.line
                self._run(clause)
        self.clause = outer

    def _run(self, clause: Clause) -> None:
        match clause.kind:
            case "assign":
                targets, node = clause.parts
                for target, value in zip(targets, self.attempt(node, len(targets)), strict=False):
                    self.clause = clause
                    self.assign(target, value)
            case "evaluate":
                self._evaluate(clause)
            case "action":
                clause.parts[0]()
            case "global":
                self.frame.global_names.update(clause.parts)
                self.globals |= {n: values.EMPTY for n in clause.parts if n not in self.globals}
            case "persistent":  # Every call is taken as the first.
                self.frame.variables |= dict.fromkeys(clause.parts, values.EMPTY)
            case "return" | "break" | "continue":
                if self.doubt is None:
                    raise Jump(clause.kind)
                # If the outermost code returns, no command follows whose values could be wrong.
                if self.callers or clause.kind != "return":
                    self.frame.possible_jumps[clause.kind] = self.doubt
            case kind if kind in _CONTROL:
                _CONTROL[kind](self, clause)
            case _:
                self.note_skipped(Unknown(f"this '{clause.kind}' belongs to nothing", clause.line))

    def _evaluate(self, clause: Clause) -> None:
        """Run a bare expression as a statement, and note if it is skipped or unsupported."""
        node = clause.parts[0]
        head = node[1] if node[0] == "index" else node
        name = head[1] if head[0] == "name" and self.get(head[1]) is None else ""
        if (
            name
            and name not in self.builtins
            and name not in self.frame.functions
            and is_inert(name)
            and not self.code(name)
        ):
            return self.note_skipped()
        reason = self.attempt(node, 0)[0]
        self.clause = clause
        if not isinstance(reason, Unknown):
            return None if name and name not in _PURE else self.note_skipped()
        self.note_skipped(reason)
        if (name and name not in _PURE) or node[0] == "unreadable":
            self.unknown_calls.append(reason)
            if not (name in self.builtins or name in self.frame.functions or self.code(name)):
                self.undefined_calls[self._outer_line] = reason
        if name and head is node and name not in _PURE and name not in self.builtins:
            workspace.forget(self, f"{name}.m, which is not beside the model")

    def assign(self, target: Node, value: Value) -> None:
        """Store a value in a variable or in a part of one. A failure makes the target unknown."""
        name, steps = (target[1][1], target[2]) if target[0] == "index" else (target[1], [])
        if name == "~":
            return
        if self.frame is self.base and name in self.hidden_names:
            self.skipped_lines[self._outer_line] = False
        value = self.value_to_store(value)
        whole = inner = self.get(name)
        path: list[tuple[str, list[Value]]] = []
        try:
            if isinstance(value, np.ndarray) and value.size > 10_000:
                self.steps += value.size // 40
                self.count_step()
            for bracket, nodes in steps:
                path.append((bracket, self.indices(inner, nodes)))
                parent, inner = inner, None
                if len(path) < len(steps):
                    with contextlib.suppress(Unknown):
                        inner = indexing.part(parent, *path[-1])[0]
        except (Unknown, *MISUSE) as problem:
            value = _reason(problem, self.clause.line)
        try:
            changed = indexing.with_part(whole, path, value)
        except (Unknown, *MISUSE) as problem:
            changed = value = _reason(problem, self.clause.line)
        if isinstance(value, Unknown):
            self.note_skipped(value)
        self.set(name, changed)

    def code(self, name: str) -> Code | None:
        file = _file_of(name)
        if name not in self._code and (text := self.files.text(file, self.folders)):
            lines = [IncludedLine(n, file) for n in range(1, text.count("\n") + 2)]
            self._code[name] = nested(clauses(text, lines))
        return self._code.get(name)

    def call(self, name: str, arguments: list[Value], wanted: int) -> list[Value]:
        """Call a function or run a script by its name, with `wanted` as nargout.

        The functions of the current file come first, then the built-in ones, and then files.
        """
        if name in self.frame.functions:
            return self._call_defined(
                self.frame.functions[name], self.frame.functions, arguments, wanted
            )
        # People keep copies of csolve and normcdf beside a model. Ours stand in for those.
        if name not in self.builtins and name not in _PURE and (code := self.code(name)):
            statements, functions = code
            if statements or not functions:
                branching.catch_jumps(
                    self, "return", lambda: self.run_nested(statements, functions)
                )
                return []
            return self._call_defined(next(iter(functions.values())), functions, arguments, wanted)
        if name in self.builtins:
            return self.builtins[name](self, arguments, wanted)
        function = _PURE.get(name) or (
            _PURE.get(name.lower()) if self.frame.declared_first else None
        )
        if function is not None:
            with contextlib.suppress(*([] if arguments else [Unknown])):
                return _applied(name, function, arguments)
        if self.frame.unread and not arguments:
            raise Unknown(f"'{name}' may have come from {self.frame.unread}")
        if not arguments:
            raise Unknown(f"'{name}' has no value")
        self._let_callbacks_run(arguments)
        raise Unknown(
            f"the function '{name}' is not supported, and {_file_of(name)} is not beside the model"
        )

    def run_nested(self, block: Sequence[Clause], functions: Mapping[str, Clause]) -> None:
        """Run a script or an `eval` in the current frame, with its own functions visible."""
        self.count_step()
        if self._nested_code > 10:
            raise Unknown("scripts call each other too deeply")
        frame, outer = self.frame, self.frame.functions
        frame.functions = {**outer, **functions} if functions else outer
        self._nested_code += 1
        try:
            self.run(block)
        finally:
            self._nested_code -= 1
            frame.functions = outer

    def run_text(self, text: str) -> None:
        self.run_nested(*nested(clauses(text, [self.clause.line])))

    def _let_callbacks_run(self, arguments: list[Value]) -> None:
        """Run in doubt the functions that are passed to an unsupported one, such as an optimiser.

        They may set parameters, which then become unknown.
        """
        for argument in arguments:
            named = isinstance(argument, str) and argument.isidentifier() and self.code(argument)
            if named or isinstance(argument, Handle):
                unknown = Unknown("its arguments are not known", self.clause.line)
                with (
                    self.doubting(self.clause.line),
                    contextlib.suppress(Unknown, Stopped, *MISUSE),
                ):
                    self.function(argument).call([unknown] * 20, 1)

    def _call_defined(
        self, function: Clause, siblings: Mapping[str, Clause], arguments: list[Value], wanted: int
    ) -> list[Value]:
        """Call a function of the user's in a new frame. `siblings` are those of the same file."""
        self.count_step()
        name, inputs, outputs = function.parts
        counts = {"nargin": as_value(len(arguments)), "nargout": as_value(wanted)}
        frame = Frame(
            self._shared_with(function) | counts | bind_arguments(inputs, arguments),
            functions=siblings,
            function=function,
        )
        with self.inside(frame):
            branching.catch_jumps(self, "return", lambda: self.run(function.body))
            found = [self.get(output) for output in outputs[: max(wanted, 1)]]
        return [
            Unknown(f"{name} does not set '{output}'", function.line) if value is None else value
            for output, value in zip(outputs, found, strict=False)
        ]

    def _shared_with(self, function: Clause) -> dict[str, Value]:
        """The variables that a nested function reads from the function around it."""
        frames = (frame for frame in (self.frame, *self.callers[::-1]) if function.parent)
        outer = next((frame for frame in frames if frame.function is function.parent), None)
        if outer is None:
            return {}
        if changed := (assigned_in(function) & outer.variables.keys()) - {
            *function.parts[1],
            *function.parts[2],
        }:
            raise Unknown(
                f"a nested function that changes its parent's '{min(changed)}' is not supported",
                function.line,
            )
        return outer.variables


def _file_of(name: str) -> str:
    """The file of a function. That of a.b.f is in the folders of its packages: +a/+b/f.m."""
    *packages, own = name.split(".") if name.replace(".", "").isidentifier() else [name]
    return "".join(f"+{package}/" for package in packages) + f"{own}.m"


def _applied(name: str, function: Callable, arguments: list[Value]) -> list[Value]:
    """Call a function of the library. If it fails, the reason for the unknown value names it."""
    arguments = list(map(known, arguments))
    try:
        found = function(*arguments)
    except Unknown as reason:
        raise reason if reason.line else Unknown(f"in '{name}', {reason.reason}") from None
    except MISUSE as problem:
        cause = str(problem).rstrip(".")[:80]
        raise Unknown(f"'{name}' cannot be computed with these arguments ({cause})") from None
    return list(map(as_value, found if isinstance(found, tuple) else [found]))


def _reason(problem: Exception, line: int) -> Unknown:
    return problem.on(line) if isinstance(problem, Unknown) else Unknown(str(problem), line)
