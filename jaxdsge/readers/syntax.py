"""Parse a file by its grammar."""

import functools
from collections.abc import Sequence
from importlib import resources

import lark
from lark import Token, Tree

from jaxdsge.errors import ModelError


class IncludedLine(int):
    """A line number that prints with its file."""

    file: str

    def __new__(cls, number: int, file: str = "") -> "IncludedLine":
        line = super().__new__(cls, number)
        line.file = file
        return line

    def __str__(self) -> str:
        return f"{int(self)} of {self.file}"

    def __format__(self, specification: str) -> str:
        return str(self)


def error_at(line: int | None, message: str) -> ModelError:
    return ModelError(f"line {line}: {message}")


@functools.cache
def _parser(grammar: str, start: str) -> lark.Lark:
    folder = resources.files(__package__)
    text = "".join(
        folder.joinpath(name).read_text("utf-8") for name in ("arithmetic.lark", grammar)
    )
    return lark.Lark(text, parser="lalr", start=start, propagate_positions=True)


def parse_tree(grammar: str, source: str, start: str = "start", lines: Sequence[int] = ()) -> Tree:
    """Parse `source` by the rule `start` of a grammar file, or raise an error that shows the place.

    If `source` is only a part of a file, `lines` gives the file's number for each of its lines.
    """
    lines = lines or range(1, source.count("\n") + 2)
    try:
        tree = _parser(grammar, start).parse(source)
    except lark.UnexpectedCharacters as problem:
        line, column, what = problem.line, problem.column, f"the character {problem.char!r}"
        advice = ""
    except lark.UnexpectedToken as problem:
        line, column = problem.line, problem.column
        what = "the end of the text" if problem.token.type == "$END" else f"'{problem.token}'"
        advice = _advice(problem)
    else:
        for node in tree.iter_subtrees():
            node.meta.line = lines[0 if node.meta.empty else node.meta.line - 1]
            for token in node.children:
                if isinstance(token, Token):
                    token.line = lines[(token.line or 1) - 1]
        return tree
    shown = "".join(c if c.isprintable() else " " for c in source.split("\n")[line - 1])
    raise error_at(
        lines[line - 1], f"syntax error at {what}.{advice}\n    {shown}\n    {' ' * (column - 1)}^"
    )


def _advice(problem: lark.UnexpectedToken) -> str:
    """A guess at what is missing, from the tokens that the parser would have accepted."""
    acceptable = problem.accepts or problem.expected
    if "SEMICOLON" in acceptable:
        if problem.token == ")":
            return " This parenthesis was never opened."
        before = problem.token_history[-1] if problem.token_history else None
        where = (
            f" on line {before.line}" if before and before.line != problem.line else " before it"
        )
        return f" Is a semicolon or an operator missing{where}?"
    if "RPAR" in acceptable:
        return " Is a closing parenthesis or an operator missing?"
    return " Is a semicolon or an operator missing before it?" if "$END" in acceptable else ""


def names_in(tree: Tree) -> list[Token]:
    """The variables and parameters that an expression mentions, in order."""
    named = (node for node in tree.iter_subtrees_topdown() if node.data == "name")
    return [token for node in named for token in node.children if isinstance(token, Token)]
