"""The variables of one call, and the ways of leaving a block."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from jaxdsge.readers.matlab.statements import Clause
from jaxdsge.readers.matlab.terms import Term
from jaxdsge.readers.matlab.values import Value


class Files(Protocol):
    """The files beside the code."""

    def text(self, name: str, also_in: Sequence[str]) -> str | None: ...

    def binary(self, name: str, also_in: Sequence[str]) -> bytes | None: ...

    def has(self, name: str) -> bool: ...


class State(NamedTuple):
    """A snapshot of the current frame's variables and of the globals."""

    variables: dict[str, Value]
    globals: dict[str, Value]


class Jump(Exception):
    """Raised to leave a block. Its argument is "return", "break" or "continue"."""


class Exit(NamedTuple):
    """A jump that is taken for some values of the parameters only."""

    kind: str
    condition: Term
    state: State


@dataclass
class Frame:
    """The workspace of the outermost code or of one call of a function."""

    variables: dict[str, Value] = field(default_factory=dict)
    global_names: set[str] = field(default_factory=set)
    functions: Mapping[str, Clause] = field(default_factory=dict)  # those of the same file
    function: Clause | None = None
    exits: list[Exit] = field(default_factory=list)
    # `declared` gives the value of a name that the model declares, or None. With `declared_first`,
    # as in Dynare's own expressions, such a name hides a MATLAB variable.
    declared: Callable[[str], Value | None] = lambda name: None
    declared_first: bool = False
    # The jumps that may or may not have been taken, with the line on which that depends.
    possible_jumps: dict[str, int] = field(default_factory=dict)
    unread: str | None = None  # says what could not be read, and might have set any variable
