"""Run a file's statements in order. Each command captures the state in force."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.declarations import Declarations, require_options
from jaxdsge.readers.dynare.script import edits, history, options
from jaxdsge.readers.dynare.script.correlations import set_estimated
from jaxdsge.readers.dynare.script.estimated import read_estimated
from jaxdsge.readers.dynare.script.memory import Memory, Number, real
from jaxdsge.readers.dynare.script.paths import discard, shock_paths, unknown_path
from jaxdsge.readers.dynare.script.settings import Command, Settings
from jaxdsge.readers.dynare.script.shocks import ShocksBlock, set_covariance_matrix
from jaxdsge.readers.dynare.script.steady_code import run_steady_code, steady_file
from jaxdsge.readers.dynare.statements import Piece, Statement, assignment, split_outside_brackets
from jaxdsge.readers.matlab.frames import Jump
from jaxdsge.readers.matlab.statements import Clause, clauses, nested
from jaxdsge.readers.matlab.values import PartialStruct, Stopped, Unknown, as_value

STOCHASTIC = ("stoch_simul", "estimation")
ESTIMATIONS = ("estimation", "method_of_moments")
_FIND_STEADY_STATE = ("steady", "check", "resid", "stoch_simul")
# As in Dynare 5, the parameter_set of these commands stays in force, unlike shock_decomposition's.
_KEEP_PARAMETER_SET = ("calib_smoother", "conditional_forecast", "identification")
FOR_ESTIMATION = {name for name, e in manual.TABLE.items() if e.reach == manual.LIKELIHOOD} | {
    "estimation", "observation_trends", "data", "set_time", "unit_root_vars", "estimated_params",
    "estimated_params_init", "estimated_params_bounds", "estimated_params_remove",
    "filter_initial_state", "heteroskedastic_shocks",
}  # fmt: skip
_STEPS_OF_A_STATEMENT = 250  # what one of Dynare's counts against the limit on MATLAB's steps
SAMPLE_LENGTH = "options_.nobs"

# What a command leaves for later ones: parameters or steady-state levels by name, values such as
# "y(0)" from smoother2histval, and `SAMPLE_LENGTH`.
Results = Mapping[str, float]


class StopScript(Exception):
    """Raised to stop running the file, when no later statement is needed."""


class Script:
    """One run of a file's statements, Dynare's and MATLAB's, which the constructor makes.

    Args:
        declared: The file, after its declarations have been read.
        is_target: Whether a command is the one for which the file is read. The first such command
            becomes `chosen`. After it, the file is run only as far as its first estimation needs,
            and a statement that cannot be followed there rules out only the likelihood. If no
            command is the target, or without `is_target`, all of the file is run.
        carry_out: Called at each command, which is then the last of `commands`. If it gives no
            results, whatever the command would set is unknown from there on.

    Attributes:
        commands: Each command that was reached, once for each pass of a loop around it.
        end: The state where the run stopped.
        before_endval: The state just before the first endval.
        run_early, run_late: The statements that ran up to the chosen command, and after it.
        skipped: The lines that were not followed, by a description of what they hold.
        remarks: Sentences for the notice.
        simulates: Whether the file has a deterministic simulation.
    """

    def __init__(
        self,
        declared: Declarations,
        is_target: Callable[[Statement], bool] | None = None,
        carry_out: Callable[["Script"], Results | None] = lambda _: None,
    ):
        self.declared, self._is_target, self._carry_out = declared, is_target, carry_out
        self.memory, self.settings = Memory(declared), Settings()
        self.commands: list[Command] = []
        self.chosen: Command | None = None
        self.before_endval: Command | None = None
        self.run_early: set[Statement] = set()
        self.run_late: set[Statement] = set()
        self.skipped = {what: list(lines) for what, lines in declared.skipped.items()}
        self.remarks: list[str] = []
        keywords = {statement.keyword for statement in declared.statements}
        self.simulates = not keywords.isdisjoint(manual.SIMULATIONS)
        self.skipped_matlab = self.memory.evaluator.skipped_lines
        self._homotopy: list[tuple[str, float | Unknown]] = []
        self._homotopy_lines: list[int] = []  # of the blocks that no `steady` has used
        self._saved: set[str] = set()  # the files that save_params_and_steady_state names
        evaluator = self.memory.evaluator
        statements, evaluator.base.functions = nested(self._clauses())
        with contextlib.suppress(StopScript, Jump):
            evaluator.run(statements)
        self.end = self._capture(None)
        self.remarks += [f"Dynare would stop on {error}." for error in evaluator.errors[:1]]
        if self._homotopy_lines:
            self.skipped["homotopy_setup, which no steady(homotopy_mode=...) uses"] = (
                self._homotopy_lines
            )

    def first(self, *names: str) -> Command | None:
        return next((command for command in self.commands if command.name in names), None)

    def skip(self, what: str, line: int) -> None:
        self.skipped.setdefault(what, []).append(line)

    def _clauses(self) -> Iterator[Clause]:
        """The file as MATLAB clauses, so that loops and branches can hold Dynare's statements."""
        for statement in self.declared.statements:
            is_matlab = statement.keyword in ("", "verbatim")
            for piece in statement.body or [statement.whole] if is_matlab else []:
                yield from clauses(piece.text, piece.lines) if piece.flat != "verbatim" else []
            if not is_matlab:
                yield Clause(
                    "action", statement.whole.line, (functools.partial(self._run, statement),)
                )

    def _capture(self, statement: Statement | None) -> Command:
        """Record the state now in force, with any refusal that MATLAB code has caused."""
        evaluator, settings = self.memory.evaluator, self.settings
        settings.unread = evaluator.base.unread
        for line, reason in evaluator.undefined_calls.items():
            settings.no_commands = settings.no_commands or (
                f"It may depend on line {line}, which is no statement of Dynare's and cannot be "
                f"run as MATLAB: {reason.reason}."
            )
        edits.notice_edits(self.memory, settings)
        edits.notice_lasting_edits(self.memory, settings)
        return Command(statement, evaluator.state, settings.copy(), evaluator.doubt)

    def _run(self, statement: Statement) -> None:
        self.memory.evaluator.steps += _STEPS_OF_A_STATEMENT
        (self.run_late if self.chosen else self.run_early).add(statement)
        edits.notice_edits(self.memory, self.settings)
        try:
            if not (self._for_estimation(statement) or self._setting(statement)):
                self._command(statement)
        except ModelError as problem:
            if self.chosen is None or statement.keyword.startswith("estimated_params"):
                raise
            self.settings.no_likelihood = str(problem)

    def _for_estimation(self, statement: Statement) -> bool:
        """Follow the statement if it only prepares an estimation, and return whether it does."""
        keyword, whole, settings = statement.keyword, statement.whole, self.settings
        if keyword == "estimation" or keyword not in FOR_ESTIMATION:
            return False
        if (doubt := self.memory.evaluator.doubt) is not None:
            settings.no_likelihood = (
                f"line {whole.line}: whether this {keyword} counts depends on the MATLAB code on "
                f"line {doubt}, which cannot be followed."
            )
        if keyword.startswith("estimated_params"):
            require_options(statement)
            settings.start_from_calibration |= "use_calibration" in statement.options
            self.remarks += read_estimated(statement, self.memory, settings.estimated)
        elif keyword == "observation_trends":
            settings.observation_trends = list(statement.body)
        elif keyword == "filter_initial_state":
            settings.initial_means = history.entries(statement, self.declared)
        elif keyword == "heteroskedastic_shocks":
            require_options(statement)
            earlier = [] if "overwrite" in statement.options else settings.heteroskedastic
            words = ("values", "scales")
            settings.heteroskedastic = earlier + shock_paths(statement.body, self.memory, words)
        elif keyword == "data":
            options.write_options(statement, self.memory)
        elif keyword == "set_time":
            self.memory.set_field(
                "options_", "initial_period", next(iter(statement.options), "").upper()
            )
        elif keyword == "unit_root_vars":
            self.memory.set_field("options_", "diffuse_filter", as_value(1))
            self.memory.set_field("options_", "steadystate", PartialStruct(nocheck=as_value(1)))
        else:
            settings.no_likelihood = (
                f"line {whole.line}: {keyword} changes the likelihood or the prior, and is not "
                "supported. To estimate without it, take it out of the file."
            )
            if self._is_target is None:
                self.skip(keyword, whole.line)
        return True

    def _setting(self, statement: Statement) -> bool:
        """Follow the statement if it only sets values, and return whether it does."""
        keyword, whole, memory = statement.keyword, statement.whole, self.memory
        if keyword in ("osr", "method_of_moments") and self._is_target:
            memory.set_field("M_", "params", Unknown(f"{keyword} sets it", whole.line))
            raise whole.error(f"{keyword} would set the parameters, and is not supported.")
        if keyword in ("shocks", "mshocks", "endval") and "learnt_in" in statement.options:
            self.settings.no_foresight = f"line {whole.line}: learnt_in is not supported."
            return False  # It matters only to a deterministic simulation.
        if keyword in ("shocks", "mshocks", "initval", "endval", "histval", "homotopy_setup"):
            require_options(statement)
        if keyword == "=":
            name, value = assignment(whole)
            if name in self.declared.parameters:
                memory.assign_parameter(name, memory.number(value, infinite=True))
            elif name not in self.declared.removed:
                raise whole.error(f"'{name}' is not a parameter. Give variables values in initval.")
        elif keyword == "mshocks" or (keyword == "shocks" and "surprise" in statement.options):
            self._add_paths(statement)
        elif keyword == "shocks":
            for piece in ShocksBlock(statement, memory, self.settings).deterministic:
                self._skip_unless_simulated("deterministic shocks", piece.line)
        elif keyword == "sigma_e":
            set_covariance_matrix(statement, memory, self.settings)
        elif keyword in ("initval", "endval"):
            if keyword == "endval":  # It also moves the steady state of a later stoch_simul.
                self.settings.before_endval = self._capture(statement)
                self.before_endval = self.before_endval or self.settings.before_endval
                self._skip_unless_simulated(keyword, whole.line)
            for piece in statement.body:
                self._start_value(keyword, *assignment(piece))
        elif keyword == "homotopy_setup":
            self._homotopy = list(map(self._homotopy_end, statement.body))
            self._homotopy_lines += [whole.line] * (self.chosen is None)
        elif keyword == "load_params_and_steady_state":
            self._load_values(whole)
        elif keyword == "periods":
            memory.set_field("options_", keyword, as_value(memory.number(statement.rest)))
        else:
            return False
        return True

    def _add_paths(self, block: Statement) -> None:
        """Follow an mshocks or a shocks(surprise) block."""
        multiplies = block.keyword == "mshocks"
        paths = self.settings.deterministic_shocks if multiplies else self.settings.surprises
        if "overwrite" in block.options:
            discard(paths, self.memory)
        found = shock_paths(block.body, self.memory, first=0 if multiplies else 1)
        paths += [path._replace(multiplies=multiplies) for path in found]
        if multiplies:
            self._skip_unless_simulated("deterministic shocks", block.whole.line)
        elif self._is_target or all(s.keyword != "occbin_solver" for s in self.declared.statements):
            self._skip_if_early("surprise shocks", block.whole.line)

    def _skip_unless_simulated(self, what: str, line: int) -> None:
        if not self.simulates:
            self._skip_if_early(
                what + ", but for jd.perfect_foresight" * bool(self._is_target), line
            )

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
        self.settings.from_steady.pop(name, None)
        if isinstance(number := self.memory.get(name), float):
            self.settings.guesses[name] = number
            self.settings.unknown_guesses.pop(name, None)
        else:
            self.settings.unknown_guesses[name] = number
            self._skip_if_early("start values that cannot be computed", value.line)

    def _homotopy_end(self, piece: Piece) -> tuple[str, float | Unknown]:
        """The name and the final value in one row of homotopy_setup."""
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
        if (file := _file_named(where)) in self._saved:
            raise where.error(f"{file} is saved earlier in this file, and that is not carried out.")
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
        """Put a command's options in force, capture its state, and have it carried out."""
        keyword, line, evaluator = statement.keyword, statement.whole.line, self.memory.evaluator
        before = evaluator.globals["options_"]
        written = options.write_options(statement, self.memory)
        mode = self.memory.field("options_", "homotopy_mode")
        if keyword == "steady" and mode is not None and real(mode, line) != 0:
            self._homotopy_lines.clear()
            for name, value in self._homotopy:
                self.memory.set(name, value)
        if keyword in manual.SETUPS:
            self.settings.setup_place = len(self.commands)
            edits.set_up(self.memory, self.settings)
        elif keyword == "occbin_setup":
            self.settings.set_up_surprises = list(self.settings.surprises)
            if evaluator.doubt is not None:
                reason = f"The occbin_setup depends on the condition on line {evaluator.doubt}."
                self.settings.set_up_surprises.append(unknown_path(reason))
        self.commands.append(command := self._capture(statement))
        for name in written:
            self.memory.set_field(
                "options_", name, evaluator.value_to_store(self.memory.field("options_", name))
            )
        if keyword in options.LOCAL_OPTIONS:
            evaluator.globals["options_"] = before
        if self.chosen is None and self._is_target and self._is_target(statement):
            self.chosen, evaluator.refuses_past_limits = command, False
            self.skipped_matlab = dict(evaluator.skipped_lines)
            if evaluator.doubt is not None:
                self.remarks.append(
                    f"The {keyword} on line {line} counts as the first, though the MATLAB code on "
                    f"line {evaluator.doubt} may pass over it."
                )
        if self.chosen and (keyword == "estimation" or not self._estimation_lies_ahead()):
            raise StopScript
        self._apply_results(statement, command, self._carry_out(self))

    def _apply_results(
        self, statement: Statement, command: Command, results: Results | None
    ) -> None:
        """Apply what the command changes for the statements after it."""
        keyword, line, memory, settings = command.name, command.line, self.memory, self.settings
        entry, lacking = manual.TABLE[keyword], Unknown(f"it is a result of {keyword}", line)
        if results and SAMPLE_LENGTH in results:
            settings.most_obs = int(results[SAMPLE_LENGTH])
        has_code = self.declared.steady_formulas or steady_file(self.declared)
        if keyword in _FIND_STEADY_STATE or (keyword in manual.SETUPS and has_code):
            self._find_steady_state(keyword, line, results or {})
            if keyword == "steady" and results:  # The next search starts here.
                settings.guesses |= results
        elif keyword in ESTIMATIONS + _KEEP_PARAMETER_SET:
            values = (
                self._estimates_without_results(command, lacking) if results is None else results
            )
            set_estimated(
                memory, settings, {n: values[n] for n in settings.estimated if n in values}
            )
        elif keyword == "histval":
            formulas = history.entries(statement, self.declared).items()
            given = {
                key: memory.evaluator.value_to_store(memory.number(piece))
                for key, piece in formulas
            }
            settings.history = history.evaluated(given)
        elif keyword == "smoother2histval" and results is not None:
            lags = {key: x for text, x in results.items() if (key := history.dated(text))}
            for key in (key for key in lags if key[0] in self.declared.shocks):
                lags[key] += memory.get(key[0])  # The smoother's shocks are gaps from their means.
            settings.history = lags
        elif keyword == "smoother2histval" or entry.reach == manual.HISTORY:
            settings.history = lacking
        elif keyword == "save_params_and_steady_state":
            self._saved.add(_file_named(statement.whole))
        elif entry.reach == manual.PARAMETERS:
            for name in self.declared.parameters:
                memory.set(name, lacking)
        elif entry.reach == manual.PATHS:
            settings.no_foresight = f"line {line}: {keyword} is not supported."
        elif entry.reach == manual.LATER:
            settings.no_commands = f"It may depend on the {keyword} on line {line}."

    def _estimates_without_results(self, command: Command, lacking: Unknown) -> dict[str, Number]:
        """The estimated parameters after a command that has not been carried out."""
        which = options.Options(self.declared, command).text("parameter_set")
        if command.name in ESTIMATIONS or which not in ("calibration", "prior_mean"):
            return dict.fromkeys(self.settings.estimated, lacking)
        means = {name: entry.prior.mean for name, entry in self.settings.estimated.items()}
        return {n: x for n, x in means.items() if which == "prior_mean" and math.isfinite(x)}

    def _estimation_lies_ahead(self) -> bool:
        waiting = set(self.declared.statements) - self.run_early - self.run_late
        return any(statement.keyword in FOR_ESTIMATION for statement in waiting)

    def _find_steady_state(self, keyword: str, line: int, found: Results) -> None:
        """Store the steady state, and the parameters that its code sets, for later statements.

        The levels come from the file's steady-state code, or else from `found`, the command's
        results, or else are unknown. As in Dynare, check, resid and stoch_simul leave
        oo_.steady_state as it was, and only oo_.dr.ys has the levels that they find.
        """
        declared, memory = self.declared, self.memory
        use_file, apart = bool(steady_file(declared)), memory.fork()
        later = Unknown("the steady state is found numerically, and only later", line)
        levels, parameters = dict[str, Any](), dict[str, Any]()
        try:
            memory.evaluator.count_step()
            if use_file or declared.steady_formulas:
                levels, parameters, _ = run_steady_code(apart, use_file)
        except (Unknown, Stopped) as problem:
            later = Unknown(f"there is no steady state: {problem}", line)
        memory.evaluator.steps += apart.evaluator.steps
        for name, entry in parameters.items():
            if entry is not memory.get(name) and repr(entry) != repr(memory.get(name)):
                memory.set(name, entry)
        before = memory.field("oo_", "steady_state")
        for name in declared.variables if keyword != "resid" else ():
            memory.set(name, levels.get(name, found.get(name, later)))
        memory.set_field("oo_", "dr", PartialStruct(ys=memory.field("oo_", "steady_state")))
        if keyword in ("check", "resid", "stoch_simul") and not declared.is_first_reading:
            memory.set_field("oo_", "steady_state", before)
        elif memory.evaluator.doubt is None:
            self.settings.steady_place = len(self.commands) - 1
            self.settings.from_steady = {name: memory.get(name) for name in declared.variables}


def _file_named(where: Piece) -> str:
    return where.flat.partition("(")[2].rpartition(")")[0].strip(" '\"")
