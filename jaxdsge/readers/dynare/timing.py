"""The model block: from equations with any leads and lags to conditions, expectations and states.

The states are the lagged variables and today's shocks; the policies are today's variables.
"""

import re
from collections.abc import Mapping
from typing import Any

import sympy
from lark import Token

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.structure import Equation
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.expressions import Build, expression
from jaxdsge.readers.dynare.script import Script
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.syntax import error_at

_REFUSED_TAGS = {"bind", "relax"}

# How far a variable is above a limit, and whether that limit is a floor.
Limit = tuple[sympy.Expr, bool]


class ModelBlock:
    def __init__(self, script: Script, shock_means: Mapping[str, float]):
        self._script, self._shock_means = script, shock_means
        self._timed: dict[sympy.Symbol, tuple[str, int]] = {}
        self._steady = {symbols.steady(name): name for name in script.variables}
        self._locals: dict[str, sympy.Expr] = {}
        self._pending: list[Equation] = []
        self._limits: dict[int, list[Limit]] = {}  # by the equation's place in the block
        self._current = Equation("", sympy.Integer(0), 0, "")
        self._added = 0
        self.policies = list(script.variables)
        self.conditions: list[Equation] = []
        self.expectations: list[Equation] = []
        self.static_conditions: list[Equation] = []
        self.steady_formulas: list[Equation] = []  # of the auxiliary variables and the states
        for piece in script.equations:
            self._read(piece)
        self._check_counts()
        while self._pending:
            self._current = self._pending.pop(0)
            self._add_condition(self._with_one_lead(self._current.expression))
        self.transitions = self._transitions()

    def _read(self, piece: Piece) -> None:
        tree = piece.tree("equation")
        parts: list[Any] = tree.children
        self._current = Equation("", sympy.Integer(0), piece.line, piece.flat)
        if tree.data == "local":
            if parts[0] in self._locals or parts[0] in self._script.declared_on:
                raise piece.error(f"the name '{parts[0]}' is already in use.")
            self._locals[str(parts[0])] = expression(parts[1], self._name, self._call)
            return
        tags = {
            str(t.children[0]).lower(): str(t.children[-1])[1:-1] for t in tree.find_data("tag")
        }
        if tags.keys() & _REFUSED_TAGS:
            raise piece.error(
                f"the equation tag {min(tags.keys() & _REFUSED_TAGS)} is not supported."
            )
        sides = [part for part in parts if part.data != "tags"]
        text = piece.flat.rpartition("]")[2].strip()
        text = f"{tags['name']}: {text}" if "name" in tags else text
        self._current = Equation("", sympy.Integer(0), sides[0].meta.line, text)
        left, right = [*(expression(side, self._name, self._call) for side in sides), 0][:2]
        bounds = [t for t in tree.find_data("tag") if str(t.children[0]).lower() == "mcp"]
        if len(bounds) > 1 or (bounds and "static" in tags):
            raise piece.error("an equation can have one mcp tag, and a static equation none.")
        if bounds:
            self._limits[len(self._pending)] = self._complementarity(piece, tags["mcp"])
        if "static" in tags:
            self.static_conditions.append(
                self._like_current("", self._at_rest(left - right, symbols.current))
            )
        else:
            self._pending.append(self._like_current("", left - right))

    def _complementarity(self, piece: Piece, text: str) -> list[Limit]:
        """Read an mcp tag: 'x > a', 'x < b' or 'a < x < b'."""
        parts = [part.strip() for part in re.split(r"([<>])=?", text)]
        sides, signs = parts[::2], set(parts[1::2])
        place = len(sides) - 2
        if len(sides) not in (2, 3) or len(signs) != 1 or not all(sides):
            raise piece.error(f"an mcp tag must look like 'r > 0' or 'a < x < b', not '{text}'.")
        if sides[place] not in self._script.variables:
            hint = suggestion(sides[place], self._script.variables)
            raise piece.error(f"the mcp tag limits '{sides[place]}', which is no variable.{hint}")
        variable, gaps = self._symbol(sides[place], 0), []
        for i, side in enumerate(sides):
            if i == place:
                continue
            limit = expression(piece.part(side).tree(), self._name, self._call)
            if self._variables_in(limit):
                raise piece.error(f"the limit '{side}' can hold only numbers and parameters.")
            gaps.append((variable - limit, (i > place) == (">" in signs)))
        return gaps

    def _like_current(self, name: str, value: sympy.Expr) -> Equation:
        return Equation(name, value, self._current.line, self._current.text)

    def _check_counts(self) -> None:
        script = self._script
        used = {self._timed[s][0] for e in self._pending for s in self._variables_in(e.expression)}
        unused = [
            f"{name} (line {script.declared_on[name]})"
            for name in script.variables
            if name not in used
        ]
        missing = len(self.policies) - len(self._pending)
        if missing or unused:
            count = len(script.variables)
            verdict = f"Too {'few' if missing > 0 else 'many'} equations: the" if missing else "The"
            raise ModelError(
                f"{verdict} model block (line {script.equations[0].line}) has {count - missing} "
                f"equations for {count} variables."
                + (f" No equation holds {', '.join(unused)}." if unused else "")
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

    def _at_rest(self, value: sympy.Expr, symbol_of: Any) -> sympy.Expr:
        names = {symbol: self._timed[symbol][0] for symbol in self._variables_in(value)}
        names |= {s: self._steady[s] for s in value.free_symbols if s in self._steady}
        shocks = self._script.shocks
        return value.xreplace(
            {s: sympy.Integer(0) if n in shocks else symbol_of(n) for s, n in names.items()}
        )

    def _name(self, name: Token) -> sympy.Expr:
        script = self._script
        if name in self._locals:
            return self._locals[name]
        if name in script.parameters:
            return symbols.current(str(name))
        if name not in script.declared_on:
            hint = suggestion(name, [*script.declared_on, *self._locals])
            raise error_at(name.line, f"'{name}' is not declared.{hint}")
        # A predetermined variable is written a period later than it is chosen.
        return self._symbol(str(name), -(name in script.predetermined)) + self._shock_means.get(
            name, 0
        )

    def _call(self, name: Token, arguments: list, build: Build) -> sympy.Expr | None:
        values = {"expectation": 2, "steady_state": 1, "diff": 1}
        known = name in self._locals or name in self._script.declared_on
        if not known and name.lower() not in values:
            return None
        if len(arguments) != (1 if known else values[name.lower()]):
            raise error_at(name.line, f"'{name}' has the wrong number of arguments.")
        last = build(arguments[-1])
        if known:
            return self._shifted(self._name(name), _periods(name, last))
        if name.lower() == "steady_state":
            return self._at_rest(last, symbols.steady)
        if name.lower() == "diff":
            return last - self._shifted(last, -1)
        return self._expected(last, _periods(name, build(arguments[0])))

    def _expected(self, value: sympy.Expr, shift: int) -> sympy.Expr:
        """The expectation of `value` as of period t + shift, through an auxiliary variable."""
        name = f"expectation {len(self.policies) - len(self._script.variables) + 1}"
        self.steady_formulas.append(Equation(name, self._at_rest(value, symbols.current), 0, ""))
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
        """Iterated expectations. Only what is known by next period can be taken out of a term."""
        if self._lead(value) < 2:
            return value
        if value.is_Add:
            return sympy.Add(*map(self._with_one_lead, value.args))
        factors = sympy.Mul.make_args(value)
        later = sympy.Mul(*(factor for factor in factors if self._lead(factor) > 1))
        known = sympy.Mul(*(factor for factor in factors if self._lead(factor) < 2))
        return known * self._expected(later, 1)

    def _add_condition(self, value: sympy.Expr) -> None:
        terms = sympy.Add.make_args(value)
        ahead = sympy.Add(*(term for term in terms if self._lead(term) > 0))
        condition = sympy.Add(*(term for term in terms if self._lead(term) < 1))
        if ahead != 0:
            name = f"forward terms {len(self.expectations) + 1}"
            self.expectations.append(self._like_current(name, ahead))
            condition += symbols.current(name)
        # At a floor the left side may exceed the right, and at a ceiling fall short of it.
        for gap, is_floor in self._limits.get(len(self.conditions), []):
            condition = (sympy.Min if is_floor else sympy.Max)(gap, condition)
        self.conditions.append(self._like_current("", condition))

    def _transitions(self) -> list[Equation]:
        shocks, transitions = self._script.shocks, []
        equations = self.conditions + self.expectations
        used = {self._timed[s] for e in equations for s in self._variables_in(e.expression)}
        for name in self.policies + shocks:
            deepest = min((shift for own, shift in used if own == name), default=0)
            self._count_added(max(-deepest - 1, 0))
            for shift in range(-1, deepest - 1, -1):
                state = self._symbol(name, shift).name
                transitions.append(Equation(state, self._symbol(name, shift + 1), 0, ""))
        transitions += [Equation(name, symbols.innovation(name), 0, "") for name in shocks]
        for state in transitions:
            at_rest = self._at_rest(
                self._symbol(*self._timed.get(symbols.current(state.name), (state.name, 0))),
                symbols.current,
            )
            self.steady_formulas.append(Equation(state.name, at_rest, 0, ""))
        return transitions


def _periods(name: Token, value: sympy.Expr) -> int:
    if value.is_Number:
        limits.SHIFT.check(abs(value), name.line)
    if not value.is_Integer:
        raise error_at(
            name.line, f"the lead or lag of '{name}' must be a whole number. Is a '*' missing?"
        )
    return int(value)
