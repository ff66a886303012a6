"""The model block: from equations with any leads and lags to conditions, expectations and states.

The states are the lagged variables and today's shocks; the policies are today's variables.
"""

from collections.abc import Callable, Mapping
from typing import Any

import sympy
from lark import Token, Tree

from jaxdsge.errors import ModelError, listed, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.lowering import Shared
from jaxdsge.model.structure import Equation
from jaxdsge.readers import limits
from jaxdsge.readers.dynare import trends
from jaxdsge.readers.dynare.constraints import Regimes, bounds_of
from jaxdsge.readers.dynare.declarations import Declarations, lag_weights
from jaxdsge.readers.dynare.expressions import BUILT_IN, Build, expression, with_real_logarithms
from jaxdsge.readers.dynare.external import ExternalFunctions
from jaxdsge.readers.dynare.model_edits import tags_of
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.syntax import error_at

# The most nodes that a `#` local may have and still be written out wherever it is used: if it
# holds only parameters, and if it holds variables.
_LONGEST_CONSTANT, _LONGEST_LOCAL = 30, 300

# How far a variable is above a limit, and whether that limit is a floor.
Limit = tuple[sympy.Expr, bool]


class ModelBlock:
    """The model block in the form of a `Structure`, which the constructor builds.

    The terms of an equation that have a lead become one expectation. Leads beyond one period,
    `expectation()` and very long locals get auxiliary variables, and each lag becomes a state.

    Args:
        declared: The file's names and equations.
        shock_means: The exogenous variables' levels. A shock's symbol is its gap from that level.
        external: The MATLAB functions that equations may call.
        start_values: Gives the values by which the sign of a logarithm's argument is judged.
        is_deterministic: Whether the model is for a deterministic simulation. As in Dynare, an
            auxiliary variable then stands for the lead of one variable, and not of a whole term.
        keeps_bounds: Whether mcp tags hold.

    Attributes:
        conditions, expectations, transitions, static_conditions, constraints: As in `Structure`.
        policies: The declared variables, and then the auxiliary ones.
        relaxed_conditions: `conditions` with the tagged constraints taken as slack.
        steady_formulas: The steady state of the auxiliary variables and of the states.
        with_trends: In a model with trends, each equation at two levels of them.
    """

    def __init__(
        self,
        declared: Declarations,
        shock_means: Mapping[str, float],
        external: ExternalFunctions,
        start_values: Callable[[], Mapping[str, float]],
        is_deterministic: bool,
        keeps_bounds: bool,
    ):
        self._is_deterministic, self._keeps_bounds = is_deterministic, keeps_bounds
        self._declared, self._shock_means = declared, shock_means
        self._external, self._start_values = external, start_values
        self._one_period_ahead: dict[sympy.Expr, sympy.Expr] = {}
        self._timed: dict[sympy.Symbol, tuple[str, int]] = {}  # each symbol's name and shift
        self._steady = {symbols.steady(name): name for name in declared.variables}
        self._locals: dict[str, sympy.Expr] = {}
        self._pending: list[Equation] = []  # equations that are not yet conditions
        self._limits: dict[int, list[Limit]] = {}  # by the equation's row in `conditions`
        self._dynamic_rows: set[int] = set()  # the rows of the equations tagged [dynamic]
        self._current = Equation("", sympy.Integer(0), 0, "")  # the source of what is being built
        self._added = 0  # auxiliary variables and states
        self.policies = list(declared.variables)
        self.conditions: list[Equation] = []
        self.expectations: list[Equation] = []
        self.relaxed_conditions: list[Equation] = []
        self.static_conditions: list[Equation] = []
        self.steady_formulas: list[Equation] = []
        self.with_trends: list[tuple[Equation, Equation]] = []
        self._deflating: list[str] = []
        self._regimes = Regimes(declared.constraints, declared.parameters)
        for piece, tree in declared.equations:
            self._read(piece, tree)
        versions = self._regimes.versions(self._as_condition)
        self._check_counts()
        for name in declared.in_logs:
            self._add_logarithm(name)
        while self._pending:
            self._add_condition(self._as_condition(self._pending.pop(0)))
        self.constraints = tuple(
            self._regimes.constraints(versions, self.conditions, self._regime_formula)
        )
        self.transitions = self._transitions()

    def _add_logarithm(self, name: str) -> None:
        """Add LOG_name, which stands for a var(log) in the equations, as in Dynare."""
        logarithm, line = f"LOG_{name}", self._declared.declared_on[name]
        if logarithm in self._declared.declared_on:
            raise error_at(line, f"var(log) {name} needs the name {logarithm}, which is in use.")
        level = self._symbol(name, 0)
        self.policies.append(logarithm)
        self.steady_formulas.insert(0, Equation(logarithm, sympy.log(level), 0, ""))
        link = self._symbol(logarithm, 0) - sympy.log(level)
        self._pending.append(Equation("", link, line, f"{logarithm} = log({name})"))

    def _read(self, piece: Piece, tree: Tree) -> None:
        """Read one local or equation, and queue it unless it is static or a binding version."""
        parts: list[Any] = tree.children
        self._current = Equation("", sympy.Integer(0), piece.line, piece.flat)
        if tree.data == "local":
            if parts[0] in self._locals or parts[0] in self._declared.declared_on:
                raise piece.error(f"the name '{parts[0]}' is already in use.")
            self._locals[str(parts[0])] = self._abbreviated(self._expression(parts[1]))
            return
        tags = tags_of(tree)
        sides = [part for part in parts if part.data not in ("tags", "complementarity")]
        text = piece.flat.rpartition("]")[2].strip()
        text = f"{tags['name']}: {text}" if "name" in tags else text
        self._current = Equation("", sympy.Integer(0), sides[0].meta.line, text)
        left, right = [*map(self._expression, sides), 0][:2]
        gap = with_real_logarithms(left - right, self._starts_negative)
        if (bounds := bounds_of(piece, tree, self._declared.variables)) and self._keeps_bounds:
            self._limits[len(self._pending)] = [self._limit(piece, *bound) for bound in bounds]
        equation = self._like_current("", self._detrended(gap))
        if self._regimes.register(piece, tags, equation, len(self._pending)):
            return
        if "static" in tags:
            static = self._static(equation.expression, symbols.current)
            self.static_conditions.append(self._like_current("", static))
            return
        if "dynamic" in tags:
            self._dynamic_rows.add(len(self._pending))
        self._pending.append(equation)
        if self._declared.trends:
            elsewhere = self._like_current("", self._detrended(gap, moved=True))
            self.with_trends.append((equation, elsewhere))

    def _expression(self, tree: Tree) -> sympy.Expr:
        return expression(tree, self._name, self._call, lambda value: self._abbreviated(value, 0))

    def _regime_formula(self, tree: Tree) -> sympy.Expr:
        """Build one side of a bind or relax condition.

        Dynare tests these on the simulated paths, so a predetermined variable is dated as in the
        results, and a variable with a deflator is detrended.
        """
        declared = self._declared

        def resolve(name: Token) -> sympy.Expr:
            is_level = name in declared.variables and name not in declared.in_logs
            return self._symbol(str(name), 0) if is_level else self._name(name)

        value = expression(tree, resolve, self._call, lambda part: self._abbreviated(part, 0))
        if self._pending:
            raise error_at(
                tree.meta.line, "a bind or relax condition is too involved. Add a variable for it."
            )
        return value

    def _starts_negative(self, value: sympy.Expr) -> bool:
        static, known = self._static(value, symbols.current), self._start_values()
        given = (symbol for symbol in static.free_symbols if symbol.name in known)
        try:
            return bool(static.xreplace({s: sympy.Float(known[s.name]) for s in given}).is_negative)
        except (TypeError, ValueError):  # such as the larger of two complex numbers
            return False

    def _abbreviated(self, value: sympy.Expr, longest: int = _LONGEST_LOCAL) -> sympy.Expr:
        """Give a long formula a symbol, or locals that build on each other would explode."""
        size = sum(1 for _ in sympy.preorder_traversal(value))
        if not any(
            symbol in self._timed or symbol in self._steady for symbol in value.free_symbols
        ):
            return Shared(value) if size > _LONGEST_CONSTANT else value
        if size <= longest or self._declared.trends:
            return value
        # An auxiliary variable, dated when all of the local is known: no expectation is taken.
        return self._expected(value, 0 if self._is_deterministic else max(self._lead(value), 0))

    def _detrended(self, value: sympy.Expr, moved: bool = False) -> sympy.Expr:
        """Write the trends' leads and lags in terms of their growth factors.

        Today's trends are 1, or 0 in logs. With `moved`, each is at some other level.
        """
        declared, levels = self._declared, {}
        for symbol in self._variables_in(value) if declared.trends else ():
            name, shift = self._timed[symbol]
            if name in declared.trends:
                piece, in_logs = declared.trends[name]
                growth = self._formula_of(name, piece)
                level = trends.relative_level(growth, in_logs, shift, self._shifted)
                if any(self._timed[s][0] in declared.trends for s in self._variables_in(growth)):
                    raise piece.error(f"the growth factor of '{name}' must have no trend itself.")
                today = 0.1 * (1 + list(declared.trends).index(name)) if moved else 0
                levels[symbol] = level + today if in_logs else level * (1 + today)
        return value.xreplace(levels) if levels else value

    def _formula_of(self, name: str, piece: Piece) -> sympy.Expr:
        """Build the deflator of a variable, or the growth factor of a trend."""
        if name in self._deflating:
            raise piece.error(f"the trend of '{name}' is defined in terms of itself.")
        self._deflating.append(name)
        value = expression(piece.tree(), self._name, self._call)
        self._deflating.pop()
        return value

    def _limit(self, piece: Piece, name: str, bound: Tree, is_floor: bool) -> Limit:
        if self._variables_in(level := self._expression(bound)):
            raise piece.error(f"the limit of '{name}' can hold only numbers and parameters.")
        return self._symbol(name, 0) - level, is_floor

    def _like_current(self, name: str, value: sympy.Expr) -> Equation:
        return Equation(name, value, self._current.line, self._current.text)

    def _check_counts(self) -> None:
        declared = self._declared
        used = {self._timed[s][0] for e in self._pending for s in self._variables_in(e.expression)}
        unused = [
            f"{name} (line {declared.declared_on[name]})"
            for name in declared.variables
            if used.isdisjoint([name, f"LOG_{name}"])
        ]
        missing = len(self.policies) - len(self._pending)
        if missing or unused:
            count = len(declared.variables)
            opening = f"Too {'few' if missing > 0 else 'many'} equations: the" if missing else "The"
            raise ModelError(
                f"{opening} model block (line {declared.equations[0][0].line}) has "
                f"{count - missing} equations for {count} variables."
                + (f" No equation holds {listed(unused)}." if unused else "")
            )

    def _symbol(self, name: str, shift: int) -> sympy.Symbol:
        limits.SHIFT.check(abs(shift), self._current.line)
        symbol = symbols.current(f"{name}({shift:+d})" if shift else name)
        self._timed[symbol] = (name, shift)
        return symbol

    def _variables_in(self, value: sympy.Expr) -> set[sympy.Symbol]:
        return {symbol for symbol in value.free_symbols if symbol in self._timed}

    def _shifted(self, value: sympy.Expr, by: int) -> sympy.Expr:
        timed = {symbol: self._timed[symbol] for symbol in self._variables_in(value)}
        return value.xreplace(
            {old: self._symbol(name, shift + by) for old, (name, shift) in timed.items()}
        )

    def _lead(self, value: sympy.Expr) -> int:
        return max((self._timed[symbol][1] for symbol in self._variables_in(value)), default=0)

    def _static(self, value: sympy.Expr, symbol_of: Any) -> sympy.Expr:
        """Replace the variables at all dates by `symbol_of` their names, and shocks by zero."""
        names = {symbol: self._timed[symbol][0] for symbol in self._variables_in(value)}
        names |= {s: self._steady[s] for s in value.free_symbols if s in self._steady}
        shocks = self._declared.shocks
        return value.xreplace(
            {s: sympy.Integer(0) if n in shocks else symbol_of(n) for s, n in names.items()}
        )

    def _name(self, name: Token) -> sympy.Expr:
        """What a name without a lead or lag stands for in an equation."""
        declared = self._declared
        if name in self._locals:
            return self._locals[name]
        if name in declared.parameters:
            return symbols.current(str(name))
        if name in declared.deterministic:
            return sympy.Float(self._shock_means.get(name, 0.0))
        if name in declared.removed:
            raise error_at(name.line, f"'{name}' was removed by model_remove or var_remove.")
        if name not in declared.declared_on:
            hint = suggestion(name, [*declared.declared_on, *self._locals])
            raise error_at(name.line, f"'{name}' is not declared.{hint}")
        # A predetermined variable is written a period later than it is chosen.
        shift = -(name in declared.predetermined)
        value = self._symbol(str(name), shift) + self._shock_means.get(name, 0)
        if name in declared.in_logs:
            value = sympy.exp(self._symbol(f"LOG_{name}", shift))
        if name in declared.deflators:
            piece, in_logs = declared.deflators[name]
            deflator = self._shifted(self._formula_of(name, piece), shift)
            return value + deflator if in_logs else value * deflator
        return value

    def _call(self, name: Token, arguments: list, build: Build) -> sympy.Expr | None:
        """Build a lead or lag, one of Dynare's operators, or an external function's call.

        It returns None for any other name, which is then taken for a built-in function.
        """
        if arguments[0].data == "distributed_lag" and arguments[0].children[0] is name:
            value = build(arguments[0].children[1])
            weights = lag_weights(arguments[0]).items()
            return sympy.Add(
                *(symbols.current(w) * self._shifted(value, -lag) for w, lag in weights)
            )
        values = {"expectation": 2, "steady_state": 1, "diff": 1}
        known = name in self._locals or name in self._declared.declared_on
        if not known and name in self._external and name.lower() not in BUILT_IN:
            return self._external.call(name, list(map(build, arguments)))
        if not known and name.lower() not in values:
            return None
        if len(arguments) != (1 if known else values[name.lower()]):
            raise error_at(name.line, f"'{name}' has the wrong number of arguments.")
        last = build(arguments[-1])
        if known:
            return self._shifted(self._name(name), _periods(name, last))
        if name.lower() == "steady_state":
            return self._static(self._detrended(last), symbols.steady)
        if name.lower() == "diff":
            return last - self._shifted(last, -1)
        return self._expected(self._detrended(last), _periods(name, build(arguments[0])))

    def _expected(self, value: sympy.Expr, shift: int) -> sympy.Expr:
        """The expectation of `value` as of period t + shift, through an auxiliary variable."""
        name = f"expectation {len(self.policies) - len(self._declared.variables) + 1}"
        self.steady_formulas.append(Equation(name, self._static(value, symbols.current), 0, ""))
        self.policies.append(name)
        self._steady[symbols.steady(name)] = name
        self._count_added(1)
        self._pending.append(
            self._like_current("", self._symbol(name, 0) - self._shifted(value, -shift))
        )
        return self._symbol(name, shift)

    def _count_added(self, count: int) -> None:
        self._added += count
        limits.AUXILIARIES.check(self._added)

    def _with_one_lead(self, value: sympy.Expr) -> sympy.Expr:
        """Replace leads beyond one period by the leads of auxiliary variables.

        This uses the law of iterated expectations, so only the factors that are known by next
        period can stay outside an auxiliary variable.
        """
        if self._lead(value) < 2:
            return value
        if self._is_deterministic and not value.is_Symbol:
            leads = sorted(self._variables_in(value), key=str)
            return value.xreplace({lead: self._with_one_lead(lead) for lead in leads})
        if value.is_Add:
            return sympy.Add(*map(self._with_one_lead, value.args))
        factors = sympy.Mul.make_args(value)
        later = sympy.Mul(*(factor for factor in factors if self._lead(factor) > 1))
        known = sympy.Mul(*(factor for factor in factors if self._lead(factor) < 2))
        # x(+3) leads to x(+2), so that a sum over many leads needs each auxiliary variable once.
        if later not in self._one_period_ahead:
            self._one_period_ahead[later] = self._expected(later, 1)
        return known * self._one_period_ahead[later]

    def _as_condition(self, equation: Equation) -> sympy.Expr:
        """The equation with one symbol for the expectation of its terms that have a lead."""
        self._current = equation
        terms = sympy.Add.make_args(self._with_one_lead(equation.expression))
        ahead = sympy.Add(*(term for term in terms if self._lead(term) > 0))
        condition = sympy.Add(*(term for term in terms if self._lead(term) < 1))
        if ahead != 0:
            name = f"forward terms {len(self.expectations) + 1}"
            self.expectations.append(self._like_current(name, ahead))
            condition += symbols.current(name)
        return condition

    def _add_condition(self, condition: sympy.Expr) -> None:
        row, bounded = len(self.conditions), condition
        # At a floor the left side may exceed the right, and at a ceiling fall short of it.
        for gap, is_floor in self._limits.get(row, []):
            bounded = (sympy.Min if is_floor else sympy.Max)(gap, bounded)
        self.conditions.append(self._like_current("", bounded))
        # The [static] partner of a [dynamic] equation may put the steady state at its bound.
        relaxed = bounded if row in self._dynamic_rows else condition
        self.relaxed_conditions.append(self._like_current("", relaxed))

    def _transitions(self) -> list[Equation]:
        """The law of motion of each lag that is used, and of each of today's shocks."""
        shocks, transitions = self._declared.shocks, []
        parts = [equation.expression for equation in self.conditions + self.expectations]
        parts += [version.bound for each in self.constraints for version in each.versions]
        used = {self._timed[symbol] for part in parts for symbol in self._variables_in(part)}
        for name in self.policies + shocks:
            deepest = min((shift for other, shift in used if other == name), default=0)
            self._count_added(max(-deepest - 1, 0))
            for shift in range(-1, deepest - 1, -1):
                state = self._symbol(name, shift).name
                transitions.append(Equation(state, self._symbol(name, shift + 1), 0, ""))
        transitions += [Equation(name, symbols.innovation(name), 0, "") for name in shocks]
        for state in transitions:
            static = self._static(
                self._symbol(*self._timed.get(symbols.current(state.name), (state.name, 0))),
                symbols.current,
            )
            self.steady_formulas.append(Equation(state.name, static, 0, ""))
        return transitions


def _periods(name: Token, value: sympy.Expr) -> int:
    if value.is_Number:
        limits.SHIFT.check(abs(value), name.line)
    if not value.is_Integer:
        raise error_at(
            name.line, f"the lead or lag of '{name}' must be a whole number. Is a '*' missing?"
        )
    return int(value)
