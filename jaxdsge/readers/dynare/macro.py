"""Run the macro language's directives, remembering where each resulting line came from."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro_values import Function, bindings, parse, printed, value_of
from jaxdsge.readers.syntax import error_at

SourceLine = tuple[int, str]

_DIRECTIVE = re.compile(r"\s*@#\s*(\w*)(.*)")
_OPENERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
_CLOSERS = ("elseif", "else", "endif", "endfor")
_DEEPEST_INCLUDE = 30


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


class Macros:
    def __init__(self, folder: Folder, defines: Mapping[str, Any]):
        self._scope, self._folder = dict(defines), folder
        self._include_paths: list[str] = []
        self._including = 0
        self.echoes: list[int] = []  # the lines of directives that only print

    def take_first_line(self, text: str) -> list[str]:
        """Follow -D and -I in a first line `// --+ options: ... +--`. Returns the others."""
        match = re.match(r"[ \t]*(?://|%)\s*--\+\s*options:(.*?)\+--", text)
        others = []
        for option in re.findall(r'(?:[^\s,"\[]|"[^"]*"|\[[^\]]*\])+', match[1] if match else ""):
            name, _, value = option[2:].partition("=")
            if option.startswith("-D"):
                self._scope.setdefault(name, self._value(value or "true", 1))
            elif option.startswith("-I"):
                self._include_paths.append(option[2:].strip('"'))
            else:
                others.append(option)
        return others

    def expand(self, text: str, file: str = "") -> list[SourceLine]:
        lines: list[SourceLine] = []
        for number, line in enumerate(text.split("\n"), 1):
            if lines and _DIRECTIVE.match(lines[-1][1]) and lines[-1][1].rstrip().endswith("\\\\"):
                lines[-1] = (lines[-1][0], lines[-1][1].rstrip()[:-2] + line)
            else:
                lines.append((IncludedLine(number, file) if file else number, line))
        return list(self._run(lines))

    def _run(self, lines: list[SourceLine]) -> Iterator[SourceLine]:
        position = 0
        while position < len(lines):
            line, text = lines[position]
            word, rest = _directive(text)
            if word is None:
                yield line, self._substituted(text, line)
            elif word in _OPENERS:
                marks = _branches(lines, position)
                yield from self._block(lines, marks)
                position = marks[-1]
            else:
                yield from self._simple(word, rest, line)
            position += 1

    def _substituted(self, text: str, line: int) -> str:
        return re.sub(r"@\{([^}]*)\}", lambda match: printed(self._value(match[1], line)), text)

    def _value(self, text: str, line: int) -> Any:
        return value_of(parse(text, line), self._scope)

    def _block(self, lines: list[SourceLine], marks: list[int]) -> Iterator[SourceLine]:
        for first, last in zip(marks, marks[1:], strict=False):  # noqa: RUF007
            line, (word, rest) = lines[first][0], _directive(lines[first][1])
            if word == "for":
                loop, *condition = re.split(r"\bwhen\b(?![^\[]*\])", rest, maxsplit=1)
                test = parse(condition[0], line) if condition else None
                for bound in bindings(parse(loop, line), test, self._scope):
                    self._scope.update(bound)
                    yield from self._run(lines[first + 1 : last])
            elif self._holds(word, rest, line):
                yield from self._run(lines[first + 1 : last])
                return

    def _holds(self, word: str | None, rest: str, line: int) -> bool:
        if word in ("ifdef", "ifndef"):
            return (rest in self._scope) == (word == "ifdef")
        if word == "else" and rest:
            raise error_at(line, f"nothing may follow @#else, but '{rest}' does.")
        value = True if word == "else" else self._value(rest, line)
        if not isinstance(value, int | float):
            raise error_at(line, f"a macro condition must be a number, not {printed(value)}.")
        return bool(value)

    def _simple(self, word: str, rest: str, line: int) -> Iterator[SourceLine]:
        if word == "define":
            match = re.fullmatch(r"(\w+)\s*(?:\(([\w\s,]*)\))?\s*(?:=(.*))?", rest)
            if match is None:
                raise error_at(line, "write '@#define NAME = VALUE'.")
            name, arguments, body = match[1], match[2], parse(match[3] or "true", line)
            if arguments is None:
                self._scope[name] = value_of(body, self._scope)
            else:
                self._scope[name] = Function(re.findall(r"\w+", arguments), body)
        elif word == "include":
            yield from self._include(printed(self._value(rest, line)), line)
        elif word == "includepath":
            self._include_paths.append(printed(self._value(rest, line)))
        elif word == "error":
            raise error_at(line, f"the file stops itself: {printed(self._value(rest, line))}")
        elif word in ("echo", "echomacrovars", "line"):
            self.echoes.append(line)
        else:
            problem = "closes nothing" if word in _CLOSERS else "is not a macro directive"
            raise error_at(line, f"@#{word} {problem}.")

    def _include(self, name: str, line: int) -> list[SourceLine]:
        text = self._folder.text(name, self._include_paths)
        if text is None:
            raise error_at(line, f"the included file '{name}' is not in {self._folder}.")
        if self._including >= _DEEPEST_INCLUDE:
            raise error_at(line, f"'{name}' includes itself.")
        self._including += 1
        lines = self.expand(text, name)
        self._including -= 1
        return lines


def _directive(text: str) -> tuple[str | None, str]:
    match = _DIRECTIVE.match(text)
    if match is None:
        return None, text
    rest = re.sub(r'("[^"]*")|//.*|%.*|/\*.*?\*/', lambda found: found[1] or "", match[2])
    return match[1].lower(), rest.strip().rstrip(";")


def _branches(lines: list[SourceLine], opening: int) -> list[int]:
    """The positions of a block's own directives, from its opening to its close."""
    opener = _directive(lines[opening][1])[0] or ""
    marks, depth = [opening], 0
    for position in range(opening + 1, len(lines)):
        word = _directive(lines[position][1])[0]
        if depth == 0 and word in _CLOSERS:
            if (word == "endfor") != (opener == "for"):
                raise error_at(lines[position][0], f"@#{word} does not fit the open @#{opener}.")
            marks.append(position)
            if word == _OPENERS[opener]:
                return marks
        else:
            depth += (word in _OPENERS) - (word in _OPENERS.values())
    raise error_at(lines[opening][0], f"this @#{opener} has no @#{_OPENERS[opener]}.")
