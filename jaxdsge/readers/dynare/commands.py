"""A file's command, with the options, blocks and model in force when it runs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdsge.errors import ModelError
from jaxdsge.model.model import Model
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script import paths, refusals
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.runner import Script
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.matlab.statements import expression
from jaxdsge.readers.matlab.values import Cell, Value


@dataclass(frozen=True, eq=False)
class Block:
    """A block that only commands read, such as shock_groups."""

    options: dict[str, str]
    body: list[Piece]
    _memory: Memory = field(repr=False)

    def numbers(self, piece: Piece) -> np.ndarray:
        """The value of one of its formulas, with the parameters as they stood at the block."""
        return paths.numbers(self._memory, piece)


class FileCommand:
    """One command of a file, as `jaxdsge run` sees it. A loop gives one for each pass.

    Attributes:
        options: The options in force that the command follows, as numbers, lists of numbers or
            texts. A flag is 1.
        written: The command's own options, as they are written.
        refusal: Why the command cannot be carried out, if so.
        surprises: The shocks that the last occbin_setup took, if there was one.
    """

    def __init__(self, script: Script, place: int, build: Callable[[], Model]):
        self._declared, self._build = script.declared, build
        self._earlier, command = script.commands[:place], script.commands[place]
        self.keyword, self.line = command.name, command.line
        self.written, self.variables = command.options, command.variables
        self.surprises = command.settings.set_up_surprises
        self.options = _options(script.declared, command)
        self.refusal = refusals.of_command(script.declared, command)

    @functools.cached_property
    def model(self) -> Model:
        """The model in force. At an estimation, it has the starting values."""
        return self._build()

    def blocks(self, keyword: str) -> list[Block]:
        """The earlier blocks with this keyword, from the last that has the option overwrite."""
        found = list[Block]()
        for block in self._earlier:
            if block.name == keyword and block.statement:
                if reason := refusals.of_command(self._declared, block):
                    raise ModelError(f"It needs the {keyword} on line {block.line}. {reason}")
                memory = Memory(self._declared, block.state)
                found = [] if "overwrite" in block.options else found
                found.append(Block(block.options, block.statement.body, memory))
        return found


def _options(declared: Declarations, command: Command) -> dict[str, Any]:
    evaluator = Memory(declared, command.state).evaluator

    def plain(value: Value) -> Any:
        if isinstance(value, Cell):
            return " ".join(map(str, value.flat))
        if isinstance(value, str) and value.startswith("["):
            numbers = evaluator.attempt(expression(value, command.line))[0]
            value = numbers if isinstance(numbers, np.ndarray) else value
        if isinstance(value, np.ndarray) and value.dtype.kind in "bf":
            entries = [int(x) if float(x).is_integer() else x for x in value.ravel("F").tolist()]
            return entries[0] if len(entries) == 1 else entries
        return value if isinstance(value, str) else None

    followed, fields = manual.TABLE[command.name].followed, Options(declared, command).changed()
    options = {name: plain(value) for name, value in fields.items() if name in followed}
    return {name: value for name, value in options.items() if value not in (None, "", [])}
