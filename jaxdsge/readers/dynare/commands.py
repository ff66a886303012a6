"""All of a file's commands, each with its options and the model in force."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdsge.model.model import Model
from jaxdsge.readers.dynare import keywords
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.runner import Script
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.matlab.statements import expression
from jaxdsge.readers.matlab.values import Unknown, Value


@dataclass(frozen=True, eq=False)
class FileCommand:
    """A command in a loop appears once for each pass."""

    keyword: str
    line: int
    # Numbers, lists of numbers or texts; a flag is 1. With those that carry over. None if unknown.
    options: dict[str, Any]
    written: dict[str, str]  # the options of the command itself, as they stand
    variables: list[str]
    blocks: dict[str, Statement]  # the last one so far of each kind, such as shock_groups
    _memory: Callable[[], Memory] = field(repr=False)
    _build: Callable[[], Model] = field(repr=False)

    @functools.cached_property
    def model(self) -> Model:
        """An estimation's is at its starting point. Later ones lack what it estimates."""
        return self._build()

    def number(self, piece: Piece) -> float:
        """The value here of a formula in one of the blocks."""
        if isinstance(value := self._memory().number(piece), Unknown):
            raise piece.error(f"'{piece.flat}' cannot be evaluated: {value.reason}.")
        return value


def file_commands(script: Script, build: Callable[[int], Model]) -> list[FileCommand]:
    """`build` gives the model at a place in `script.commands`."""
    found, blocks = [], dict[str, Statement]()
    for place, command in enumerate(script.commands):
        if command.name in keywords.BLOCKS and command.statement:
            blocks = blocks | {command.name: command.statement}
            continue
        found.append(
            FileCommand(
                command.name,
                command.line,
                _options(script, command),
                command.options,
                command.variables,
                blocks,
                functools.partial(Memory, script.declared, command.state),
                functools.partial(build, place),
            )
        )
    return found


def _options(script: Script, command: Command) -> dict[str, Any]:
    fields, machine = command.state.globals["options_"], Memory(script.declared).machine
    carried = fields.items() if isinstance(fields, dict) else ()
    options = {name: value for name, value in carried if value is not script.defaults.get(name)}
    options |= {name: written or "1" for name, written in command.options.items()}

    def plain(value: Value) -> Any:
        if isinstance(value, str) and value[:1] in "[+-.0123456789":
            number = machine.attempt(expression(value, command.line))[0]
            value = value if isinstance(number, Unknown) else number
        if isinstance(value, np.ndarray) and value.dtype.kind in "bf":
            numbers = [int(x) if float(x).is_integer() else x for x in value.ravel("F").tolist()]
            return numbers[0] if len(numbers) == 1 else numbers
        return value if isinstance(value, str) else None

    return {name: plain(value) for name, value in options.items() if not isinstance(value, dict)}
