"""Run the macro language's directives, remembering where each resulting line came from."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from jaxdsge.errors import ModelError
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro_operations import FLAG, printed
from jaxdsge.readers.dynare.macro_values import Budget, Function, Scope, bindings, parse, value_of
from jaxdsge.readers.syntax import IncludedLine, error_at

SourceLine = tuple[int, str]

# As in Dynare, no space need follow a directive's name.
_WORDS = "ifn?def|if|elseif|else|endif|for|endfor|define|includepath|include|echomacrovars|echo"
_DIRECTIVE = re.compile(rf"\s*@#\s*({_WORDS}|\w*)(.*)", re.IGNORECASE)
_SUBSTITUTION = re.compile(r'@\{((?>[^}"]++|"[^"]*+")*+)(\}?)')
_CONTINUED = re.compile(r'((?>[^"/\\]++|"[^"]*+"|/(?!/)|\\(?!\\))*+)\\\\\s*+(?://.*)?')
_LONGEST_SUBSTITUTION = 100  # lines
_OPENERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
_CLOSERS = ("elseif", "else", "endif", "endfor")


class Macros:
    """The macro processor for one model file and the files that it includes."""

    def __init__(self, folder: Folder, defines: Mapping[str, Any]):
        self._scope, self._folder = Scope(dict(defines)), folder
        self._include_paths: list[str] = []
        self._including: list[str] = []
        self._budget, self._written, self._depth = Budget(), 0, 0
        self.echoes: list[int] = []  # the lines of directives that only print

    def take_first_line(self, text: str) -> list[str]:
        """Follow -D and -I in a first line `// --+ options: ... +--`. Returns its other options."""
        match = re.match(r"[ \t]*+(?://|%)\s*+--\+\s*options:(.*?)\+--", text)
        others = []
        for option in re.findall(r'(?:[^\s,"\[]|"[^"]*"?|\[[^\]]*\]?)+', match[1] if match else ""):
            name, _, value = option[2:].partition("=")
            if option.startswith("-D"):
                self._scope.of_file.setdefault(name, self._value(value, 1) if value else FLAG)
            elif option.startswith("-I"):
                self._include_paths.append(option[2:].strip('"'))
            else:
                others.append(option)
        return others

    def expand(self, text: str, file: str = "") -> list[SourceLine]:
        """The lines after expansion, each with its line in the source. `file` names an include."""
        self._budget.spend(1, 0, items=len(text))
        lines = [(IncludedLine(n, file) if file else n, line) for n, line in _joined(text)]
        return list(self._run(lines))

    def _run(self, lines: list[SourceLine]) -> Iterator[SourceLine]:
        position = 0
        while position < len(lines):
            line, text = lines[position]
            self._budget.spend(line, items=len(text))
            word, rest = _directive(text)
            if word is None:
                yield line, self._substituted(text, line)
            elif word in _OPENERS:
                marks = _branches(lines, position)
                self._budget.spend(line, 0, items=5 * (marks[-1] - position))
                self._depth += 1
                limits.NESTING.check(self._depth, line)
                yield from self._block(lines, marks)
                self._depth -= 1
                position = marks[-1]
            else:
                yield from self._simple(word, rest, line)
            position += 1

    def _substituted(self, text: str, line: int) -> str:
        def counted(written: str) -> str:
            self._written += len(written)
            limits.EXPANDED.check(self._written, line)
            return written

        def substitute(match: re.Match) -> str:
            return counted(printed(self._value(match[1], line))) if match[2] else match[0]

        return _SUBSTITUTION.sub(substitute, counted(text))

    def _value(self, text: str, line: int) -> Any:
        return value_of(parse(text, line), self._scope, self._budget)

    def _block(self, lines: list[SourceLine], marks: list[int]) -> Iterator[SourceLine]:
        """Run a loop, or the first branch that holds. `marks` come from `_branches`."""
        for first, last in zip(marks, marks[1:], strict=False):  # noqa: RUF007
            line, (word, rest) = lines[first][0], _directive(lines[first][1])
            if word == "for":
                loop, condition = _loop_and_condition(rest)
                test = None if condition is None else parse(condition, line)
                # The condition is tested for every pass before the first one runs.
                for bound in list(bindings(parse(loop, line), test, self._scope, self._budget)):
                    self._scope.bind(bound)
                    yield from self._run(lines[first + 1 : last])
            elif self._holds(word, rest, line):
                yield from self._run(lines[first + 1 : last])
                return

    def _holds(self, word: str | None, rest: str, line: int) -> bool:
        if word in ("ifdef", "ifndef"):
            name = re.fullmatch(r"[(\s]*+(\w++)\s*+(?:\[.*\])?[)\s]*+", rest)
            if name is None:
                raise error_at(line, f"@#{word} takes one name. For more, use @#if defined(NAME).")
            is_variable = not isinstance(self._scope.get(name[1]), Function | None)
            return is_variable == (word == "ifdef")
        if word == "else" and rest:
            raise error_at(line, f"nothing may follow @#else, but '{rest}' does.")
        value = True if word == "else" else self._value(rest, line)
        if not isinstance(value, int | float):
            raise error_at(line, f"a macro condition must be a number, not {printed(value)}.")
        return bool(value)

    def _simple(self, word: str, rest: str, line: int) -> Iterator[SourceLine]:
        """Run a directive that opens no block."""
        if word == "define":
            match = re.fullmatch(r"(\w++)\s*+(?:\(([\w\s,]*)\))?\s*+(?:=(.*))?", rest)
            if match is None:
                raise error_at(line, "write '@#define NAME = VALUE'.")
            name, arguments, body = match[1], match[2], parse(match[3] or "1", line)
            if arguments is None:
                value = value_of(body, self._scope, self._budget) if match[3] else FLAG
                self._scope.bind({name: value})
            else:
                self._scope.bind({name: Function(re.findall(r"\w+", arguments), body)})
        elif word == "include":
            yield from self._include(printed(self._value(rest, line)), line)
        elif word == "includepath":
            path = printed(self._value(rest, line))
            self._include_paths += [path] * (path not in self._include_paths)
        elif word == "error":
            raise error_at(line, f"the file stops itself: {printed(self._value(rest, line))}")
        elif word in ("echo", "echomacrovars", "line"):
            self.echoes.append(line)
        else:
            problem = "closes nothing" if word in _CLOSERS else "is not a macro directive"
            raise error_at(line, f"@#{word} {problem}.")

    def _include(self, name: str, line: int) -> list[SourceLine]:
        try:
            text = self._folder.text(name, self._include_paths)
        except ModelError as problem:
            raise error_at(line, f"'{name}': {problem}") from None
        if text is None:
            raise error_at(line, f"the included file '{name}' is not in {self._folder}.")
        # A file may include itself under a condition, so only the depth shows a cycle.
        if len(self._including) >= limits.INCLUDE_DEPTH.most and name in self._including:
            raise error_at(line, f"'{name}' includes itself.")
        self._including.append(name)
        limits.INCLUDE_DEPTH.check(len(self._including), line)
        lines = self.expand(text, name)
        self._including.pop()
        return lines


def _joined(text: str) -> Iterator[SourceLine]:
    """The lines, each with those that continue its directive or its open `@{`."""
    lines, position = text.split("\n"), 0
    while position < len(lines):
        parts, first = [lines[position]], position
        if _DIRECTIVE.match(parts[0]):
            while continued := _CONTINUED.fullmatch(parts[-1]):
                parts[-1:] = (
                    continued[1],
                    "".join(lines[first + len(parts) : first + len(parts) + 1]),
                )
        while _is_open(parts[-1]) and not _DIRECTIVE.match(parts[0]):
            following = lines[first + len(parts) : first + len(parts) + _LONGEST_SUBSTITUTION]
            count = next((i for i, line in enumerate(following, 1) if "}" in line), 0)
            if not count:
                break
            parts += [f" {line}" for line in following[:count]]
        position += len(parts)
        yield first + 1, "".join(parts)


def _is_open(line: str) -> bool:
    return "@{" in line and not all(match[2] for match in _SUBSTITUTION.finditer(line))


def _loop_and_condition(text: str) -> tuple[str, str | None]:
    depth = 0
    for match in re.finditer(r'"[^"]*"|[\[\]]|\bwhen\b', text, re.IGNORECASE):
        depth += (match[0] == "[") - (match[0] == "]")
        if match[0].lower() == "when" and depth == 0:
            return text[: match.start()], text[match.end() :]
    return text, None


@functools.lru_cache(maxsize=4096)
def _directive(text: str) -> tuple[str | None, str]:
    """A line's directive and its argument without comments; or None and the line itself."""
    match = _DIRECTIVE.match(text)
    if match is None:
        return None, text
    string_or_comment = r'("[^"]*")|//.*|%.*|/\*.*?(?:\*/|$)'
    rest = re.sub(string_or_comment, lambda found: found[1] or "", match[2])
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
            if word != "endif" and _directive(lines[marks[-1]][1])[0] == "else":
                raise error_at(lines[position][0], f"@#{word} cannot follow @#else.")
            marks.append(position)
            if word == _OPENERS[opener]:
                return marks
        else:
            depth += (word in _OPENERS) - (word in _OPENERS.values())
    raise error_at(lines[opening][0], f"this @#{opener} has no @#{_OPENERS[opener]}.")
