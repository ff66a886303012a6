"""Parse MATLAB statements, and nest them by their `if`, `for`, `function` and `end`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxdsge.readers import limits
from jaxdsge.readers.matlab.expressions import BadSyntax, ExpressionParser, Node
from jaxdsge.readers.matlab.tokens import KEYWORDS, tokens

_OPENS = ("if", "for", "while", "switch", "try", "function")
_CONTINUES = {"elseif": "if", "else": "if", "case": "switch", "otherwise": "switch", "catch": "try"}


@dataclass(eq=False)
class Clause:
    """A statement. Its kind is a keyword, "assign", "evaluate", or "action" for a Python call."""

    kind: str
    line: int
    parts: tuple[Any, ...] = ()
    body: list["Clause"] = field(default_factory=list)
    branches: list["Clause"] = field(default_factory=list)  # elseif, else, case, catch
    parent: "Clause | None" = None  # of a function that stands inside another


def clauses(text: str, lines: Sequence[int]) -> list[Clause]:
    """Parse `text` into a flat list of statements. `lines` gives each line's number in its file.

    What cannot be parsed becomes an "unreadable" node, which is unknown when it is evaluated.
    """
    parser, found = _StatementParser(list(tokens(text, lines))), []
    while parser.position < len(parser.tokens):
        if not parser.take(";"):
            found.append(parser.clause())
    return found


def expression(text: str, line: int) -> Node:
    """Parse one expression. A syntax error gives an "unreadable" node, and does not raise."""
    parser = ExpressionParser(list(tokens(f"({text})", [line])))
    try:
        node = parser.expression()
        parser.expect(";")
    except BadSyntax as problem:
        return "unreadable", str(problem)
    return node


def nested(flat: Iterable[Clause]) -> tuple[list[Clause], dict[str, Clause]]:
    """Nest a flat list into the statements outside functions, and the functions by name.

    As in MATLAB, functions need no `end`.
    """
    top, functions = Clause("", 0), dict[str, Clause]()
    open_blocks = [top]
    for clause in flat:
        inner = open_blocks[-1]
        if clause.kind == "function":
            functions.setdefault(clause.parts[0], clause)
            clause.parent = inner if inner.kind == "function" else None
        elif clause.kind == "end" and inner is not top:
            open_blocks.pop()
        elif _CONTINUES.get(clause.kind) == inner.kind:
            inner.branches.append(clause)
        else:
            (inner.branches[-1] if inner.branches else inner).body.append(clause)
        if clause.kind in _OPENS:
            open_blocks.append(clause)
            limits.NESTING.check(sum(c.kind != "function" for c in open_blocks[-200:]), clause.line)
    if any(clause.kind == "function" for clause in open_blocks):  # Without `end`, none is nested.
        for function in functions.values():
            function.parent = None
    return top.body, functions


def assigned_in(clause: Clause) -> set[str]:
    """The names to which a statement, or any statement inside it, assigns."""
    targets = clause.parts[0] if clause.kind == "assign" else []
    names = {target[1][1] if target[0] == "index" else target[1] for target in targets}
    return names.union(*map(assigned_in, clause.body + clause.branches))


class _StatementParser(ExpressionParser):
    def clause(self) -> Clause:
        """Parse the next statement. One that opens a block is parsed without its body."""
        start, first = self.position, self.next
        keyword = first.kind if self.take(*KEYWORDS) else ""
        keyword = "end" if keyword.startswith("end") else keyword.removeprefix("par")
        try:
            if keyword:
                return Clause(keyword, first.line, self._header(keyword))
            return self._simple(first.line)
        except BadSyntax as problem:
            return self._unreadable(start, keyword, ("unreadable", str(problem)))

    def _header(self, keyword: str) -> tuple:
        """Parse what follows a keyword, such as a condition, into the statement's parts."""
        match keyword:
            case "if" | "elseif" | "while" | "switch" | "case":
                return (self.expression(),)
            case "for":
                bracketed, counter = self.take("("), self.expect("name").text
                self.expect("=")
                values = self.expression()
                if bracketed:
                    self.expect(")")
                return counter, values
            case "global" | "persistent":
                return tuple(self.names(";"))
            case "catch":
                self.take("name")
            case "function":
                return self._signature()
        return ()

    def _signature(self) -> tuple[str, list[str], list[str]]:
        """The name, the inputs and the outputs."""
        outputs = self.names("]") if self.take("[") else [self.expect("name").text]
        if self.take("=") or len(outputs) != 1:
            name = self.expect("name").text
        else:
            name, outputs = outputs[0], []
        return name, self.names(")") if self.take("(") else [], outputs

    def _simple(self, line: int) -> Clause:
        """Parse an assignment, a bare expression, or a call in command syntax such as `hold on`."""
        node = self.expression()
        if words := self.take("words"):
            given = [("constant", w.strip("'")) for w in re.findall(r"'[^']*'|\S+", words.text)]
            return Clause("evaluate", line, (("index", node, [("(", given)]),))
        if sign := self.take("=", "+=", "-=", "*=", "/="):
            value = self.expression()
            value = value if sign.kind == "=" else ("chain", node, [(sign.kind[0], value)])
            targets = node[1][0] if node[0] == "matrix" and len(node[1]) == 1 else [node]
            if any((t[1] if t[0] == "index" else t)[0] != "name" for t in targets):
                raise BadSyntax("this cannot be assigned to")
            clause = Clause("assign", line, (targets, value))
        else:
            clause = Clause("evaluate", line, (node,))
        if self.next.kind not in KEYWORDS:
            self.expect(";")
        return clause

    def _unreadable(self, start: int, keyword: str, node: Node) -> Clause:
        """Pass over the statement, keeping the names that it would assign."""
        self.position, depth, line = start + 1, 0, self.tokens[start].line
        names = [self.tokens[start].text] if self.tokens[start].kind == "name" else []
        several = self.tokens[start].kind == "["
        assigned, brackets = list[str](), 0
        while self.position < len(self.tokens) - 1 and (self.next.kind != ";" or depth > 0):
            token = self.expect(self.next.kind)
            depth += (token.kind in ("[", "{")) - (token.kind in ("]", "}"))
            names += [token.text] if several and token.kind == "name" else []
            brackets += (token.kind == "(") - (token.kind == ")")
            if token.kind.endswith("=") and brackets <= 0:
                assigned = assigned or names.copy()
        if keyword:
            parts: Any = {"for": ("~", node), "function": ("", [], [])}.get(keyword, (node,))
            return Clause(keyword, line, () if keyword in ("global", "persistent") else parts)
        if assigned:
            return Clause("assign", line, ([("name", name) for name in assigned], node))
        return Clause("evaluate", line, (node,))
