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
Dated = tuple[str, int]  # a name and a period, such as ("y", -1)


@dataclass
class Settings:
    """The part of the state that is not in Dynare's structs."""

    # Start values, from initval and endval, and from each `steady` that was carried out.
    guesses: dict[str, float] = field(default_factory=dict)
    unknown_guesses: dict[str, Unknown] = field(default_factory=dict)

    # The shocks and measurement errors that a shocks block names.
    sized: set[str] = field(default_factory=set)
    # Each pair's last known correlation, which M_ cannot tell while one of its sizes is zero.
    correlations: dict[Pair, float] = field(default_factory=dict)
    laws: dict[str, tuple[Distribution, Piece]] = field(default_factory=dict)

    estimated: dict[str, Estimate] = field(default_factory=dict)
    start_from_calibration: bool = False  # the option use_calibration
    observation_trends: list[Piece] = field(default_factory=list)
    initial_means: dict[Dated, Piece] = field(default_factory=dict)  # from filter_initial_state
    most_obs: int | None = None  # Dynare keeps the length of the last sample, as nobs.
    heteroskedastic: list[ShockPath] = field(default_factory=list)

    history: dict[Dated, float] | Unknown | None = None  # from histval or smoother2histval
    deterministic_shocks: list[ShockPath] = field(default_factory=list)  # from shocks and mshocks
    surprises: list[ShockPath] = field(default_factory=list)  # from shocks(surprise)
    set_up_surprises: list[ShockPath] | None = None  # `surprises` at the last occbin_setup
    before_endval: "Command | None" = None  # the state just before the last endval
    # The place in `Script.commands` of the last command that set oo_.steady_state, and the levels
    # that it set, less those that initval or endval has replaced since.
    steady_place: int | None = None
    from_steady: dict[str, float | Unknown] = field(default_factory=dict)
    setup_place: int | None = None  # the place of the last perfect_foresight_setup or simul

    # Each of these holds the reason for a refusal, if there is one.
    edited_paths: str | None = None  # of a solver, until the next setup
    no_foresight: str | None = None  # of every later deterministic simulation
    no_likelihood: str | None = None  # of every later likelihood
    no_commands: str | None = None  # of every later command

    unread: str | None = None  # a file that could not be read, and might have set parameters

    def copy(self) -> "Settings":
        return Settings(**{f.name: copy.copy(getattr(self, f.name)) for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Command:
    """A statement that computes or reports, with the state in force when it runs.

    `assemble.model_at` builds the model of that state.
    """

    statement: Statement | None  # None for the end of the file
    state: State
    settings: Settings
    doubt: int | None = None  # the line of an unknown condition that decides whether it runs

    @property
    def name(self) -> str:
        return self.statement.keyword if self.statement else ""

    @property
    def line(self) -> int:
        return self.statement.whole.line if self.statement else 0

    @property
    def options(self) -> dict[str, str]:
        """The options as written. Those left by earlier statements are in `state`."""
        return self.statement.options if self.statement else {}

    @property
    def variables(self) -> list[str]:
        return self.statement.rest.flat.replace(",", " ").split() if self.statement else []
