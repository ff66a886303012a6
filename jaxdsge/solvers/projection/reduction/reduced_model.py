"""The smallest problem that a grid has to solve, found from the equations alone.

Variables that a formula gives are substituted out. In a Dynare file an exogenous process then
becomes one state in place of its lag and its shock, and a lag that no equation still reads goes,
unless it could explode.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import sympy

from jaxdsge.model import symbols
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.solvers.projection.reduction.isolation import explicit, isolated, limits
from jaxdsge.solvers.projection.reduction.separation import separated

# A longer formula stays an equation: nesting such ones makes their derivatives grow too fast.
_LONGEST_FORMULA = 60

Formulas = dict[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model, and its `core`: the smaller model that the grid solves.

    The core's parameters are the model's, followed by the model's steady state.
    """

    model: Structure
    core: Structure
    coordinates: tuple[sympy.Expr, ...]  # the core's states, from the model's
    policies: tuple[sympy.Expr, ...]  # the model's, from its states and the core's policies
    # For each of the core's definitions, the policy that it limits and whether it is a floor.
    limited: tuple[tuple[int, bool], ...] = ()
    off_grid: tuple[str, ...] = ()  # the model's policies that also read a state that is dropped

    @property
    def changes_nothing(self) -> bool:
        return self.core is self.model

    @functools.cached_property
    def is_constrained(self) -> bool:
        """Whether one of the core's conditions has a kink."""
        return not set(self.core.kinked).isdisjoint(self.core.conditions)

    @functools.cached_property
    def folded(self) -> tuple[str, ...]:
        """The core's states that are the model's policies."""
        return tuple(name for name in self.core.states if name not in self.model.states)


@functools.lru_cache(maxsize=64)
def reduced(model: Structure) -> Reduction:
    """The model's reduction. A JBendge model without a kink in its conditions is its own core."""
    if not (model.states_are_lags or _has_kinked_choices(model)):
        return Reduction(model, model, _current(model.states), _current(model.policies))
    source = separated(model) if _has_kinked_choices(model) else model
    conditions = list(source.conditions)
    exogenous = _take_exogenous(source, conditions) if model.states_are_lags else {}
    formulas = exogenous | _take_explicit(source, conditions, exogenous)
    # An expectation that only a reported variable needs is left to the model's own equations.
    needed = _symbols(conditions)
    expectations = [e for e in source.expectations if symbols.current(e.name) in needed]
    used = _symbols([*conditions, *expectations])

    # Make every exogenous variable a state. Then turn each back into a formula if that needs no
    # more states.
    timing = _Timing(source, formulas, frozenset(exogenous))
    if model.states_are_lags:
        used |= _stocks(source, timing)
    for variable in reversed(exogenous):
        without = _Timing(source, formulas, timing.folded - {variable})
        if len(without.states(used)) <= len(timing.states(used)):
            timing = without
    states = timing.states(used) if model.states_are_lags else model.states
    policies = tuple(name for name in model.policies if symbols.current(name) not in formulas)

    def resolved(equations: Iterable[Equation]) -> tuple[Equation, ...]:
        return tuple(replace(e, expression=timing.resolved(e.expression)) for e in equations)

    found = _limits(source, resolved(conditions), policies)
    unfolded = _Timing(source, formulas, frozenset())
    steady = tuple(symbols.steady(name).name for name in model.states + model.policies)
    core = replace(
        source,
        conditions=resolved(conditions),
        expectations=resolved(expectations),
        transitions=resolved(map(timing.transition, states)),
        measurements=(),
        euler_errors=(),
        definitions=tuple(Equation("", limit, 0, "") for _, limit, _ in found),
        analytic_steady_state=(),
        static_conditions=(),
        error_loadings=(),
        policies=policies,
        parameters=model.parameters + steady,
        positive=source.positive.union(
            *(map(each.resolved, source.positive) for each in (timing, unfolded)),
            positive_bases(formulas.values(), {}),
        ),
    )
    dropped = set(_current(model.states)).difference(_current(states))
    return Reduction(
        model,
        core,
        tuple(map(unfolded.resolved, _current(states))),
        tuple(map(unfolded.resolved, _current(model.policies))),
        tuple((policies.index(policy.name), floor) for policy, _, floor in found),
        tuple(p.name for p in formulas if timing.resolved(p).free_symbols & dropped),
    )


def _stocks(model: Structure, timing: "_Timing") -> set[sympy.Symbol]:
    """The lags that may grow by themselves, like a debt with its interest.

    That they must not explode restricts the other variables, even if no other equation reads them.
    A plain unit root, like a price level's, restricts nothing.
    """
    laws = {symbols.current(e.name): timing.resolved(e.expression) for e in model.transitions}
    reads = {lag: law.free_symbols & laws.keys() - {lag} for lag, law in laws.items()}

    def feeds_itself(lag: sympy.Symbol) -> bool:
        reached = set(reads[lag])
        while further := set().union(*map(reads.__getitem__, reached)) - reached:
            reached |= further
        if lag in reached or not laws[lag].has(lag):
            return lag in reached
        slope = laws[lag].diff(lag)
        elasticity = sympy.powsimp(slope * lag / laws[lag])
        return not any(each.is_Number and abs(each) <= 1 for each in (slope, elasticity))

    return set(filter(feeds_itself, laws))


def _has_kinked_choices(model: Structure) -> bool:
    return not set(model.kinked).isdisjoint(model.conditions)


def _current(names: Iterable[str]) -> tuple[sympy.Symbol, ...]:
    return tuple(map(symbols.current, names))


def _symbols(equations: Iterable[Equation]) -> set[sympy.Symbol]:
    return {symbol for equation in equations for symbol in equation.expression.free_symbols}


def _limits(
    model: Structure, conditions: Iterable[Equation], policies: tuple[str, ...]
) -> list[tuple[sympy.Symbol, sympy.Expr, bool]]:
    chosen = set(_current(policies))
    unknown = chosen.union(_current(e.name for e in model.expectations))
    return [limit for e in conditions for limit in limits(e.expression, chosen, unknown)]


def _take_exogenous(model: Structure, conditions: list[Equation]) -> Formulas:
    """Remove from `conditions`, and return, the laws of the exogenous variables."""
    unknown = set(_current([*model.policies, *(e.name for e in model.expectations)]))
    policies, laws = set(_current(model.policies)), {}
    formulas: Formulas = {}
    count = -1
    while count < len(formulas):
        count = len(formulas)
        for equation in conditions:
            held = equation.expression.free_symbols & unknown - formulas.keys()
            if len(held) == 1 and held <= policies:
                variable = held.pop()
                formula = isolated(equation.expression, variable, model.positive)
                if formula is not None:
                    formulas[variable], laws[variable] = formula, equation

    def sources(variable: sympy.Symbol) -> set[sympy.Symbol]:
        stems = (symbol.name.partition("(")[0] for symbol in formulas[variable].free_symbols)
        return policies.intersection(_current(stems))

    while driven := [variable for variable in formulas if sources(variable) - formulas.keys()]:
        for variable in driven:
            del formulas[variable]
    for variable in formulas:
        conditions.remove(laws[variable])
    return formulas


def _take_explicit(model: Structure, conditions: list[Equation], exogenous: Formulas) -> Formulas:
    """Remove from `conditions`, and return, the formulas that each give one policy outright."""
    expected = set(_current(e.name for e in model.expectations))
    ahead = _symbols(model.expectations)
    remaining = [policy for policy in _current(model.policies) if policy not in exogenous]
    limited = {policy for policy, _, _ in _limits(model, conditions, model.policies)}
    formulas: Formulas = {}

    def only_reported(policy: sympy.Symbol, equation: Equation) -> sympy.Expr | None:
        others = (e.expression for e in conditions if e is not equation)
        if not ahead.isdisjoint([policy, symbols.lead(policy.name)]):
            return None
        if any(policy in other.free_symbols for other in others):
            return None
        return isolated(equation.expression, policy, model.positive)

    def defined(policy: sympy.Symbol, equation: Equation) -> sympy.Expr | None:
        # A limit holds to the last bit only if the policy comes from the kink's own condition.
        if policy in limited and not _limits(model, [equation], (policy.name,)):
            return None
        formula = explicit(equation.expression, policy)
        return None if formula is None or formula.count_ops() > _LONGEST_FORMULA else formula

    def reluctance(equation: Equation, policy: sympy.Symbol) -> tuple[bool, bool]:
        """Sort key: keep policies with a lead, the smoothest, and prefer to remove a left side."""
        return symbols.lead(policy.name) in ahead, policy not in equation.expression.args

    def next_formula() -> tuple[Equation, sympy.Symbol, sympy.Expr] | None:
        """Reported variables go first, so that the lags that only they read stay theirs."""
        for rearranged in (only_reported, defined):
            for equation in conditions:
                held = equation.expression.free_symbols
                if not held.isdisjoint(expected):
                    continue
                candidates = [policy for policy in remaining if policy in held]
                for policy in sorted(candidates, key=functools.partial(reluctance, equation)):
                    if (formula := rearranged(policy, equation)) is not None:
                        return equation, policy, formula
        return None

    while found := next_formula():
        equation, policy, formulas[found[1]] = found
        remaining.remove(policy)
        conditions.remove(equation)
        change = {policy: formulas[policy]}
        conditions[:] = [replace(e, expression=e.expression.xreplace(change)) for e in conditions]
    return formulas


class _Timing:
    """What each symbol stands for, given which exogenous variables are states of their own."""

    def __init__(
        self,
        model: Structure,
        formulas: Mapping[sympy.Symbol, sympy.Expr],
        folded: frozenset[sympy.Symbol],
    ):
        self._model, self._formulas, self.folded = model, formulas, folded
        names = model.states + model.policies
        self._leads = {symbols.current(name): symbols.lead(name) for name in names}
        self._today = {lead: today for today, lead in self._leads.items()}
        self._laws = {symbols.current(e.name): e for e in model.transitions}
        self._resolved = functools.cache(self._resolve)

    def resolved(self, expression: sympy.Expr) -> sympy.Expr:
        """The expression with all formulas substituted, today's and next period's."""
        return expression.xreplace({s: self._resolved(s) for s in expression.free_symbols})

    def transition(self, name: str) -> Equation:
        """The law of motion of one of the model's states, or of a folded variable."""
        state = symbols.current(name)
        if state in self._laws:
            return self._laws[state]
        law = self._formulas[state]
        while not law.free_symbols.isdisjoint(self._formulas):
            law = law.xreplace(self._formulas)
        return Equation(name, law.xreplace(self._leads), 0, "")

    def states(self, used: set[sympy.Symbol]) -> tuple[str, ...]:
        """The states that the `used` symbols depend on, and those that their transitions need."""
        seen, pending, found = set(), list(used), set()
        while pending:
            symbol = pending.pop()
            if symbol in seen:
                continue
            seen.add(symbol)
            meaning, state = self._meaning(symbol), self._today.get(symbol, symbol)
            if meaning is None and (state in self._laws or state in self.folded):
                found.add(state.name)
                meaning = self.transition(state.name).expression
            pending += [] if meaning is None else meaning.free_symbols
        lags = [name for name in self._model.states if name not in self._model.shocks]
        order = [*lags, *self._model.policies, *self._model.shocks]
        return tuple(name for name in order if name in found)

    def _resolve(self, symbol: sympy.Symbol) -> sympy.Expr:
        meaning = self._meaning(symbol)
        return symbol if meaning is None else self.resolved(meaning)

    def _meaning(self, symbol: sympy.Symbol) -> sympy.Expr | None:
        """The expression that replaces this symbol, or None if it stays."""
        today = self._today.get(symbol, symbol)
        if today in self._formulas and today not in self.folded:
            formula = self._formulas[today]
            return formula if symbol == today else formula.xreplace(self._leads)
        if symbol != today and today in self._laws and self._model.states_are_lags:
            return self._laws[today].expression
        return None
