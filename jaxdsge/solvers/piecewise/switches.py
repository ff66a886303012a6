"""A model's constraints in one form, however they were written.

The steady state's regime is the reference. Every other regime is that one with shifts added to
some equations. A shift is zero while it is switched off, and otherwise equals its gap: the
difference that the other regime makes there. So max(a, b), with a the larger at the steady state,
is a plus a shift, whose gap is b - a.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy

from jaxdsge.errors import ModelError
from jaxdsge.model import symbols
from jaxdsge.model.lowered import lowered
from jaxdsge.model.structure import KINKS, Constraint, Structure


class Test(NamedTuple):
    """A constraint starts to bind where `bind` is positive, and ends where `relax` is."""

    name: str
    bind: sympy.Expr
    relax: sympy.Expr


class Switches:
    """The shifts of a model, and the tests that switch them on and off.

    Attributes:
        shifts, gaps: A symbol and its formula for each switch.
        needs: Switches x constraints. A switch is on if those with 1 bind, and none with -1.
        tests: A `Test` for each constraint. The named ones come first.
        tested: For each formula that the `tests` read, the symbol that stands for its
            linearisation in them.
        conditions, variables, measurements: The model's formulas, with the shifts in them and
            their expectations written out.
        kinks: By its place among the constraints, each max or min as it was written.
    """

    def __init__(self, structure: Structure):
        self._structure = structure
        self.shifts: list[sympy.Symbol] = []
        self.gaps: list[sympy.Expr] = []
        self.tests: list[Test] = []
        self.tested: dict[sympy.Expr, sympy.Symbol] = {}
        self.kinks: dict[int, sympy.Expr] = {}
        self._needs: list[dict[int, bool]] = []
        self._shifted: dict[sympy.Expr, sympy.Expr] = {}
        self._expected = {symbols.current(e.name): e.expression for e in structure.expectations}
        self._line = 0
        for equation in structure.transitions + structure.measurements:
            self._line = equation.line
            if equation in structure.kinked:
                raise self._refusal("a kink in a law of motion or in a measurement equation")

        named = structure.constraints
        self.tests = [Test(each.name, sympy.S.Zero, sympy.S.Zero) for each in named]
        versions = list(dict.fromkeys(version for each in named for version in each.versions))
        relaxed = {version.row: version.relaxed for version in versions}
        self.conditions = []
        for row, condition in enumerate(structure.conditions):
            self._line = condition.line
            self.conditions.append(self.shifted(relaxed.get(row, condition.expression)))
        places, gap_of = {each.name: i for i, each in enumerate(named)}, {}
        for version in versions:
            self._line = structure.conditions[version.row].line
            gap_of[version] = self.shifted(version.bound) - self.shifted(version.relaxed)
            needs = {places[name]: binds for name, binds in version.regime}
            self.conditions[version.row] += self._switch(gap_of[version], needs)
        self.tests[: len(named)] = [self._test(c, gap_of[c.versions[0]]) for c in named]
        self.variables = list(map(self.shifted, self._reported()))
        self.measurements = [self.shifted(each.expression) for each in structure.measurements]
        self.needs = np.zeros((len(self.shifts), len(self.tests)), int)
        for signs, needs in zip(self.needs, self._needs, strict=True):
            signs[list(needs)] = np.where(list(needs.values()), 1, -1)

    def shifted(self, value: sympy.Expr) -> sympy.Expr:
        """The formula with its expectations written out, and a shift added to each kink."""
        value = value.xreplace(self._expected)
        if not value.has(*KINKS) or not self._varies(value):
            return value
        if value not in self._shifted:
            parts = list(map(self.shifted, value.args))
            if isinstance(value, KINKS):
                self._shifted[value] = self._with_shift(value, parts)
            else:
                self._shifted[value] = value.func(*parts, evaluate=False)
        return self._shifted[value]

    def _with_shift(self, kink: sympy.Expr, parts: list[sympy.Expr]) -> sympy.Expr:
        if not isinstance(kink, sympy.Max | sympy.Min) or len(parts) != 2:
            raise self._refusal("abs, sign, a comparison, or a max or min of more than two terms")
        # The slope of abs at the steady state tells which side is the reference there.
        slack = sympy.Abs(parts[0] - parts[1], evaluate=False)
        tested = self._symbol_for(slack)
        self.kinks[len(self.tests)] = kink
        self.tests.append(Test(f"line {self._line}", -tested, tested))
        gap = -slack if isinstance(kink, sympy.Max) else slack
        return kink.func(*parts, evaluate=False) + self._switch(gap, {len(self.tests) - 1: True})

    def _switch(self, gap: sympy.Expr, needs: dict[int, bool]) -> sympy.Symbol:
        """Add a switch that is on if the constraints are as in `needs`, and return its shift."""
        self.shifts.append(symbols.current(f"shift {len(self.shifts) + 1}"))
        self.gaps.append(gap)
        self._needs.append(needs)
        return self.shifts[-1]

    def _test(self, constraint: Constraint, gap: sympy.Expr) -> Test:
        if constraint.relax is None:
            return Test(constraint.name, -self._symbol_for(gap), self._symbol_for(gap))
        # As in Dynare, the conditions themselves are not linearised: only their variables are.
        both = sympy.Tuple(constraint.bind, constraint.relax)
        paths = {each: self._symbol_for(each) for each in sorted(self._varies(both), key=str)}
        return Test(constraint.name, *both.xreplace(paths))

    def _symbol_for(self, value: sympy.Expr) -> sympy.Symbol:
        return self.tested.setdefault(value, symbols.current(f"tested {len(self.tested) + 1}"))

    def _reported(self) -> list[sympy.Expr]:
        """The formulas of `Structure.variables`."""
        structure = self._structure
        formulas = {each.name: each.expression for each in structure.definitions}
        if structure.declared is None:
            formulas |= {each.name: each.expression for each in structure.measurements}
        formulas |= {name: sympy.log(symbols.current(name)) for name in structure.logged}
        return [formulas.get(name, symbols.current(name)) for name in structure.variables]

    def _varies(self, value: sympy.Basic) -> set[sympy.Symbol]:
        """The variables and shocks in a formula."""
        return value.free_symbols & self._variables

    @functools.cached_property
    def _variables(self) -> set[sympy.Symbol]:
        return {symbol for group in lowered(self._structure).arguments.values() for symbol in group}

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"line {self._line}: the piecewise-linear solution cannot follow {what}. Write the "
            "constraint in an equation of the model, with max, min, an mcp tag or "
            "occbin_constraints."
        )


switches = functools.lru_cache(maxsize=64)(Switches)
