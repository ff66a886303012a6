"""Parse MATLAB expressions into tuples, whose first item says what kind of node each is."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdsge.readers import limits
from jaxdsge.readers.matlab.tokens import Token

Node = tuple[Any, ...]

# From the loosest to the tightest. Signs, and then powers and transposes, bind tighter still.
_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", r"* / \ .* ./ .\ ")
_LEVEL = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_SIGNS = ("+", "-", "~", "!")


class BadSyntax(Exception):
    pass


class ExpressionParser:
    """Parses tokens by precedence climbing, into the nodes that `Evaluator.outputs` takes."""

    def __init__(self, tokens: Sequence[Token]):
        self.tokens, self.position, self._depth = tokens, 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[min(self.position, len(self.tokens) - 1)]

    def take(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it is of one of these kinds, and otherwise None."""
        if self.next.kind not in kinds or self.position >= len(self.tokens):
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, *kinds: str) -> Token:
        if token := self.take(*kinds):
            return token
        at = "the end of the statement" if self.next.kind == ";" else f"'{self.next.text[:20]}'"
        raise BadSyntax(f"syntax error at {at}")

    def expression(self, lowest: int = 0) -> Node:
        """Parse an expression whose operators are all of the level `lowest` or tighter."""
        self._depth += 1
        try:
            limits.NESTING.check(self._depth / 2, self.next.line)
            node = self._signed(in_exponent=False)
            while (level := _LEVEL.get(self.next.kind, -1)) >= lowest:
                rest = []
                while _LEVEL.get(self.next.kind) == level:
                    rest.append((self.expect(self.next.kind).kind, self.expression(level + 1)))
                node = _range(node, rest) if level == _LEVEL[":"] else ("chain", node, rest)
            return node
        finally:
            self._depth -= 1

    def _signed(self, in_exponent: bool) -> Node:
        """Parse an operand with its signs and, unless it is an exponent, powers and transposes."""
        signs = []
        while sign := self.take(*_SIGNS):
            signs.append(sign.kind)
            limits.NESTING.check(len(signs), sign.line)
        node = self._indexed()
        while not in_exponent and (operator := self.take("^", ".^", "'", ".'")):
            if operator.kind.endswith("^"):
                node = ("chain", node, [(operator.kind, self._signed(in_exponent=True))])
            else:
                node = ("unary", operator.kind, node)
        for kind in reversed(signs):
            node = ("unary", kind, node)
        return node

    def _indexed(self) -> Node:
        """Parse an atom with any subscripts and fields, which form a path of (bracket, nodes)."""
        node, path = self._atom(), list[tuple[str, Any]]()
        while node[0] not in ("constant", "lambda") and (opening := self.take("(", "{", ".")):
            if opening.kind != ".":
                path.append((opening.kind, self._arguments(")" if opening.kind == "(" else "}")))
            elif self.take("("):
                path.append((".", [self.expression()]))
                self.expect(")")
            else:
                path.append((".", [("constant", self.expect("name").text)]))
        return ("index", node, path) if path else node

    def _arguments(self, closing: str) -> list[Node]:
        arguments: list[Node] = []
        while not self.take(closing):
            if arguments:
                self.expect(",")
            if self.next.kind == "name" and self.tokens[self.position + 1].kind == "=":
                arguments.append(("constant", self.expect("name").text))  # LineWidth=2 is a pair.
                self.expect("=")
            arguments.append(("colon",) if self.take(":") else self.expression())
        return arguments

    def _atom(self) -> Node:
        token = self.expect("number", "table", "string", "name", "(", "[", "{", "@")
        match token.kind:
            case "number":
                return "constant", np.array([[_number(token.text)]])
            case "table":
                return _table(token.text)
            case "string":
                return "constant", token.text[1:-1].replace(token.text[0] * 2, token.text[0])
            case "name":
                return "name", token.text
            case "(":
                inner = self.expression()
                self.expect(")")
                return "group", inner
            case "@":
                if self.take("("):
                    return "lambda", self.names(")"), self.expression()
                name = self.expect("name").text
                while self.take("."):  # a function in a package
                    name += f".{self.expect('name').text}"
                return "handle", name
        return self._rows(token.kind)

    def names(self, closing: str) -> list[str]:
        found = []
        while not self.take(closing):
            if not self.take(","):
                found.append(self.expect("name", "~").text)
        return found

    def _rows(self, opening: str) -> Node:
        rows: list[list[Node]] = [[]]
        while not self.take("]" if opening == "[" else "}"):
            if self.take(";"):
                rows.append([])
            elif self.next.kind == "~" and self.tokens[self.position + 1].kind in (",", "]"):
                rows[-1].append(("name", self.expect("~").text))  # an output that is not wanted
            elif not self.take(","):
                rows[-1].append(self.expression())
                if self.next.kind not in (",", ";", "]", "}"):
                    self.expect(",")
        return "matrix" if opening == "[" else "cell", [row for row in rows if row]


def _number(text: str) -> complex:
    text = text.replace("d", "e").replace("D", "e")
    return float(text[:-1]) * 1j if text[-1] in "ij" else float(text)


def _table(text: str) -> Node:
    """The node for a matrix of plain numbers, which the tokeniser keeps as one token."""
    cells = (line.replace(",", " ").split() for line in re.split(r"[;\n]", text[1:-1]))
    rows = [np.array([list(map(_number, row))]) for row in cells if row]
    if len({row.size for row in rows}) > 1:
        return "unreadable", "the rows of this matrix differ in length"
    return "constant", np.concatenate(rows)


def _range(first: Node, rest: list[tuple[str, Node]]) -> Node:
    parts = [node for _, node in rest]
    while parts:
        step = parts.pop(0) if len(parts) > 1 else ("constant", np.ones((1, 1)))
        first = ("range", first, step, parts.pop(0))
    return first
