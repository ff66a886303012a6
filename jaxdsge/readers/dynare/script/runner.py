"""Run a file's statements in order. Each command captures the state in force."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers.dynare import keywords
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script import options
from jaxdsge.readers.dynare.script.correlations import groups
from jaxdsge.readers.dynare.script.estimated import read_estimated
from jaxdsge.readers.dynare.script.memory import Memory, real
from jaxdsge.readers.dynare.script.settings import Command, Settings
from jaxdsge.readers.dynare.script.shocks import ShocksBlock, set_covariance_matrix
from jaxdsge.readers.dynare.script.steady_code import run_steady_code, steady_file
from jaxdsge.readers.dynare.statements import Piece, Statement, assignment, split_outside_brackets
from jaxdsge.readers.matlab.frames import Jump
from jaxdsge.readers.matlab.statements import Clause, clauses, nested
from jaxdsge.readers.matlab.values import Partial, Stopped, Unknown, settled

STOCHASTIC = ("stoch_simul", "estimation")
ESTIMATIONS = ("estimation", "method_of_moments")
_FIND_STEADY_STATE = ("steady", "check", "resid", "stoch_simul")
FOR_ESTIMATION = keywords.CHANGE_LIKELIHOOD | {
    "estimation", "observation_trends", "data", "set_time", "unit_root_vars", "estimated_params",
    "estimated_params_init", "estimated_params_bounds", "estimated_params_remove",
}  # fmt: skip
_STEPS_OF_A_STATEMENT = 250


class _Enough(Exception):
    pass


class Script:
    """`counts` says of a command whether it is the one for which the file is read.

    After that one, the file is run only as far as its first estimation needs, and what cannot be
    followed there only rules out the likelihood. If none counts, all of the file is run.
    Without `counts`, every command is wanted.
    """

    def __init__(self, declared: Declarations, counts: Callable[[Statement], bool] | None = None):
        self.declared, self._counts = declared, counts
        self.memory, self.settings = Memory(declared), Settings()
        self.defaults = self.memory.machine.globals["options_"]
        self.commands: list[Command] = []
        self.chosen: Command | None = None
        self.before_endval: Command | None = None
        self.run_early: set[Statement] = set()  # up to the chosen command
        self.run_late: set[Statement] = set()
        self.skipped = {what: list(lines) for what, lines in declared.skipped.items()}
        self.remarks: list[str] = []  # for the notice
        self.skipped_matlab = self.memory.machine.skipped_lines
        self._homotopy: list[tuple[str, float | Unknown]] = []
        self._homotopy_lines: list[int] = []  # of blocks that no `steady` has used
        machine = self.memory.machine
        statements, machine.base.functions = nested(self._clauses())
        with contextlib.suppress(_Enough, Jump):
            machine.run(statements)
        self.end = self._capture(None)
        self.remarks += [f"Dynare would stop on {error}." for error in machine.errors[:1]]
        if self._homotopy_lines:
            self.skipped["homotopy_setup, which no steady(homotopy_mode=...) uses"] = (
                self._homotopy_lines
            )

    def first(self, *names: str) -> Command | None:
        return next((command for command in self.commands if command.name in names), None)

    def skip(self, what: str, line: int) -> None:
        self.skipped.setdefault(what, []).append(line)

    def _clauses(self) -> Iterator[Clause]:
        for statement in self.declared.statements:
            is_matlab = statement.keyword in ("", "verbatim")
            for piece in statement.body or [statement.whole] if is_matlab else []:
                yield from clauses(piece.text, piece.lines) if piece.flat != "verbatim" else []
            if not is_matlab:
                yield Clause(
                    "action", statement.whole.line, (functools.partial(self._run, statement),)
                )

    def _capture(self, statement: Statement | None) -> Command:
        self.settings.unread = self.memory.machine.base.unread
        return Command(statement, self.memory.machine.state, self.settings.copy())

    def _run(self, statement: Statement) -> None:
        self.memory.machine.steps += _STEPS_OF_A_STATEMENT
        (self.run_late if self.chosen else self.run_early).add(statement)
        try:
            if not (self._for_estimation(statement) or self._setting(statement)):
                self._command(statement)
        except ModelError as problem:
            if self.chosen is None or statement.keyword.startswith("estimated_params"):
                raise
            self.settings.no_likelihood = str(problem)

    def _for_estimation(self, statement: Statement) -> bool:
        keyword, whole, settings = statement.keyword, statement.whole, self.settings
        if keyword == "estimation" or keyword not in FOR_ESTIMATION:
            return False
        if (doubt := self.memory.machine.doubt) is not None:
            settings.no_likelihood = (
                f"line {whole.line}: whether this {keyword} counts depends on the MATLAB code on "
                f"line {doubt}, which cannot be followed."
            )
        if keyword.startswith("estimated_params"):
            settings.start_from_calibration |= "use_calibration" in statement.options
            self.remarks += read_estimated(statement, self.memory, settings.estimated)
        elif keyword == "observation_trends":
            settings.observation_trends = list(statement.body)
        elif keyword == "data":
            options.write_options(statement, self.memory)
        elif keyword == "set_time":
            self.memory.set_field(
                "options_", "initial_period", next(iter(statement.options), "").upper()
            )
        elif keyword == "unit_root_vars":
            self.memory.set_field("options_", "diffuse_filter", settled(1))
            self.memory.set_field("options_", "steadystate", Partial(nocheck=settled(1)))
        else:
            settings.no_likelihood = (
                f"line {whole.line}: {keyword} changes the likelihood or the prior, and is not "
                "supported. To estimate without it, take it out of the file."
            )
        return True

    def _setting(self, statement: Statement) -> bool:
        keyword, whole, memory = statement.keyword, statement.whole, self.memory
        if keyword in ("shocks", "mshocks"):
            for piece in statement.body:
                if piece.flat.split(" ")[-1] in self.declared.deterministic:
                    self.settings.announced = piece.line
        if keyword in keywords.REFUSED_EARLY and (self._counts or keyword not in ESTIMATIONS):
            memory.set_field("M_", "params", Unknown(f"{keyword} sets it", whole.line))
            raise whole.error(f"{keyword} would set the parameters, and is not supported.")
        if keyword == "=":
            name, value = assignment(whole)
            if name in self.declared.parameters:
                memory.assign_parameter(name, memory.number(value, infinite=True))
            elif name not in self.declared.removed:
                raise whole.error(f"'{name}' is not a parameter. Give variables values in initval.")
        elif keyword == "shocks" and statement.options.keys() <= {"overwrite"}:
            for piece in ShocksBlock(statement, memory, self.settings).deterministic:
                self._skip_if_early("deterministic shocks", piece.line)
        elif keyword == "sigma_e":
            set_covariance_matrix(statement, memory, self.settings)
        elif keyword in ("initval", "endval"):
            if keyword == "endval":  # a deterministic run's end, but any later stoch_simul's point
                self.before_endval = self.before_endval or self._capture(statement)
                self._skip_if_early(keyword, whole.line)
            for piece in statement.body:
                self._start_value(keyword, *assignment(piece))
        elif keyword == "homotopy_setup":
            self._homotopy = list(map(self._end_of_path, statement.body))
            self._homotopy_lines += [whole.line] * (self.chosen is None)
        elif keyword == "load_params_and_steady_state":
            self._load_values(whole)
        elif keyword == "periods":
            memory.set_field("options_", keyword, settled(memory.number(statement.rest)))
        else:
            return False
        return True

    def _skip_if_early(self, what: str, line: int) -> None:
        if self.chosen is None:
            self.skip(what, line)

    def _start_value(self, keyword: str, name: str, value: Piece) -> None:
        declared = self.declared
        if name in declared.removed:
            return
        if name not in declared.variables + declared.shocks + declared.deterministic:
            hint = suggestion(name, declared.variables)
            raise value.error(f"{keyword}: '{name}' is not a variable or a shock.{hint}")
        self.memory.set(name, self.memory.number(value))
        if isinstance(number := self.memory.get(name), float):
            self.settings.guesses[name] = number
        else:
            self._skip_if_early("start values that cannot be computed", value.line)

    def _end_of_path(self, piece: Piece) -> tuple[str, float | Unknown]:
        name, *ends = split_outside_brackets(piece.flat, ",")
        if len(ends) not in (1, 2):
            raise piece.error("in homotopy_setup, write 'NAME, START, END' or 'NAME, END'.")
        if (
            name
            not in self.declared.parameters + self.declared.shocks + self.declared.deterministic
        ):
            raise piece.error(f"homotopy_setup: '{name}' is not a parameter or a shock.")
        return name, self.memory.number(piece.part(ends[-1]))

    def _load_values(self, where: Piece) -> None:
        file = where.flat.partition("(")[2].rpartition(")")[0].strip(" '\"")
        if (text := self.declared.folder.text(file, ())) is None:
            raise where.error(f"{file}, which holds the parameters, is not beside the model.")
        for name, value in re.findall(r"(\S+)\s+(\S+)", text):
            if name in self.declared.parameters:
                self.memory.set(name, self.memory.number(where.part(value), infinite=True))
            elif name in self.declared.declared_on:
                self._start_value(file, name, where.part(value))
            else:
                self._skip_if_early(f"names in {file} that are not declared", where.line)

    def _command(self, statement: Statement) -> None:
        keyword, line, machine = statement.keyword, statement.whole.line, self.memory.machine
        before = machine.globals["options_"]
        if keyword in options.KEEP_OPTIONS | options.LOCAL_OPTIONS:
            options.write_options(statement, self.memory)
        mode = self.memory.field("options_", "homotopy_mode")
        if keyword == "steady" and mode is not None and real(mode, line) != 0:
            self._homotopy_lines.clear()
            for name, value in self._homotopy:
                self.memory.set(name, value)
        self.commands.append(self._capture(statement))
        if keyword in options.LOCAL_OPTIONS:
            machine.globals["options_"] = before
        if self.chosen is None and self._counts and self._counts(statement):
            self.chosen, machine.refuses_past_limits = self.commands[-1], False
            self.skipped_matlab = dict(machine.skipped_lines)
            if machine.doubt is not None:
                self.remarks.append(
                    f"The {keyword} on line {line} counts as the first, though the MATLAB code on "
                    f"line {machine.doubt} may pass over it."
                )
        if self.chosen and (keyword == "estimation" or not self._estimation_lies_ahead()):
            raise _Enough
        if keyword in _FIND_STEADY_STATE:
            self._find_steady_state(line, variables_too=keyword != "resid")
        elif keyword in ESTIMATIONS:
            self._forget_estimated(Unknown("it is the result of an estimation", line))

    def _forget_estimated(self, result: Unknown) -> None:
        memory, entries = self.memory, self.settings.estimated
        for name in entries.keys() & set(self.declared.parameters):
            memory.set(name, result)
        for names, *fields in groups(self.declared):
            for field in fields:
                array = memory.array("M_", field, (len(names),) * 2)
                for noise in (e.noise for e in entries.values() if set(e.noise) & set(names)):
                    self.settings.sized.update(noise)
                    i, j = names.index(noise[0]), names.index(noise[-1])
                    array[i, j] = array[j, i] = result
                memory.set_field("M_", field, settled(array))

    def _estimation_lies_ahead(self) -> bool:
        waiting = set(self.declared.statements) - self.run_early - self.run_late
        return any(statement.keyword in FOR_ESTIMATION for statement in waiting)

    def _find_steady_state(self, line: int, variables_too: bool) -> None:
        """From here on, the file can read what its steady-state code sets."""
        declared, memory = self.declared, self.memory
        use_file, apart = bool(steady_file(declared)), memory.fork()
        later = Unknown("the steady state is found numerically, and only later", line)
        levels, parameters = dict[str, Any](), dict[str, Any]()
        try:
            memory.machine.require_steps()
            if use_file or declared.steady_formulas:
                levels, parameters, _ = run_steady_code(apart, use_file)
        except (Unknown, Stopped) as problem:
            later = Unknown(f"there is no steady state: {problem}", line)
        memory.machine.steps += apart.machine.steps
        for name, entry in parameters.items():
            if entry is not memory.get(name) and repr(entry) != repr(memory.get(name)):
                memory.set(name, entry)
        for name in declared.variables if variables_too else ():
            memory.set(name, levels.get(name, later))
        memory.set_field("oo_", "dr", Partial(ys=memory.field("oo_", "steady_state")))
