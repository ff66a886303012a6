"""The equations: 0 = f(s, x, z), z = E h(s, x, e', s', x'), s' = g(s, x, e'), y = m(s, x, z)."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy

from jaxdsge.errors import ModelError, warn
from jaxdsge.model import symbols
from jaxdsge.model.lowering import KinkedExternal, Shared
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.numerics.probability.gauss_rules import most_nodes
from jaxdsge.numerics.probability.quadrature import Rule, sparse_rule

KINKS = (sympy.Max, sympy.Min, sympy.Abs, sympy.sign, sympy.Heaviside, KinkedExternal)


@dataclass(frozen=True)
class Equation:
    """An expression, the variable that it gives (if any), and where the user wrote it."""

    name: str
    expression: sympy.Expr
    line: int
    text: str

    def __str__(self) -> str:
        text = self.text if len(self.text) <= 70 else f"{self.text[:67]}..."
        return f"line {self.line} ({text})"


@dataclass(frozen=True)
class Version:
    """One condition as it reads in a regime in which some constraint binds."""

    row: int  # in `Structure.conditions`
    regime: tuple[tuple[str, bool], ...]  # the constraints that select it, and whether each binds
    relaxed: sympy.Expr  # the condition when none binds
    bound: sympy.Expr  # the condition in this regime


@dataclass(frozen=True)
class Constraint:
    """A constraint with a name and with conditions of its own, as in Dynare's occbin_constraints.

    If `is_kink`, its rows of `Structure.conditions` are min(bound, relaxed), like those of an mcp
    tag. If not, they are the relaxed versions, and only this record has the others.

    It starts to bind where `bind` is positive, and stops where `relax` is. If `relax` is None, it
    binds wherever the bound version is the smaller side of its min.
    """

    name: str
    line: int
    bind: sympy.Expr
    relax: sympy.Expr | None
    versions: tuple[Version, ...]
    is_kink: bool = False


@dataclass(frozen=True)
class SteadyFunction:
    """A user's function from parameters to steady-state values, and perhaps to other parameters."""

    function: Callable[[dict[str, Any]], Mapping[str, Any]]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    traceable: bool
    # The outputs that come from bisection or rounding, and so have no derivatives of their own.
    stepwise: tuple[str, ...] = ()


@dataclass(frozen=True)
class Structure:
    """The equations alone. Equal structures share compiled code, whatever the parameter values."""

    conditions: tuple[Equation, ...]  # f
    expectations: tuple[Equation, ...]  # h
    transitions: tuple[Equation, ...]  # g
    measurements: tuple[Equation, ...]  # m, without its errors
    euler_errors: tuple[Equation, ...]
    definitions: tuple[Equation, ...]  # reported variables that are functions of s, x and z
    # Assignments, made in order, to variables, parameters and helpers. The variables that
    # neither they nor `steady_function` give are found numerically.
    analytic_steady_state: tuple[Equation, ...]
    policies: tuple[str, ...]
    shocks: tuple[str, ...]
    measurement_errors: tuple[str, ...]
    error_loadings: tuple[tuple[sympy.Expr, ...], ...]  # observables x measurement errors
    parameters: tuple[str, ...]  # the order of the parameter vector
    positive: frozenset[sympy.Expr]  # terms that the equations need to be positive
    # The user's variables, if the states are lagged variables and today's shocks, as for a Dynare
    # file. They are the first policies, and the rest are auxiliary. Otherwise this is None.
    declared: tuple[str, ...] | None = None
    static_conditions: tuple[Equation, ...] = ()  # further conditions on the steady state
    steady_function: SteadyFunction | None = None
    # The residual up to which a steady state that the file gives is accepted, with a warning.
    steady_tolerance: float = 0.0
    # By name, the shocks and measurement errors that are not normal.
    distributions: tuple[tuple[str, Distribution], ...] = ()
    logged: frozenset[str] = frozenset()  # the declared variables that are reported in logarithms
    # Those of occbin_constraints. Any other constraint is only a max or a min in its equation.
    constraints: tuple[Constraint, ...] = ()

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.conditions, self.transitions, self.measurements, self.parameters))

    def __hash__(self) -> int:
        return self._hash

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.transitions)

    @property
    def observables(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.measurements)

    @property
    def states_are_lags(self) -> bool:
        return self.declared is not None

    def shock_symbol(self, name: str) -> sympy.Symbol:
        """The symbol of next period's shock. If today's is a state, that has the plain name."""
        return (symbols.innovation if self.states_are_lags else symbols.current)(name)

    @property
    def has_named_observables(self) -> bool:
        """Whether the observables have names apart from the variables, as in a JBendge file.

        Only then can a simulation report them with their measurement errors added.
        """
        return self.declared is None

    @property
    def variables(self) -> tuple[str, ...]:
        """Everything that a solution reports, in the order of `Equations.variables`."""
        derived = self.expectations + self.definitions + self.measurements
        return self.declared or self.states + self.policies + tuple(e.name for e in derived)

    @functools.cached_property
    def analytic(self) -> frozenset[str]:
        """The names that the steady state's formulas or function set."""
        returned = self.steady_function.outputs if self.steady_function else ()
        return frozenset(returned).union(equation.name for equation in self.analytic_steady_state)

    @functools.cached_property
    def kinked(self) -> tuple[Equation, ...]:
        """The equations that are not differentiable everywhere."""
        constants = set(map(symbols.current, self.parameters))
        constants.update(map(symbols.steady, self.states + self.policies))
        equations = self.conditions + self.expectations + self.transitions + self.definitions
        return tuple(
            equation
            for equation in equations + self.measurements
            if any(
                kink.free_symbols - constants - kink.atoms(Shared)
                for kink in equation.expression.atoms(*KINKS)
            )
        )

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether every equation is written as affine in the variables and shocks."""
        constants = set(map(symbols.current, self.parameters))
        constants.update(map(symbols.steady, self.states + self.policies))

        @functools.cache
        def degree(node: sympy.Expr) -> int:
            """Anything above 1 stands for "not affine"."""
            if node.is_Symbol:
                return int(node not in constants and not isinstance(node, Shared))
            degrees = list(map(degree, node.args))
            if node.is_Add:
                return max(degrees)
            return sum(degrees) if node.is_Mul else 2 * any(degrees)

        equations = self.conditions + self.expectations + self.transitions + self.measurements
        is_affine = all(degree(each.expression) <= 1 for each in equations)
        return is_affine and not (self.logged or self.constraints)

    def in_reference_regime(self) -> "Structure":
        """These equations as they read while none of `constraints` binds."""
        conditions = list(self.conditions)
        for version in (v for constraint in self.constraints for v in constraint.versions):
            conditions[version.row] = replace(conditions[version.row], expression=version.relaxed)
        return replace(self, conditions=tuple(conditions), constraints=())

    def require_kinks(self, method: str) -> None:
        """Raise unless `conditions` hold in every regime, for a `method` that solves only those."""
        for constraint in self.constraints:
            if not constraint.is_kink:
                raise ModelError(
                    f"{method} needs the constraint '{constraint.name}' (line {constraint.line}) "
                    "as one equation for both regimes, and its bind and relax conditions do not "
                    "show that the regimes meet. Write it with max, min or an mcp tag, or use "
                    "jd.PiecewiseLinear()."
                )

    def distributions_of(self, names: tuple[str, ...]) -> tuple[Distribution, ...]:
        given = dict(self.distributions)
        return tuple(given.get(name, Normal()) for name in names)

    def shock_rule(self, level: int) -> Rule:
        """Quadrature over the standardised shocks, exact to total degree 2 * level - 1."""
        distributions = self.distributions_of(self.shocks)
        for name, distribution in zip(self.shocks, distributions, strict=True):
            if (count := most_nodes(distribution, level)) < level:
                kind = "fixed moment" if distribution.parameter else "moment"
                warn(
                    f"{name} is {distribution}, which has no {kind} of order {2 * count}. So its "
                    f"quadrature stays at level {count}, not {level}: the {count} nodes match the "
                    "lower moments, and leave out the tails beyond them."
                )
        return sparse_rule(distributions, level)

    def missing_moment(self, order: int) -> str | None:
        """A clause that names a shock without a moment of this order, if there is one."""
        for name, distribution in self.distributions:
            if name in self.shocks and not distribution.has_moment(order):
                lacks = f"{name} is {distribution}, which has no moment of order {order}"
                if df := distribution.parameter:
                    lacks += f" unless {df} is kept above {order} (by its prior, or by `above`)"
                return lacks
        return None

    def must_be_positive(self, variable: str) -> bool:
        """Whether the equations take a logarithm or a fractional power of the variable itself."""
        same = [variable]
        if self.states_are_lags:
            stem = variable.partition("(")[0]
            same = [stem, f"{stem}(-1)", variable]
        return any(
            at(name) in self.positive for name in same for at in (symbols.current, symbols.lead)
        )
