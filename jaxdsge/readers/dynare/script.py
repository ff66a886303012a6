"""Run through a file's statements in order, collecting what they say about the model."""

import re
from dataclasses import dataclass, field

from lark import Token

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers import limits
from jaxdsge.readers.dynare import keywords
from jaxdsge.readers.dynare.estimated import Estimated
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro import SourceLine
from jaxdsge.readers.dynare.matlab import Matlab
from jaxdsge.readers.dynare.shocks import Shocks
from jaxdsge.readers.dynare.statements import Piece, Scanner, Statement, split_outside_brackets
from jaxdsge.readers.dynare.workspace import UnknownValue, Value, Workspace

_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)\s*=(?!=)")
# They choose how Dynare computes, and not what.
_HARMLESS_MODEL_OPTIONS = frozenset(
    """linear use_dll block bytecode cutoff mfs no_static parallel_local_files static_mfs
    differentiate_forward_vars balanced_growth_test_tol""".split()  # noqa: SIM905
)


def assignment(piece: Piece) -> tuple[str, Piece]:
    match = _ASSIGNMENT.match(piece.text)
    if match is None:
        raise piece.error(f"'{piece.flat[:50]}' is not supported: expected NAME = VALUE.")
    return match[1], piece.after(match.end())


@dataclass
class Script:
    """Values stand as they do at the first stoch_simul or estimation."""

    folder: Folder
    waits_for_estimation: bool = False
    trends: list[Piece] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    shocks: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    declared_on: dict[str, int] = field(default_factory=dict)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    predetermined: list[str] = field(default_factory=list)
    observed: list[str] = field(default_factory=list)
    equations: list[Piece] = field(default_factory=list)
    linear: bool = False
    steady_formulas: list[Piece] = field(default_factory=list)
    guesses: dict[str, Value] = field(default_factory=dict)  # initval, for shocks too
    first_command: Statement | None = None
    estimation: Statement | None = None
    sample_options: dict[str, str] = field(default_factory=dict)  # from the `data` command
    no_likelihood: str | None = None
    skipped: dict[str, list[int]] = field(default_factory=dict)  # lines, by what they hold
    remarks: list[str] = field(default_factory=list)  # for the notice
    _end_guesses: dict[str, Value] = field(default_factory=dict)
    _at_simulation: tuple[int, dict[str, Value]] | None = None

    def __post_init__(self) -> None:
        self.workspace = Workspace(self.parameters)
        self._matlab = Matlab(self.workspace, self.folder)
        self.noise = Shocks(self.workspace, self.shocks, self.variables)
        self.estimated = Estimated(self.workspace, self.parameters, self.noise)

    @property
    def estimates_first(self) -> bool:
        """Whether no stoch_simul comes before the estimation, if there is one."""
        return self.first_command is self.estimation

    def run(self, source: list[SourceLine]) -> None:
        for statement in Scanner(source, self.declared_on.__contains__):
            self._statement(statement)
        if self.first_command is None and self._at_simulation:
            line, values = self._at_simulation
            if any(values.get(n) is not self.workspace.values.get(n) for n in self.parameters):
                self.remarks.append(f"Values stand as at the simulation on line {line}.")
            self.workspace.values = values

    def _begin(self, command: Statement) -> None:
        if self.first_command is None:
            self.first_command = command
            self.guesses |= self._end_guesses
            if self.workspace.doubt is not None:
                self.remarks.append(
                    f"The {command.keyword} on line {command.whole.line} counts as the first, "
                    f"though the MATLAB code on line {self.workspace.doubt} may pass over it."
                )

    def skip(self, what: str, line: int) -> None:
        self.skipped.setdefault(what, []).append(line)

    def _statement(self, statement: Statement) -> None:
        keyword, whole = statement.keyword, statement.whole
        early = self.first_command is None
        if keyword in keywords.REFUSED:
            raise whole.error(f"{keyword} is not supported ({keywords.REFUSED[keyword]}).")
        if keyword in ("", "verbatim"):
            for piece in statement.body if keyword else [whole]:
                if self.estimation is None:
                    self.sample_options |= dict(
                        re.findall(r"options_\.(\w+)\s*=\s*(\d+)", piece.text)
                    )
                if not (early and self._matlab.run(piece)):
                    self.skip("MATLAB code", piece.line)
        elif not self._declaration(statement):
            if early and self.workspace.skipping:
                self.skip("a branch not taken", whole.line)
            elif not (self._for_estimation(statement) or (early and self._setting(statement))):
                late = keyword in ("=", "shocks", "initval", "stoch_simul", "estimation")
                what = "parameter values" if keyword == "=" else keyword
                self.skip(f"later {what}" if late else what, whole.line)

    def _declaration(self, statement: Statement) -> bool:
        """What Dynare's preprocessor takes in, wherever it stands."""
        keyword, options = statement.keyword, statement.options
        lists = {"var": self.variables, "varexo": self.shocks, "parameters": self.parameters}
        if keyword in lists:
            self._refuse_options(statement, set(options))
            self._declare(statement.rest, lists[keyword])
        elif keyword in ("predetermined_variables", "varobs"):
            names = re.findall(r"[^\s,]+", statement.rest.text)
            for name in names:
                if name not in self.variables:
                    hint = suggestion(name, self.variables)
                    raise statement.whole.error(f"{keyword}: '{name}' is not a variable.{hint}")
            own = self.observed if keyword == "varobs" else self.predetermined
            own += [name for name in dict.fromkeys(names) if name not in own]
        elif keyword in ("model", "model_options"):
            self._refuse_options(statement, options.keys() - _HARMLESS_MODEL_OPTIONS)
            self.equations += statement.body
            self.linear |= "linear" in options
        elif keyword == "steady_state_model":
            self.steady_formulas += statement.body
        else:
            return keyword == "model_local_variable"
        return True

    def _refuse_options(self, statement: Statement, options: set[str]) -> None:
        if options:
            raise statement.whole.error(f"{statement.keyword}({min(options)}) is not supported.")

    def _declare(self, text: Piece, names: list[str]) -> None:
        for declared in text.tree("declarations").find_data("declared"):
            name, *details = declared.children
            assert isinstance(name, Token) and name.line is not None
            if name in self.declared_on and name not in names:
                raise text.error(
                    f"'{name}' was declared as something else on line {self.declared_on[name]}."
                )
            if name not in self.declared_on:
                limits.NAMES.check(len(self.declared_on) + 1, name.line)
                names.append(str(name))
                self.declared_on[str(name)] = name.line
                self.workspace.declare(str(name))
            labels = self.labels.setdefault(str(name), {})
            if details and isinstance(details[0], Token):
                labels["tex"] = details[0][1:-1]
            for tag in declared.find_data("tag"):
                labels[str(tag.children[0])] = str(tag.children[-1])[1:-1]

    def _for_estimation(self, statement: Statement) -> bool:
        """What belongs to the first estimation, even if a stoch_simul comes before it."""
        keyword, line = statement.keyword, statement.whole.line
        if self.estimation is not None:
            return False
        if keyword.startswith("estimated_params"):
            self.estimated.read(statement)
        elif keyword in keywords.CHANGE_LIKELIHOOD:
            self.no_likelihood = (
                f"line {line}: {keyword} changes the likelihood, and is not supported."
            )
        elif keyword == "observation_trends":
            self.trends += statement.body
        elif keyword == "data":
            for name in statement.options.keys() - {
                "file",
                "first_obs",
                "last_obs",
                "nobs",
                "xls_sheet",
                "xls_range",
            }:
                self.no_likelihood = f"line {line}: data({name}) is not supported."
            self.sample_options |= {
                "datafile" if k == "file" else k: v for k, v in statement.options.items()
            }
        elif keyword == "estimation":
            self.estimation = statement
            self._begin(statement)
        else:
            return False
        return True

    def _setting(self, statement: Statement) -> bool:
        """What sets values, up to the first stoch_simul or estimation."""
        keyword, whole, workspace = statement.keyword, statement.whole, self.workspace
        if keyword in keywords.REFUSED_EARLY:
            raise whole.error(f"{keyword} would set the parameters, and is not supported.")
        if keyword == "=":
            name, value = assignment(whole)
            if name not in self.parameters:
                raise whole.error(f"'{name}' is not a parameter. Give variables values in initval.")
            _require_arithmetic(value)
            workspace.set(name, workspace.try_number(value, infinite=True))
        elif keyword == "shocks" and statement.options.keys() <= {"overwrite"}:
            for piece in self.noise.read(statement):
                self.skip("deterministic shocks", piece.line)
        elif keyword == "initval":
            self._initval(statement, self.guesses)
        elif keyword == "endval":
            # A deterministic run's end point, but the point of any stoch_simul that follows.
            self._initval(statement, self._end_guesses)
            return False
        elif keyword in ("simul", "perfect_foresight_solver"):
            self._at_simulation = self._at_simulation or (whole.line, dict(workspace.values))
            return False
        elif keyword == "homotopy_setup":
            self._homotopy(statement)
        elif keyword in ("steady", "check", "resid"):
            self._run_steady_formulas(variables_too=keyword != "resid")
            if statement.options:
                self.skip(f"{keyword}'s options {', '.join(statement.options)}", whole.line)
        elif keyword == "stoch_simul":
            if "loglinear" in statement.options:
                self.sample_options["loglinear"] = ""
            if not self.waits_for_estimation:
                self._begin(statement)
        else:
            return False
        return True

    def _initval(self, block: Statement, guesses: dict[str, Value]) -> None:
        for piece in block.body:
            name, value = assignment(piece)
            if name not in self.variables + self.shocks:
                hint = suggestion(name, self.variables)
                raise piece.error(f"{block.keyword}: '{name}' is not a variable or a shock.{hint}")
            _require_arithmetic(value)
            unset: dict[str, Value] = dict.fromkeys(self.variables + self.shocks, 0.0)
            guesses[name] = self.workspace.try_number(value, unset | self.guesses | guesses)
            if isinstance(guesses[name], UnknownValue):
                self.skip("start values that cannot be computed", piece.line)
        self.workspace.values |= guesses

    def _homotopy(self, block: Statement) -> None:
        """Only the end of the path matters."""
        for piece in block.body:
            name, *values = split_outside_brackets(piece.flat, ",")
            if len(values) not in (1, 2):
                raise piece.error("in homotopy_setup, write 'NAME, START, END' or 'NAME, END'.")
            value = self.workspace.try_number(piece.part(values[-1]))
            if name in self.parameters:
                self.workspace.set(name, value)
            elif name in self.shocks:
                self.guesses[name] = value
            else:
                raise piece.error(f"homotopy_setup: '{name}' is not a parameter or a shock.")

    def _run_steady_formulas(self, variables_too: bool) -> None:
        """From here on, the file can read what steady_state_model sets."""
        known = {name: self.guesses.get(name, 0.0) for name in self.shocks}
        for piece in self.steady_formulas:
            if match := _ASSIGNMENT.match(piece.text):
                known[match[1]] = self.workspace.try_number(piece.after(match.end()), known)
        for name in self.variables if variables_too else ():
            numerical = UnknownValue(f"the steady state of '{name}' is found only later")
            self.workspace.values[name] = known.get(name, numerical)
        for name in known.keys() & set(self.parameters):
            self.workspace.values[name] = known[name]


def _require_arithmetic(value: Piece) -> None:
    """Raise a syntax error, unless this is MATLAB's syntax, which only leaves a value unknown."""
    try:
        value.tree()
    except ModelError:
        if "=" in value.text.replace("==", "") or not re.search(
            r"[\[{:']|\.[A-Za-z*/^]|\(\s*\)", value.text
        ):
            raise
