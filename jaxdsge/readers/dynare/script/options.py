"""Options: how commands write them into options_, where they stay, and what they then ask for."""

import re

import sympy
from lark import Token

from jaxdsge.errors import suggestion
from jaxdsge.model import symbols
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.expressions import expression
from jaxdsge.readers.dynare.script.memory import Memory, initial_structs, real
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.values import PartialStruct, Unknown, Value, as_value

# These commands' options hold for themselves alone. Those of the others stay in force.
LOCAL_OPTIONS = (
    "method_of_moments",
    "identification",
    "conditional_forecast",
    "smoother2histval",
    "occbin_graph",
)
# What a command sets if it names nothing else.
_DEFAULTS: dict[str, dict[str, Value]] = {
    "stoch_simul": {"order": as_value(2)},
    "estimation": {"order": as_value(1)},
    "calib_smoother": {
        "order": as_value(1),
        "parameter_set": "calibration",
        "smoother": as_value(1),
    },
    "method_of_moments": {"order": as_value(1), "mh_replic": as_value(0)},
    "identification": {
        "order": as_value(1),
        "parameter_set": "prior_mean",
        "periods": as_value(300),
    },
    "conditional_forecast": {
        "parameter_set": "",
        "periods": as_value(40),
        "replic": as_value(5_000),
        "conf_sig": "",
    },
}
# All that method_of_moments takes from options_.
_FOR_MOMENTS = ("steadystate", "solve_tolf", "initial_period", "dataset", "varobs")
_SAMPLE = ("datafile", "xls_sheet", "xls_range", "first_obs", "last_obs", "nobs")
_COUNTS = ("order", "periods", "irf", "first_obs", "last_obs", "nobs", "presample", "mh_replic")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_NONLINEAR_START = "nonlinear_filter_initialization"
_MOST_TRUNCATION = 1e-6  # of a prior's mass. Dynare's own default cuts 1e-10.
_TEXTS = ("datafile", "xls_sheet", "xls_range", "mode_file")
_DATE = re.compile(r"-?\d+[YAQMWSH]\d*", re.IGNORECASE)
_DATA_SUFFIXES = (".m", ".mat", ".xls", ".xlsx", ".csv")
_DYNARE_TOLERANCE = (2.0**-52) ** (1 / 3)


def write_options(statement: Statement, memory: Memory) -> list[str]:
    """Put a statement's options and defaults into options_, and return the fields set."""
    keyword, entry = statement.keyword, manual.TABLE[statement.keyword]
    fields = {"file": "datafile", "tolf": "dynatol" if "tolf" in entry.harmless else "solve_tolf"}
    given = {fields.get(name, name): _value(statement, name, memory) for name in statement.options}
    if entry.status == manual.HARMLESS:
        return []
    changes: dict[str, Value]
    if entry.status == manual.REFUSED:
        lost = Unknown(f"{keyword} may set it, and is not supported", statement.whole.line)
        changes = dict.fromkeys(given.keys() & manual.TABLE["calib_smoother"].followed, lost)
    elif keyword == "data":
        changes = {"dataset": PartialStruct(_dataset(memory) | given)}
    else:
        changes = _DEFAULTS.get(keyword, {}) | given
    for use in ("likelihood", "smoother"):
        if f"{use}_piecewise_kalman_filter" in changes:
            changes.setdefault(f"{use}_inversion_filter", as_value(0))
    if changes.pop("nocheck", None) is not None or "diffuse_filter" in changes:
        changes["steadystate"] = PartialStruct(nocheck=as_value(1))
    if keyword == "method_of_moments":
        kept = {name: memory.field("options_", name) for name in _FOR_MOMENTS}
        fields = initial_structs(memory.declared)["options_"] | kept
        memory.evaluator.globals["options_"] = PartialStruct(
            {name: value for name, value in fields.items() if value is not None}
        )
    for name, value in changes.items():
        memory.set_field("options_", name, value)
    return list(changes)


def _value(statement: Statement, name: str, memory: Memory) -> Value:
    """An option's value as options_ holds it: a text or a number. A flag is 1."""
    written = statement.options[name]
    is_position = name == "xls_sheet" and re.search(r"(?i)xls_sheet\s*=\s*\d", statement.whole.text)
    if not is_position and (name in (*_TEXTS, "file") or _DATE.fullmatch(written)):
        return written
    if date := re.fullmatch(r"dates\(\s*'(.*)'\s*\)", written):
        return date[1]
    if not written or name in _COUNTS or _NUMBER.fullmatch(written):
        return as_value(memory.number(statement.whole.part(written or "1")))
    return written


def _dataset(memory: Memory) -> dict[str, Value]:
    """What the command `data` has set."""
    fields = memory.field("options_", "dataset")
    return dict(fields) if isinstance(fields, dict) else {}


class Options:
    """The options in force at a command.

    A value of the wrong kind raises no error here. It reads as None, and its reason is added to
    `refusals`, for the caller to raise if the option matters.
    """

    def __init__(self, declared: Declarations, command: Command):
        self._declared, self._command = declared, command
        self._memory = Memory(declared, command.state)
        self.refusals: list[str] = []

    def changed(self) -> dict[str, Value]:
        """The fields of options_ that are not as Dynare starts with them."""
        defaults = initial_structs(self._declared)["options_"]
        fields = self._command.state.globals["options_"]
        fields = fields if isinstance(fields, dict) else dict.fromkeys(defaults, fields)
        same = {n for n in defaults.keys() - {"order"} if repr(fields.get(n)) == repr(defaults[n])}
        return {name: value for name, value in fields.items() if name not in same}

    def _get(self, name: str) -> Value | None:
        dataset = _dataset(self._memory)
        # The command `data` has a sample of its own, beside which estimation's does not count.
        is_own = name in dataset or (dataset and name in _SAMPLE and not name.startswith("xls"))
        value = dataset.get(name) if is_own else self._memory.field("options_", name)
        return None if isinstance(value, str | type(values.EMPTY)) and not len(value) else value

    def _refuse(self, name: str, why: str) -> None:
        self.refusals.append(f"line {self._command.line}: the option {name} {why.rstrip('.')}.")

    def count(self, name: str) -> int | None:
        """An option's value as a whole number, or None if it is not set."""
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
        if isinstance(self._command.state.globals["options_"], Unknown):
            return False  # Whatever reads a default option then says so.
        value = self._get(name)
        return value is not None and real(value, None) != 0

    @property
    def order(self) -> int:
        order = 1 if self._declared.linear else self.count("order")
        return order or 1

    @property
    def is_diffuse(self) -> bool:
        return bool(self.count("diffuse_filter")) or self.count("kalman_algo") in (3, 4)

    @property
    def nocheck(self) -> bool:
        flags = self._get("steadystate")
        return isinstance(flags, dict) and real(flags.get("nocheck", 0.0), None) == 1

    @property
    def has_complementarity_solver(self) -> bool:
        return self.count("solve_algo") in (10, 11)

    @property
    def keeps_bounds(self) -> bool:
        """Whether mcp tags hold. Of Dynare's deterministic solvers, only two read them."""
        if self._command.name not in manual.SIMULATIONS:
            return True
        flag = self._get("lmmcp")
        flag = flag.get("status") if isinstance(flag, dict) else flag
        is_chosen = self.count("stack_solve_algo") == 7 and self.has_complementarity_solver
        return is_chosen or (flag is not None and real(flag, None) != 0)

    def steady_tolerance(self, is_complete: bool) -> float:
        """The residual up to which Dynare accepts a steady state that the file gives.

        `is_complete` says that the file's code gives every variable.
        """
        if is_complete and self.nocheck:
            return float("inf")
        given = self._get("solve_tolf")
        tolerance = None if given is None else real(given, None)
        return tolerance if isinstance(tolerance, float) else _DYNARE_TOLERANCE

    def of_estimation(self, tuning: tuple[str, ...]) -> FileOptions:
        """The options that define the sample and the likelihood. `tuning` is passed on."""
        folder = self._declared.folder

        def row(name: str) -> int | str | None:
            return value.upper() if isinstance(value := self._get(name), str) else self.count(name)

        start = 3 if self.is_diffuse else self.count("lik_init") or 1
        for name, most in (("lik_init", 3), ("kalman_algo", 4), (_NONLINEAR_START, 3)):
            if (self.count(name) or 0) > most:
                self._refuse(f"{name}={self.count(name)}", "is not supported")
        truncation = real(self._get("prior_trunc") if self.is_set("prior_trunc") else 0.0, None)
        if isinstance(truncation, Unknown) or truncation > _MOST_TRUNCATION:
            self._refuse("prior_trunc", "would cut the priors. Give them bounds instead")
        dataset, settings = _dataset(self._memory), self._command.settings
        for name in dataset.keys() - set(_SAMPLE):
            self._refuse(f"{name} of data", "is not supported")
        if dataset and self._memory.field("options_", "datafile") is not None:
            self._refuse("datafile", "cannot be used after the command data, as in Dynare")
        estimates = self._command.name in ("estimation", "")
        use = "likelihood" if estimates else "smoother"
        has_own_sample = dataset or self._command.name == "method_of_moments"
        data_file, mode_file = map(self.text, ("datafile", "mode_file"))
        # A text is a sheet's name, even if it is '2019'. A number is its position, from 1.
        is_name = isinstance(self._get("xls_sheet"), str | None)
        # Only the report needs it, so a value that is not known refuses no likelihood.
        ahead = real(
            self._get("forecast") if self.is_set("forecast") else 0.0, None, infinite=False
        )
        return FileOptions(
            estimate_order=self.order,
            data_file=data_file and folder.locate(data_file, _DATA_SUFFIXES),
            sheet=self.text("xls_sheet") if is_name else (self.count("xls_sheet") or 1) - 1,
            xls_range=self.text("xls_range"),
            first_obs=row("first_obs"),
            last_obs=row("last_obs"),
            initial_period=self.text("initial_period"),
            nobs=self.count("nobs"),
            most_obs=None if has_own_sample else settings.most_obs,
            presample=(self.count("presample") or 0) * estimates,
            prefilter=bool(self.count("prefilter")),
            logdata=bool(self.count("logdata")),
            loglinear=bool(self.count("loglinear")),
            lik_init=start,
            conditional_likelihood=estimates and self.is_set("conditional_likelihood"),
            inversion_filter=self.is_set(f"{use}_inversion_filter"),
            nonlinear_filter_initialization=self.count(_NONLINEAR_START),
            observation_trends=tuple(map(self._trend, settings.observation_trends)),
            heteroskedastic_shocks=self._heteroskedastic(),
            mode_file=mode_file and folder.locate(mode_file, [".mat"]),
            tuning=tuning,
            forecast_periods=int(ahead) if isinstance(ahead, float) and ahead >= 1 else None,
            listed_variables=tuple(self._command.variables) if estimates else (),
        )

    def _heteroskedastic(self) -> tuple[tuple[str, int, str, float], ...]:
        """The value of `FileOptions.heteroskedastic_shocks`.

        As in Dynare, a command must ask for them with heteroskedastic_filter. In a file without an
        estimation, they always count.
        """
        if self._command.statement and not self.is_set("heteroskedastic_filter"):
            return ()
        found: dict[tuple[str, int], tuple[str, float]] = {}
        for path in self._command.settings.heteroskedastic:
            if isinstance(path.given, str):
                self.refusals.append(path.given)
                continue
            word = "scales" if path.multiplies else "values"
            for row, number in path.given.items():
                is_mixed = found.get((path.shock, row), (word,))[0] != word
                if is_mixed or number < 0 or path.shock not in self._declared.shocks:
                    self.refusals.append(
                        f"line {path.line}: {path.shock} must be a varexo, with either a scale or "
                        f"a value in period {row}, and that must not be negative."
                    )
                found[path.shock, row] = word, number
        return tuple((*place, *entry) for place, entry in found.items())

    def _trend(self, piece: Piece) -> tuple[str, sympy.Expr]:
        declared, name = self._declared, re.split(r"\W", piece.text)[0]
        if name not in declared.observed:
            hint = suggestion(name, declared.observed)
            raise piece.error(f"observation_trends: '{name}' is not in varobs.{hint}")
        return name, self.formula("observation_trends", piece.after(len(name)))

    def formula(self, block: str, piece: Piece) -> sympy.Expr:
        """A formula in the parameters' symbols, with any other name replaced by its value."""

        def resolve(word: Token) -> sympy.Expr:
            if word in self._declared.parameters:
                return symbols.current(str(word))
            if isinstance(value := self._memory.number(piece.part(word)), Unknown):
                raise piece.error(f"{block}: '{word}' is no parameter and no number.")
            return sympy.Float(value)

        return expression(piece.tree(), resolve, lambda *_: None)
