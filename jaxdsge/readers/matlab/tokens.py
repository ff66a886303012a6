"""Cut MATLAB text into tokens. What a space or an apostrophe means depends on its place."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

KEYWORDS = frozenset(
    """if elseif else for parfor while switch case otherwise try catch function return break
    continue global persistent end endif endfor endwhile endswitch endfunction end_try_catch
    """.split()  # noqa: SIM905
)
_NUMBER = r"(?:\d+(?:\.(?![*/\\^']|\.\.)\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|\.\.\.[^\n]*\n?)|(?P<comment>[%#][^\n]*)|(?P<number>{_NUMBER}[ij]?)
    |(?P<name>[A-Za-z_]\w*)|(?P<string>"(?>[^"\n]|"")*+")
    |(?P<sign>[=~!<>+\-*/]=|&&|\|\||\.[*/\\^']|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_QUOTED = re.compile(r"'(?>[^'\n]|'')*+'")
# A matrix of plain numbers is one token, since those of data files are large.
_TABLE = re.compile(rf"\[[\s;]*+(?>[+-]?(?:{_NUMBER}|NaN)(?:[\s,;]++|(?=\])))++\]", re.ASCII)
# Command syntax, as in `hold on` and `load -ascii data.txt`.
_WORDS = re.compile(r"[ \t]+((?=[\w']|-[A-Za-z]|\.{1,2}/\w)(?>'[^'\n]*'|[^\n;,%'])*+)")
_STARTS_ENTRY = re.compile(r"""[\w'"(\[{@]|\.\d|[+-](?![\s=])|[~!](?!=)""")
_ENDS_VALUE = {"number", "table", "name", "string", ")", "]", "}", "'", ".'"}


class Token(NamedTuple):
    kind: str  # number, table, name, string, words, or the keyword or sign itself
    text: str
    line: int


def tokens(text: str, lines: Sequence[int]) -> Iterator[Token]:
    """The tokens of `text`, without spaces and comments. `lines` gives each line's number.

    Every statement ends with a token of the kind ";", and a "," is put between entries of a matrix
    that only spaces separate.
    """
    text = _without_block_comments(text)
    position, row, last, spaced = 0, 0, ";", False
    open_brackets: list[str] = []  # "@" stands for the parenthesis of an anonymous function
    while match := _TOKEN.match(text, position):
        kind, word, line = match.lastgroup or "", match[0], lines[min(row, len(lines) - 1)]
        if kind not in ("space", "comment"):
            in_matrix = bool(open_brackets) and open_brackets[-1] in "[{"
            if in_matrix and spaced and last in _ENDS_VALUE and _STARTS_ENTRY.match(text, position):
                yield Token(last := ",", ",", line)
            if word == "'" and last not in _ENDS_VALUE and (found := _QUOTED.match(text, position)):
                kind, word = "string", found[0]
            elif word == "[" and (found := _TABLE.match(text, position)):
                kind, word = "table", found[0]
            elif word == "\n" and not in_matrix:
                kind, open_brackets = ";", []
            elif word in KEYWORDS and not open_brackets and last != ".":
                kind = word
            elif kind == "sign":
                kind = ";" if word == "\n" or (word == "," and not open_brackets) else word
            yield Token(kind, word, line)
            starts_statement, closed = last in (";", "else", "try") and not open_brackets, ""
            if kind in ("(", "[", "{"):
                open_brackets.append("@" if last == "@" else kind)
            elif kind in (")", "]", "}") and open_brackets:
                closed = open_brackets.pop()
            last = "arguments" if closed == "@" else kind
            if starts_statement and kind == "name" and (found := _WORDS.match(text, match.end())):
                yield Token("words", found[1], line)
                word += found[0]
        spaced = kind == "space"
        position, row = position + len(word), row + word.count("\n")
    yield Token(";", "\n", lines[-1])


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        kept.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(kept)
