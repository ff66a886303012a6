"""What a command captures: the state in force when it runs."""

import copy
from dataclasses import dataclass, field, fields

from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.readers.dynare.script.estimated import Estimate
from jaxdsge.readers.dynare.script.paths import ShockPath
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.matlab.frames import State
from jaxdsge.readers.matlab.values import Unknown

Pair = tuple[str, str]
Dated = tuple[str, int]


@dataclass
class Settings:
    """The part of the state that is not in Dynare's structs."""

    guesses: dict[str, float] = field(default_factory=dict)  # from initval and endval
    sized: set[str] = field(default_factory=set)  # shocks and errors that a shocks block names
    correlations: dict[Pair, float] = field(default_factory=dict)  # as last with both sizes given
    laws: dict[str, tuple[Distribution, Piece]] = field(default_factory=dict)
    estimated: dict[str, Estimate] = field(default_factory=dict)
    start_from_calibration: bool = False
    observation_trends: list[Piece] = field(default_factory=list)
    # By name and period: what filter_initial_state gives, and what histval or a smoother gives.
    initial_means: dict[Dated, Piece] = field(default_factory=dict)
    history: dict[Dated, float] | Unknown | None = None
    unknown_guesses: dict[str, Unknown] = field(default_factory=dict)
    most_obs: int | None = None  # Dynare keeps the length of the last sample, as nobs.
    foreseen: list[ShockPath] = field(default_factory=list)  # from shocks and mshocks
    surprises: list[ShockPath] = field(default_factory=list)  # from shocks(surprise)
    set_up_surprises: list[ShockPath] | None = None  # those at the last occbin_setup
    heteroskedastic: list[ShockPath] = field(default_factory=list)
    # Of a deterministic simulation. The two places are among the script's commands.
    before_endval: "Command | None" = None
    steady: int | None = None  # the last command that found a steady state
    from_steady: dict[str, float | Unknown] = field(default_factory=dict)  # not set again since
    setup: int | None = None
    edited_paths: str | None = None  # why the last setup's paths are not known
    no_foresight: str | None = None
    no_likelihood: str | None = None
    no_commands: str | None = None  # why no later command can be carried out
    unread: str | None = None  # a file that could not be read, and might have set parameters

    def copy(self) -> "Settings":
        return Settings(**{f.name: copy.copy(getattr(self, f.name)) for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Command:
    """A statement that computes or reports. `assemble.model_at` gives the model in force."""

    statement: Statement | None  # None for the end of the file
    state: State
    settings: Settings
    doubt: int | None = None  # the line of a condition that is unknown, and decides if it runs

    @property
    def name(self) -> str:
        return self.statement.keyword if self.statement else ""

    @property
    def line(self) -> int:
        return self.statement.whole.line if self.statement else 0

    @property
    def options(self) -> dict[str, str]:
        """As written. Those that carry over from earlier statements are in the state."""
        return self.statement.options if self.statement else {}

    @property
    def variables(self) -> list[str]:
        return self.statement.rest.flat.replace(",", " ").split() if self.statement else []
