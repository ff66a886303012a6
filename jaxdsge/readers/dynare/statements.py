"""Cut a file into Dynare's statements, its blocks, and the MATLAB lines between them."""

import bisect
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from lark import Tree

from jaxdsge.errors import ModelError
from jaxdsge.readers.dynare.macro import SourceLine
from jaxdsge.readers.dynare.manual import BLOCKS, COMMANDS
from jaxdsge.readers.syntax import error_at, parse_tree

_COMMENT = r"//[^\n]*|%[^\n]*|/\*"  # `Scanner._tokens` finds the end of the last kind
_SPACE = re.compile(r"(?>[\s;]+|//[^\n]*|%[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_WORD = re.compile(r"([A-Za-z_]\w*)[ \t]*(=(?!=))?")
_DYNARE_PIECE = re.compile(
    rf"""(?P<comment>{_COMMENT})|'[^'\n]*'|"[^"\n]*"|\$[^$]*\$|[\w ]+|.""", re.DOTALL
)
# After a name or a bracket, an apostrophe transposes and opens no string.
_MATLAB_STRING = r"""(?<![\w)\]}.'])'(?>[^'\n]|'')*+'|"[^"\n]*\""""
_MATLAB_PIECE = re.compile(
    rf"(?P<comment>{_COMMENT}|\.\.\.[^\n]*\n)|{_MATLAB_STRING}|[\w ]+|.", re.DOTALL
)
# Another name for the block estimated_params.
_PRIORS = re.compile(r"priors\s*+(\(\s*overwrite\s*\)\s*)?;", re.IGNORECASE)
_DOTTED = re.compile(r"((std|corr)\s*\(|\[)[\w\s,]*[)\]]\s*(\.\w+)?\.(prior|options|subsamples)\b")
_MOST_UNCLOSED = 20  # brackets, each of which costs a search to the end of the file
_END_OF_VERBATIM = re.compile(r"^[ \t]*end[ \t]*;", re.MULTILINE)


@dataclass(frozen=True)
class Piece:
    """Text without comments, and where each of its lines stands in the file."""

    text: str
    lines: Sequence[int]

    @property
    def line(self) -> int:
        return self.lines[0]

    @property
    def flat(self) -> str:
        return " ".join(self.text.split())

    def after(self, position: int) -> "Piece":
        """The rest of the text, from this position on."""
        return Piece(self.text[position:], self.lines[self.text.count("\n", 0, position) :])

    def part(self, text: str) -> "Piece":
        """Another text, which errors attribute to this piece's first line."""
        return Piece(" ".join(text.split()), [self.line])

    def tree(self, start: str = "formula") -> Tree:
        return parse_tree("dynare/mod.lark", self.text, start, self.lines)

    def error(self, message: str) -> ModelError:
        return error_at(self.line, message)


@dataclass(frozen=True, eq=False)
class Statement:
    """A command, a block with its `body`, an assignment, or a line of MATLAB."""

    keyword: str  # in lower case; "=" for an assignment to a declared name; "" for MATLAB
    whole: Piece
    options: dict[str, str]
    rest: Piece  # after the keyword and options
    body: list[Piece]


def assignment(piece: Piece) -> tuple[str, Piece]:
    """Split 'NAME = VALUE' into the name and the value."""
    match = re.match(r"([A-Za-z_]\w*)\s*=(?!=)", piece.text)
    if match is None:
        raise piece.error(f"'{piece.flat[:50]}' is not supported: expected NAME = VALUE.")
    return match[1], piece.after(match.end())


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at each of the characters in `separators` that is outside brackets and strings."""
    parts, start, depth = [], 0, 0
    for match in re.finditer(rf"{_MATLAB_STRING}|[()\[\]{{}}{separators}]", text):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth == 0 and match[0] in separators:
            parts.append(text[start : match.start()])
            start = match.end()
    return [part.strip() for part in (*parts, text[start:])]


class Scanner:
    """Yields a file's statements, by Dynare's rule for telling them from MATLAB.

    A statement of Dynare's starts with a keyword or a declared name, and all else is MATLAB. So the
    caller must record each declaration before it asks for the next statement.
    """

    def __init__(self, source: list[SourceLine], is_declared: Callable[[str], bool]):
        self._lines, texts = [line for line, _ in source], [text for _, text in source]
        self._text = "\n".join(texts) + "\n"
        self._starts = list(itertools.accumulate(len(text) + 1 for text in texts))
        self._is_declared, self._position = is_declared, 0
        self._last_comment_end, self._unclosed = self._text.rfind("*/"), 0

    def __iter__(self) -> Iterator[Statement]:
        while self._skip_space():
            word = _WORD.match(self._text, self._position)
            keyword = word[1].lower() if word and not word[2] else ""
            if word and self._is_declared(word[1]):
                piece = self._dynare()
                yield Statement("=", piece, {}, piece, [])
            elif word and word[1] == "Sigma_e" and word[2]:
                yield self._covariance_matrix()
            elif _DOTTED.match(self._text, self._position):
                raise self._dynare().error(
                    "priors of this form are not supported. Write them in estimated_params."
                )
            elif _PRIORS.match(self._text, self._position):
                yield replace(self._command(keyword, is_block=True), keyword="estimated_params")
            elif keyword in COMMANDS or keyword in BLOCKS:
                yield self._command(keyword, keyword in BLOCKS)
            else:
                piece = self._matlab()
                yield Statement("", piece, {}, piece, [])

    def _skip_space(self) -> bool:
        """Move past space, comments and semicolons, and return whether anything is left."""
        space = _SPACE.match(self._text, self._position)
        self._position = space.end() if space else self._position
        if self._text.startswith("/*", self._position):
            raise self._piece("", self._position).error("this comment is never closed.")
        return self._position < len(self._text)

    def _piece(self, text: str, start: int) -> Piece:
        first = bisect.bisect_right(self._starts, start)
        return Piece(text, self._lines[first : first + text.count("\n") + 1])

    def _tokens(self, pattern: re.Pattern) -> Iterator[tuple[str, bool, int]]:
        """Yield each token from the present position on, whether it is a comment, and its end."""
        position = self._position
        while match := pattern.match(self._text, position):
            start, position, is_comment = position, match.end(), bool(match["comment"])
            if match[0] == "/*":
                is_comment = position <= self._last_comment_end
                position = self._text.index("*/", position) + 2 if is_comment else position
            yield self._text[start:position], is_comment, position

    def _dynare(self) -> Piece:
        """Read up to the next semicolon."""
        start, kept = self._position, list[str]()
        for token, is_comment, end in self._tokens(_DYNARE_PIECE):
            if token == ";":
                self._position = end
                return self._piece("".join(kept), start)
            kept.append(" " + "\n" * token.count("\n") if is_comment else token)
        raise self._piece("", start).error("this statement has no closing semicolon.")

    def _matlab(self) -> Piece:
        """Read one line of MATLAB, or several if a matrix or '...' continues it."""
        start, kept, depth, first_line = self._position, list[str](), 0, None
        for token, is_comment, end in self._tokens(_MATLAB_PIECE):
            if token == "\n":
                first_line = first_line or (end, len(kept))
                if depth <= 0:
                    first_line = (end, len(kept))
                    break
            depth += (token in ("[", "{")) - (token in ("]", "}"))
            kept.append(" " if is_comment else ";" if token == "\n" else token)
        self._unclosed += depth > 0
        if self._unclosed > _MOST_UNCLOSED:
            raise self._piece("", start).error("this bracket is never closed, like many before it.")
        self._position, length = first_line or (len(self._text), len(kept))
        return self._piece("".join(kept[:length]), start)

    def _covariance_matrix(self) -> Statement:
        """Read Sigma_e = [...]. Its body is the rows, which only semicolons end."""
        rows = [self._dynare()]
        while "[" in rows[0].text and "]" not in rows[-1].text:
            rows.append(self._dynare())
        return Statement("sigma_e", rows[0], {}, rows[0], [assignment(rows[0])[1], *rows[1:]])

    def _command(self, keyword: str, is_block: bool) -> Statement:
        whole = self._dynare()
        rest, options = whole.after(len(keyword)), {}
        if rest.text.lstrip().startswith("("):
            depths = itertools.accumulate((c == "(") - (c == ")") for c in rest.text)
            opening = rest.text.index("(")
            closing = next(
                (i for i, depth in enumerate(depths) if i > opening and depth == 0), None
            )
            if closing is None:
                raise whole.error(f"the options of {keyword} have no closing parenthesis.")
            for option in filter(
                None, split_outside_brackets(rest.text[opening + 1 : closing], ",")
            ):
                name, _, value = option.partition("=")
                options[name.strip().lower()] = value.strip().strip("'\"")
            rest = rest.after(closing + 1)
        if is_block and rest.flat:
            raise whole.error(f"a semicolon is missing after {keyword}.")
        body = self._body(keyword, whole) if is_block else []
        return Statement(keyword, whole, options, rest, body)

    def _body(self, keyword: str, opening: Piece) -> list[Piece]:
        body: list[Piece] = []
        if keyword == "verbatim" and (end := _END_OF_VERBATIM.search(self._text, self._position)):
            while self._skip_space() and self._position < end.start():
                body.append(self._matlab())
            self._position = end.end()
            return body
        while self._skip_space():
            piece = self._dynare()
            if piece.flat.lower() == "end":
                return body
            if re.search(r"\send$", piece.flat):
                raise piece.error("a semicolon is missing before 'end'.")
            body.append(piece)
        raise opening.error(f"the {keyword} block has no 'end;'.")
