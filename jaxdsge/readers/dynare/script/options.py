"""Options: how commands write them into options_, where they stay, and what they then ask for."""

import re

import sympy
from lark import Token

from jaxdsge.errors import suggestion
from jaxdsge.model import symbols
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.expressions import expression
from jaxdsge.readers.dynare.script.memory import Memory, real
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.values import Partial, Unknown, Value, settled
from jaxdsge.readers.syntax import error_at


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The commands whose options stay in force for later ones.
KEEP_OPTIONS = _words(
    "stoch_simul estimation calib_smoother data steady check simul perfect_foresight_setup"
)
# Those whose options hold for themselves alone.
LOCAL_OPTIONS = _words("method_of_moments identification")
_STEADY = _words("nocheck steadystate homotopy_mode solve_tolf tolf")
FOLLOWED = {
    "steady": _STEADY,
    "stoch_simul": _words("order periods irf pruning"),
    "estimation": _words(
        """order datafile xls_sheet xls_range first_obs last_obs nobs presample prefilter lik_init
        diffuse_filter logdata loglinear mode_file mh_replic initial_period"""
    ),
}
# They switch off output that is never made here.
QUIET = _words(
    "nograph nodisplay noprint nomoments nocorr nofunctions nodecomposition nodiagnostic"
)
_OTHER_LIKELIHOOD = _words(
    """dsge_var endogenous_prior heteroskedastic_filter Harvey_scale_factor prior_restrictions
    endogenous_prior_restrictions occbin series"""
)
_TEXTS = _words("datafile xls_sheet xls_range mode_file")
_DATE = re.compile(r"-?\d+[YAQMWSH]\d*", re.IGNORECASE)
_DATA_SUFFIXES = (".m", ".mat", ".xls", ".xlsx", ".csv")
_DYNARE_TOLERANCE = (2.0**-52) ** (1 / 3)


def write_options(statement: Statement, memory: Memory) -> None:
    keyword, given = statement.keyword, statement.options
    changes: dict[str, Value] = (
        {"order": settled(1)} if keyword in LOCAL_OPTIONS | {"estimation"} else {}
    )
    for name, written in given.items():
        name = {"file": "datafile", "tolf": "solve_tolf"}.get(name, name)
        if name == "xls_sheet" and re.search(r"(?i)xls_sheet\s*=\s*\d", statement.whole.text):
            changes[name] = settled(memory.number(statement.whole.part(written)))
        elif name in _TEXTS or _DATE.fullmatch(written):
            changes[name] = written
        elif date := re.fullmatch(r"dates\(\s*'(.*)'\s*\)", written):
            changes[name] = date[1]
        elif name in _STEADY.union(*FOLLOWED.values(), ["kalman_algo"]):
            changes[name] = settled(memory.number(statement.whole.part(written or "1")))
        else:
            changes[name] = written or settled(1)
    if changes.pop("nocheck", None) is not None:
        changes["steadystate"] = Partial(nocheck=settled(1))
    for name, value in changes.items():
        memory.set_field("options_", name, value)


class Options:
    """Those in force at a command."""

    def __init__(self, declared: Declarations, command: Command):
        self._declared, self._command = declared, command
        self._memory = Memory(declared, command.state)
        self.refusals: list[str] = []

    def _get(self, name: str) -> Value | None:
        value = self._memory.field("options_", name)
        return None if isinstance(value, str | type(values.EMPTY)) and not len(value) else value

    def _refuse(self, name: str, why: str) -> None:
        self.refusals.append(f"line {self._command.line}: the option {name} {why.rstrip('.')}.")

    def count(self, name: str) -> int | None:
        if (value := self._get(name)) is None:
            return None
        number = real(value, None, infinite=False)
        if isinstance(number, float) and number.is_integer():
            return int(number)
        written = self._command.options.get(name)
        cause = f" ({value})" if isinstance(value, Unknown) and not written else ""
        self._refuse(
            f"{name}={written}" if written else name, f"is not supported: give a number{cause}"
        )
        return None

    def text(self, name: str) -> str | None:
        if isinstance(value := self._get(name), str | None):
            return value
        if isinstance(value, Unknown):
            self._refuse(name, f"is not known: {value}")
            return None
        return str(self.count(name))

    def is_set(self, name: str) -> bool:
        value = self._get(name)
        return value is not None and real(value, None) != 0

    @property
    def order(self) -> int:
        if (
            self._command.line
            and self.is_set("partial_information")
            and not isinstance(self._get("partial_information"), Unknown)
        ):
            raise error_at(
                self._command.line, "partial_information changes the model, and is not supported."
            )
        order = 1 if self._declared.linear else self.count("order")
        return order or 1

    @property
    def is_diffuse(self) -> bool:
        return bool(self.count("diffuse_filter")) or (self.count("kalman_algo") or 0) > 2

    @property
    def nocheck(self) -> bool:
        flags = self._get("steadystate")
        return isinstance(flags, dict) and real(flags.get("nocheck", 0.0), None) == 1

    def steady_tolerance(self, is_complete: bool) -> float:
        """The residual up to which Dynare accepts a steady state that the file gives."""
        if is_complete and (self.nocheck or "diffuse_filter" in self._command.options):
            return float("inf")
        given = self._get("solve_tolf")
        tolerance = None if given is None else real(given, None)
        return tolerance if isinstance(tolerance, float) else _DYNARE_TOLERANCE

    def of_estimation(self, tuning: tuple[str, ...]) -> FileOptions:
        folder = self._declared.folder

        def row(name: str) -> int | str | None:
            return value.upper() if isinstance(value := self._get(name), str) else self.count(name)

        start = 3 if self.is_diffuse else self.count("lik_init") or 1
        if start not in (1, 2, 3):
            self._refuse(f"lik_init={start}", "is not supported")
        for name in sorted(_OTHER_LIKELIHOOD):
            if self.is_set(name) and not isinstance(
                self._command.state.globals["options_"], Unknown
            ):
                self._refuse(name, "changes the likelihood or the prior, and is not supported")
        data_file, mode_file = map(self.text, ("datafile", "mode_file"))
        # A text is a sheet's name, even if it is '2019'. A number is its position, from 1.
        is_name = isinstance(self._get("xls_sheet"), str | None)
        return FileOptions(
            estimate_order=self.order,
            data_file=data_file and folder.locate(data_file, _DATA_SUFFIXES),
            sheet=self.text("xls_sheet") if is_name else (self.count("xls_sheet") or 1) - 1,
            xls_range=self.text("xls_range"),
            first_obs=row("first_obs"),
            last_obs=row("last_obs"),
            initial_period=self.text("initial_period"),
            nobs=self.count("nobs"),
            presample=self.count("presample") or 0,
            prefilter=bool(self.count("prefilter")),
            logdata=bool(self.count("logdata")),
            loglinear=bool(self.count("loglinear")),
            lik_init=start,
            observation_trends=tuple(map(self._trend, self._command.settings.observation_trends)),
            mode_file=mode_file and folder.locate(mode_file, [".mat"]),
            mh_replic=self.count("mh_replic"),
            tuning=tuning,
        )

    def _trend(self, piece: Piece) -> tuple[str, sympy.Expr]:
        declared, name = self._declared, re.split(r"\W", piece.text)[0]
        if name not in declared.observed:
            hint = suggestion(name, declared.observed)
            raise piece.error(f"observation_trends: '{name}' is not in varobs.{hint}")

        def resolve(word: Token) -> sympy.Expr:
            if word in declared.parameters:
                return symbols.current(str(word))
            if isinstance(value := self._memory.number(piece.part(word)), Unknown):
                raise piece.error(f"observation_trends: '{word}' is no parameter and no number.")
            return sympy.Float(value)

        return name, expression(piece.after(len(name)).tree(), resolve, lambda *_: None)
