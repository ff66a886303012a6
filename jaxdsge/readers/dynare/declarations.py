"""What Dynare's preprocessor takes from a file, wherever it stands: the names and the equations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lark import Token, Tree

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers import limits
from jaxdsge.readers.dynare import manual, model_edits
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro import Macros
from jaxdsge.readers.dynare.statements import Piece, Scanner, Statement, assignment
from jaxdsge.readers.matlab.statements import expression

_DECLARATIONS = frozenset(
    """var varexo varexo_det parameters predetermined_variables varobs model model_options
    external_function steady_state_model occbin_constraints""".split()  # noqa: SIM905
)
# A formula, and whether it is added, as for a variable in logs, rather than multiplied.
Growth = tuple[Piece, bool]


@dataclass
class Declarations:
    """A file's names and equations, and the statements that remain to be run in order.

    Each list of names is in the order of declaration, which is also that of Dynare's structs.
    """

    name: str
    folder: Folder
    variables: list[str] = field(default_factory=list)
    shocks: list[str] = field(default_factory=list)
    deterministic: list[str] = field(default_factory=list)  # varexo_det
    parameters: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)  # by model_remove or var_remove
    external_functions: dict[str, int] = field(default_factory=dict)  # the nargs of each
    declared_on: dict[str, int] = field(default_factory=dict)  # each name's line
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    predetermined: list[str] = field(default_factory=list)
    observed: list[str] = field(default_factory=list)
    in_logs: list[str] = field(default_factory=list)  # var(log)
    trends: dict[str, Growth] = field(default_factory=dict)  # each trend's growth factor
    deflators: dict[str, Growth] = field(default_factory=dict)
    equations: list[tuple[Piece, Tree]] = field(default_factory=list)
    constraints: list[Piece] = field(default_factory=list)  # the body of occbin_constraints
    linear: bool = False
    steady_formulas: list[Piece] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)  # all that declare nothing
    skipped: dict[str, list[int]] = field(default_factory=dict)  # lines, by what they hold
    is_first_reading: bool = False  # see `ModelText.reading`

    def take(self, statement: Statement) -> None:
        """Record a declaration, or keep any other statement for `script.runner` to run."""
        keyword, options, whole = statement.keyword, statement.options, statement.whole
        entry = manual.TABLE.get(keyword)
        if entry and entry.reach == manual.MODEL:
            raise whole.error(f"{keyword} is not supported ({entry.subject}).")
        if keyword in _DECLARATIONS:
            require_options(statement)
        if keyword == "var":
            self._variables(statement)
        elif keyword in ("varexo", "varexo_det", "parameters"):
            kinds = {"varexo": self.shocks, "varexo_det": self.deterministic}
            self._declare(statement.rest, kinds.get(keyword, self.parameters))
        elif keyword in ("trend_var", "log_trend_var"):
            option = keyword.replace("trend_var", "growth_factor")
            if list(options) != [option]:
                raise whole.error(f"write {keyword}({option} = FORMULA) NAME.")
            growth = whole.part(options[option]), keyword == "log_trend_var"
            self.trends |= dict.fromkeys(self._declare(statement.rest, list(self.trends)), growth)
        elif keyword in ("predetermined_variables", "varobs"):
            names = re.findall(r"[^\s,]+", statement.rest.text)
            for name in names:
                if name not in self.variables:
                    hint = suggestion(name, self.variables)
                    raise whole.error(f"{keyword}: '{name}' is not a variable.{hint}")
            listed = self.observed if keyword == "varobs" else self.predetermined
            listed += [name for name in dict.fromkeys(names) if name not in listed]
        elif keyword in ("model", "model_options"):
            self.linear |= "linear" in options
            self._add_equations(statement.body)
        elif keyword == "model_replace":
            self.equations = model_edits.split_off(statement, self.equations)[0]
            self._add_equations(statement.body)
        elif keyword == "model_remove":
            self.equations, gone = model_edits.split_off(statement, self.equations)
            used = model_edits.mentioned(tree for _, tree in self.equations)
            for name in [model_edits.variable_of(*equation, self.variables) for equation in gone]:
                self._move(name, self.shocks if name in used else self.removed, whole)
        elif keyword == "var_remove":
            for name in re.findall(r"[^\s,]+", statement.rest.text):
                self._move(name, self.removed, whole)
        elif keyword == "external_function":
            # The derivatives are always those of the function itself, so no others are needed.
            if not (options.get("name") and options.get("nargs", "1").isdecimal()):
                raise whole.error("write external_function(name = NAME, nargs = NUMBER).")
            self.external_functions[options["name"]] = int(options.get("nargs", "1"))
        elif keyword == "occbin_constraints":
            self.constraints += statement.body
        elif keyword == "steady_state_model":
            self.steady_formulas += statement.body
        elif keyword != "model_local_variable":
            self.statements.append(statement)

    def require_noise(self, name: str, where: Piece, observed: bool = True) -> None:
        """Raise unless the name is a shock, or a variable that can have a measurement error.

        With `observed`, such a variable must be in varobs.
        """
        if observed and name in self.variables and name not in self.observed:
            raise where.error(f"'{name}' has a measurement error, but is not in varobs.")
        if name in self.deterministic:
            raise where.error(f"'{name}' is a varexo_det, and so has no variance.")
        if name not in self.shocks + self.variables:
            raise where.error(f"'{name}' is not declared.{suggestion(name, self.shocks)}")

    def pair(self, first: str, second: str, where: Piece, observed: bool = True) -> tuple[str, str]:
        """Check that two shocks or errors can be correlated, and return them as declared."""
        for name in (first, second):
            self.require_noise(name, where, observed)
        names = self.shocks if first in self.shocks else self.variables
        if first == second or second not in names:
            raise where.error("a correlation needs two shocks, or two observed variables.")
        return (first, second) if names.index(first) < names.index(second) else (second, first)

    def _add_equations(self, pieces: list[Piece]) -> None:
        kinds = {"endogenous": self.variables, "exogenous": self.shocks}
        kinds["parameter"] = self.parameters
        for written in pieces:
            piece, marks = model_edits.without_marks(written)
            self.equations.append((piece, tree := piece.tree("equation")))
            tags = [
                (kind, name)
                for kind, name in model_edits.tags_of(tree).items()
                if kind == "endogenous" or (kind in kinds and name not in self.declared_on)
            ]
            for kind, name in tags + marks:
                if name in self.declared_on:
                    self._move(name, kinds[kind], piece)
                else:
                    self._declare(piece.part(name), kinds[kind])
            for node in tree.find_data("distributed_lag"):
                self._declare(piece.part(" ".join(lag_weights(node))), self.parameters)

    def _move(self, name: str, names: list[str], where: Piece) -> None:
        """Change a name's kind. As in Dynare, it keeps its place in the order of declaration."""
        if name in names:
            return
        kinds = (self.variables, self.shocks, self.deterministic, self.parameters)
        if (before := next((kind for kind in kinds if name in kind), None)) is None:
            raise where.error(f"'{name}' is not a variable, a shock or a parameter.")
        if name in (*self.observed, *self.predetermined, *self.in_logs, *self.deflators):
            raise where.error(
                f"'{name}' must stay a variable: it is in varobs, is predetermined, or has a "
                "log or a deflator."
            )
        before.remove(name)
        members = {name, *names}
        names[:] = [each for each in self.declared_on if each in members]

    def _variables(self, statement: Statement) -> None:
        options = statement.options
        names = self._declare(statement.rest, self.variables)
        self.in_logs += [name for name in names if "log" in options and name not in self.in_logs]
        for option in options.keys() - {"log"}:
            deflator = statement.whole.part(options[option]), option == "log_deflator"
            self.deflators |= dict.fromkeys(names, deflator)

    def _declare(self, text: Piece, names: list[str]) -> list[str]:
        """Declare the names in `text`, add the new ones to `names`, and return them all."""
        found = []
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
            found.append(str(name))
            labels = self.labels.setdefault(str(name), {})
            if details and isinstance(details[0], Token):
                labels["tex"] = details[0][1:-1]
            for tag in declared.find_data("tag"):
                labels[str(tag.children[0])] = str(tag.children[-1])[1:-1]
        return found


def read_declarations(
    text: str, name: str, folder: Folder, defines: Mapping[str, Any]
) -> Declarations:
    """Expand a file's macros, cut it into statements, and read its declarations."""
    # With this macro variable, a file can hide from Dynare what only jaxdsge reads.
    macros, declared = Macros(folder, {"JAXDSGE": True, **defines}), Declarations(name, folder)
    for option in macros.take_first_line(text):
        if option.partition("=")[0] not in manual.FIRST_LINE.harmless:
            raise ModelError(f"line 1: the option {option} is not supported.")
        declared.skipped[f"the option {option}"] = [1]
    early = True
    for statement in Scanner(macros.expand(text), declared.declared_on.__contains__):
        declared.take(statement)
        early &= statement.keyword not in ("stoch_simul", "estimation")
        if early and statement.keyword in ("=", "initval", "endval"):
            for piece in [statement.whole] if statement.keyword == "=" else statement.body:
                _require_syntax(assignment(piece)[1])
    if not declared.equations:
        raise ModelError("The file has no model block.")
    if macros.echoes:
        declared.skipped["macro output"] = list(macros.echoes)
    return declared


def lag_weights(node: Tree) -> dict[str, int]:
    """The parameters that adl(x, 'NAME', LAGS) declares, and the lag of each."""
    function, _, stem, *given = node.children
    where = Piece("", [node.meta.line])
    ranges = [node for part in given if isinstance(part, Tree) for node in part.iter_subtrees()]
    ends = [list(map(str, part.children)) for part in ranges if part.data != "lags"] or [["1"]]
    if str(function).lower() != "adl" or not all(n.isdigit() for pair in ends for n in pair):
        raise where.error("a text can stand only in adl(x, 'NAME', [1, 2]), with whole lags.")
    lags = list[int]()
    for pair in ends:
        first = 1 if any(part.data == "longest_lag" for part in ranges) else int(pair[0])
        limits.SHIFT.check(int(pair[-1]), where.line)
        lags += range(first, int(pair[-1]) + 1)
    if not lags or len(set(lags)) < len(lags):
        raise where.error("adl needs at least one lag, and each lag only once.")
    return {f"{str(stem)[1:-1]}_lag_{lag}": lag for lag in lags}


def require_options(statement: Statement) -> None:
    """Raise at once for an unsupported option, since every later statement may depend on it."""
    entry = manual.TABLE[statement.keyword]
    if others := statement.options.keys() - entry.followed - entry.harmless:
        raise statement.whole.error(f"{statement.keyword}({min(others)}) is not supported.")


def _require_syntax(value: Piece) -> None:
    """Raise a syntax error, unless this is either Dynare's arithmetic or looks like MATLAB."""
    looks_like_matlab = re.search(r"[\[{:']|\.[A-Za-z*/^]|\(\s*\)", value.text)
    if "=" in re.sub(r"[=<>~!]=", "", value.text) or (
        not looks_like_matlab and expression(value.flat, value.line)[0] == "unreadable"
    ):
        value.tree()
