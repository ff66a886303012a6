"""The values of MATLAB expressions."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

from jaxdsge.readers import limits
from jaxdsge.readers.matlab import indexing, operators, values
from jaxdsge.readers.matlab.expressions import Node
from jaxdsge.readers.matlab.frames import Files, Frame, State
from jaxdsge.readers.matlab.statements import Clause, expression
from jaxdsge.readers.matlab.terms import Graph, Term
from jaxdsge.readers.matlab.values import Cell, Handle, Stopped, Unknown, Value, as_value, known

# What NumPy and Python raise where MATLAB would stop with an error.
MISUSE = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError)
_DEEPEST_CALL, _LONGEST_CAUSE = 24, 200


class Evaluator(abc.ABC):
    """Holds the variables and evaluates expressions. `Interpreter` adds statements and calls.

    A number is either concrete, a `Term` that depends on the parameters, or `Unknown`. Code runs
    "in doubt" when an unknown condition decides whether it runs at all. Whatever it assigns is then
    unknown too.
    """

    def __init__(self, files: Files):
        self.files = files
        self.folders: list[str] = []  # from addpath
        self.frame = self.base = Frame()
        self.callers: list[Frame] = []
        self.globals: dict[str, Value] = {}
        self.graph = Graph()
        self.clause = Clause("", 0)  # the one that is being run
        self.steps = 0
        self.unfollowed: list[Unknown] = []  # why, for each statement that was not followed
        self.unknown_calls: list[Unknown] = []  # those of them that may do anything
        self.errors: list[str] = []  # Calls of `error` in the outermost code, which is run on.
        self.causes: dict[int, Unknown] = {}  # by line, why its condition is unknown
        self.open_tries = 0
        self.refuses_past_limits = True  # If not, passing a limit only makes a value unknown.
        self._doubt: int | None = None
        self._extents: list[int] = []  # what `end` stands for

    @abc.abstractmethod
    def run(self, block: Sequence[Clause]) -> None: ...

    @abc.abstractmethod
    def run_text(self, text: str) -> None: ...

    @abc.abstractmethod
    def call(self, name: str, arguments: list[Value], wanted: int) -> list[Value]: ...

    @abc.abstractmethod
    def code(self, name: str) -> object | None:
        """The parsed file of the function or script `name`, or None if there is none."""

    @abc.abstractmethod
    def note_skipped(self, reason: Unknown | None = None) -> None:
        """Note that the current statement is skipped, wholly or in part.

        `reason` says what is not supported. None means that the statement could change no number.
        """

    @property
    def doubt(self) -> int | None:
        """The line of a condition that is unknown, and decides whether the current code runs."""
        return self._doubt or next(iter(self.frame.possible_jumps.values()), None)

    @contextlib.contextmanager
    def doubting(self, line: int | None) -> Iterator[None]:
        """Inside, code runs in doubt because of the condition on `line`. None adds no doubt."""
        before, self._doubt = self._doubt, self.doubt or line
        try:
            yield
        finally:
            self._doubt = before

    @contextlib.contextmanager
    def inside(self, frame: Frame) -> Iterator[None]:
        """Inside, code uses the variables of `frame`, as in a call. Any doubt carries over."""
        if len(self.callers) >= _DEEPEST_CALL:
            raise Unknown("functions call each other too deeply")
        with self.doubting(None):
            self.callers.append(self.frame)
            self.frame, extents, self._extents = frame, self._extents, []
            try:
                yield
            finally:
                self.frame, self._extents = self.callers.pop(), extents

    def count_step(self) -> None:
        """Count one step, and raise `Unknown` once the limit on steps is passed."""
        self.steps += 1
        if self.steps > (limit := limits.MATLAB_STEPS).most:
            raise Unknown(f"this passes the limit of {limit.most:,} {limit.of}")

    @property
    def state(self) -> State:
        return State(dict(self.frame.variables), dict(self.globals))

    def restore(self, state: State) -> None:
        self.frame.variables, self.globals = map(dict, state)

    def get(self, name: str) -> Value | None:
        """The value of a variable or of a name that the model declares, or None if it has none."""
        frame = self.frame
        if frame.declared_first and (value := frame.declared(name)) is not None:
            return value
        value = (self.globals if name in frame.global_names else frame.variables).get(name)
        return frame.declared(name) if value is None else value

    def set(self, name: str, value: Value) -> None:
        (self.globals if name in self.frame.global_names else self.frame.variables)[name] = value

    def value_to_store(self, value: Value) -> Value:
        """The value that an assignment should store: `value`, or an `Unknown` in doubt."""
        if self.doubt is None:
            return value
        cause = f" ({self.causes[self.doubt]})" if self.doubt in self.causes else ""
        if len(cause) > _LONGEST_CAUSE:  # It is itself a chain of causes.
            return self.causes[self.doubt]
        return Unknown(
            f"it depends on the MATLAB code on line {self.doubt}{cause}", self.clause.line
        )

    def attempt(self, node: Node, wanted: int = 1) -> list[Value]:
        """Evaluate a node to `wanted` values, and at least one. A failure makes them `Unknown`s."""
        line = self.clause.line
        try:
            found = self.outputs(node, wanted)
            if len(found) < wanted:
                raise Unknown(f"this gives {len(found)} value(s), and {wanted} are needed")
            return found or [values.EMPTY]
        except limits.PastLimit as problem:
            if self.refuses_past_limits:
                raise
            reason = Unknown(str(problem).rpartition(": ")[2].rstrip("."))
        except Stopped as stop:
            if self.doubt is None and (self.callers or self.open_tries):
                raise
            reason = Unknown(str(stop)) if self.doubt is None else self.value_to_store(None)
            self.errors += [str(stop)] if self.doubt is None else []
        except Unknown as problem:
            reason = problem
        except MISUSE as problem:
            reason = Unknown(f"this cannot be computed ({str(problem).rstrip('.')[:80]})")
        return [reason.on(line)] * max(wanted, 1)

    def value(self, node: Node) -> Value:
        """The first value of a node. Unlike `attempt`, this raises `Unknown`."""
        if not (found := self.outputs(node, 1)):
            raise Unknown("this gives no value")
        return known(found[0])

    def outputs(self, node: Node, wanted: int) -> list[Value]:
        """Evaluate a node. `wanted` is MATLAB's nargout, and the number of results may differ."""
        match node:
            case ("constant", value):
                return [value]
            case ("name", "end") if self._extents:
                return [as_value(self._extents[-1])]
            case ("name", name):
                value = self.get(name)
                return self.call(name, [], wanted) if value is None else [value]
            case ("chain", first, rest):
                value = self.value(first)
                for sign, operand in rest:
                    if sign in ("&&", "||"):
                        value = self._short_circuit(sign, value, operand)
                    else:
                        value = operators.binary(sign, value, self.value(operand))
                    self.steps += value.size // 40
                return [value]
            case ("group", inner):
                return [self.value(inner)]
            case ("index", base, path):
                return self._indexed(base, path, wanted)
            case ("unary", sign, operand):
                return [operators.unary(sign, self.value(operand))]
            case ("range", *ends):
                first, step, last = map(self.value, ends)
                return [operators.colon(first, step, last, self.clause.line)]
            case ("matrix" | "cell" as kind, rows):
                return [self._matrix(rows, kind == "cell")]
            case ("colon",):
                return [indexing.ALL]
            case ("handle", name):
                return [self.handle(name)]
            case ("lambda", names, body):
                return [self.anonymous(names, body)]
        raise Unknown(node[1])

    def _short_circuit(self, sign: str, left: Value, right: Node) -> Value:
        """Evaluate && or ||. If `left` is a term, `right` runs under its condition."""
        first = operators.truth(left)
        if not isinstance(first, Term):
            return as_value(
                first if first == (sign == "||") else operators.truth(self.value(right))
            )
        with self.graph.scope():
            self.graph.narrow(first if sign == "&&" else self.graph.logic("logical_not", first))
            second = operators.truth(self.value(right))
        operation = "logical_and" if sign == "&&" else "logical_or"
        return as_value(self.graph.logic(operation, first, second))

    def _matrix(self, rows: list[list[Node]], is_cell: bool) -> Value:
        lines = []
        for row in rows:
            parts = self.arguments(row)
            if is_cell:
                parts = [Cell(values.objects([part])) for part in parts]
            lines.append(operators.concatenate(parts, 1, self.clause.line))
        if is_cell and not lines:
            return Cell(values.objects([], (0, 0)))
        return operators.concatenate(lines, 0, self.clause.line)

    def arguments(self, nodes: Sequence[Node]) -> list[Value]:
        """The values of a list of arguments, some perhaps unknown. `c{:}` gives several."""
        found: list[Value] = []
        for node in nodes:
            spreads = node[0] == "index" and node[2][-1][0] == "{"
            found += self.outputs(node, 0) if spreads else self.attempt(node)[:1]
        return found

    def indices(self, value: Value | None, nodes: Sequence[Node]) -> list[Value]:
        """Evaluate the subscripts of `value`, in which `end` stands for its extent."""
        shape = (0, 0) if value is None else values.shape_of(value)
        found: list[Value] = []
        for place, node in enumerate(nodes):
            self._extents.append(
                math.prod(shape) if len(nodes) == 1 else (*shape, 1)[min(place, 2)]
            )
            try:
                found += map(known, self.arguments([node]))
            finally:
                self._extents.pop()
        return found

    def _indexed(self, base: Node, path: list, wanted: int) -> list[Value]:
        """Evaluate a chain such as f(x).a{2}, whose base is a call unless it is a variable."""
        if base[0] == "name" and self.get(base[1]) is None:
            name, path = self._in_package(base[1], path)
            called = bool(path) and path[0][0] == "("
            arguments, path = self.arguments(path[0][1] if called else []), path[called:]
            found = self.call(name, arguments, 1 if path else wanted)
        else:
            found = [self.value(base)]
        for place, (bracket, nodes) in enumerate(path, 1):
            if isinstance(value := known(found[0]), Handle) and bracket == "(":
                found = value.call(self.arguments(nodes), wanted if place == len(path) else 1)
            else:
                found = indexing.part(value, bracket, self.indices(value, nodes))
        return found

    def _in_package(self, name: str, path: list) -> tuple[str, list]:
        """The function that a.b.f names, if +a/+b/f.m is there, and the rest of the path."""
        dotted = name
        for place, (bracket, nodes) in enumerate(path, 1):
            if bracket != "." or nodes[0][0] != "constant":
                break
            if self.code(dotted := f"{dotted}.{nodes[0][1]}"):
                return dotted, path[place:]
        return name, path

    def handle(self, name: str) -> Handle:
        """The handle `@name`, which keeps access to the local functions of the present file."""
        functions = self.frame.functions

        def call(arguments: list[Value], wanted: int) -> list[Value]:
            if self.frame.functions is functions:
                return self.call(name, arguments, wanted)
            with self.inside(Frame(functions=functions)):
                return self.call(name, arguments, wanted)

        return Handle(call)

    def anonymous(self, names: Sequence[str], body: Node) -> Handle:
        """The function `@(names) body`, which captures the present values of its variables."""
        captured = {
            name: value for name in _names_in(body) if (value := self.get(name)) is not None
        }
        frame = Frame(functions=self.frame.functions, unread=self.frame.unread)

        def call(arguments: list[Value], wanted: int) -> list[Value]:
            self.count_step()
            variables = captured | bind_arguments(names, arguments)
            with self.inside(dataclasses.replace(frame, variables=variables)):
                return self.outputs(body, wanted)

        return Handle(call)

    def function(self, value: Value) -> Handle:
        """The handle of a function that is given as a handle, by its name, or as a formula in x."""
        if isinstance(value, Handle):
            return value
        if (written := values.text(value).removesuffix(".m")).replace(".", "").isidentifier():
            return self.handle(written)
        node = expression(written, self.clause.line)
        return self.value(node) if written.startswith("@") else self.anonymous(["x"], node)


def bind_arguments(names: Sequence[str], arguments: Sequence[Value]) -> dict[str, Value]:
    """A function's variables when it starts."""
    variables = dict(zip(names, arguments, strict=False))
    if names and names[-1] == "varargin":
        variables["varargin"] = Cell(values.objects(arguments[len(names) - 1 :]).T)
    return variables


def _names_in(node: object) -> Iterator[str]:
    if isinstance(node, tuple) and isinstance(node[0], str) and node[0] == "name":
        yield node[1]
    elif isinstance(node, tuple | list):
        for part in node:
            yield from _names_in(part)
