"""Build f, h, g, m and the analytic steady state, with the definitions expanded."""

from collections.abc import Callable

import sympy
from lark import Token, Tree

from jaxdsge.errors import suggestion
from jaxdsge.model import symbols
from jaxdsge.model.structure import Equation
from jaxdsge.readers.arithmetic import FUNCTIONS, checked, to_sympy
from jaxdsge.readers.dge.roles import Roles, by_target, canonical, is_lead
from jaxdsge.readers.dge.statements import Statement
from jaxdsge.readers.syntax import error_at, names_in


class ModelSpec(Roles):
    """The equations of a $ModelSpec section in SymPy, by kind.

    Each kind may contain only some variables: leads, for example, belong in expectations alone. A
    variable in the wrong place is an error that names its line.
    """

    def __init__(self, statements: list[Statement]):
        super().__init__(statements)
        self._expanded: dict[str, sympy.Expr | None] = {}

    def conditions(self) -> tuple[Equation, ...]:
        allowed = self._today | _current(self.expectations)
        return tuple(
            self._checked("", s, self.expression(s.parts[0]), allowed, "An equilibrium condition")
            for s in self._conditions
        )

    def expectation_equations(self) -> tuple[Equation, ...]:
        leads = {symbols.lead(name) for name in self.states + self.policies}
        allowed = self._today | leads | _current(self.shocks)
        return self._equations(self.expectations, allowed, "An expectation")

    def transitions(self) -> tuple[Equation, ...]:
        allowed, kind = self._today | _current(self.shocks), "A state transition"
        return tuple(
            self._checked(name, self._named[f"{name}_f"], self._transition(name), allowed, kind)
            for name in self.states
        )

    def euler_errors(self) -> tuple[Equation, ...]:
        allowed = self._today | _current(self.expectations)
        return self._equations(self.euler_names, allowed, "An Euler error")

    def measurements(self) -> tuple[tuple[Equation, ...], tuple[tuple[sympy.Expr, ...], ...]]:
        """The measurement equations without their errors, and the errors' coefficients."""
        errors = [symbols.current(name) for name in self.measurement_errors]
        variables = self._today | _current(self.expectations) | set(errors)
        equations, loadings = [], []
        for whole in self._equations(self.observables, variables, "A measurement equation"):
            loadings.append(tuple(whole.expression.diff(error) for error in errors))
            for error, loading in zip(errors, loadings[-1], strict=True):
                if loading.has(*variables):
                    raise error_at(whole.line, f"the measurement error {error} must be additive.")
            exact = whole.expression.xreplace(dict.fromkeys(errors, sympy.Integer(0)))
            equations.append(Equation(whole.name, exact, whole.line, whole.text))
        return tuple(equations), tuple(loadings)

    def reported_definitions(self) -> tuple[Equation, ...]:
        """The definitions that are variables of today; the others only abbreviate."""
        allowed = self._today | _current(self.expectations)
        equations = [_equation(n, self._named[n], self._expand(n)) for n in self.definitions]
        return tuple(
            equation
            for equation in equations
            if equation.name[0].isupper()
            and not is_lead(equation.name)
            and equation.expression.free_symbols & self._variables <= allowed
        )

    def analytic_steady_state(self, statements: list[Statement]) -> tuple[Equation, ...]:
        """Each given variable, in terms of parameters and of the variables not given."""
        given = by_target(statements)
        variables = self.states + self.policies
        used = {name for s in statements for name in names_in(s.parts[-1])}
        for name, statement in given.items():
            taken = name in self._named or name in self._first_use
            if name not in variables and (taken or name not in used):
                raise statement.error(
                    f"'{name}' is not a state or a policy.{suggestion(name, variables)}"
                )
        done: dict[str, sympy.Expr | None] = {}

        def value(name: str) -> sympy.Expr:
            if name not in given:
                return symbols.current(name)
            return _expand_once(
                name, done, given[name], lambda: to_sympy(given[name].parts[-1], resolve)
            )

        def resolve(token: Token) -> sympy.Expr:
            if token in given:
                return value(str(token))
            if token[0].isupper() and token not in [*variables, *self.definitions]:
                hint = suggestion(token, [*variables, *given])
                raise error_at(token.line, f"'{token}' is not a state, policy or definition.{hint}")
            at_rest = self._at_steady_state(self._resolve(token))
            needed = [name for name in variables if at_rest.has(symbols.steady(name))]
            return at_rest.xreplace({symbols.steady(name): value(name) for name in needed})

        return tuple(_equation(n, given[n], value(n)) for n in variables if n in given)

    def expression(self, tree: Tree) -> sympy.Expr:
        return to_sympy(
            tree, self._resolve, FUNCTIONS | {"steady_state": (self._at_steady_state, 1)}
        )

    @property
    def _today(self) -> set[sympy.Symbol]:
        """The symbols of this period's states and policies."""
        return _current(self.states + self.policies)

    @property
    def _variables(self) -> set[sympy.Symbol]:
        """The symbols of all variables and shocks, as opposed to parameters."""
        leads = {symbols.lead(name) for name in self.states + self.policies}
        others = self.expectations + self.shocks + self.measurement_errors
        return self._today | leads | _current(others)

    def _resolve(self, token: Token) -> sympy.Expr:
        """The expression that a name stands for: a symbol, or a definition written out."""
        name = canonical(token)
        if name == "e":
            return sympy.E
        if name in self.definitions:
            return self._expand(name)
        if name in self.observables or name in self.euler_names:
            kind = "an observable" if name in self.observables else "an Euler error"
            raise error_at(
                token.line,
                f"'{name}' is {kind} (line {self._named[name].line}), which no equation can use. "
                "To abbreviate a term, define it with ':='.",
            )
        if not is_lead(name):
            return symbols.current(name)
        if name[:-2] not in self.definitions:
            return symbols.lead(name[:-2])
        today = self._expand(name[:-2])
        if today.free_symbols & self._variables - self._today:
            raise error_at(token.line, f"'{name}' needs a definition of its own.")
        return today.xreplace({symbol: symbols.lead(symbol.name) for symbol in self._today})

    def _expand(self, name: str) -> sympy.Expr:
        statement = self._named[name]
        return _expand_once(
            name, self._expanded, statement, lambda: self.expression(statement.parts[-1])
        )

    def _transition(self, state: str) -> sympy.Expr:
        """Next period's state, with the other states' leads replaced by their transitions."""

        def substituted() -> sympy.Expr:
            law = self._expand(f"{state}_f")
            others = [name for name in self.states if law.has(symbols.lead(name))]
            return law.xreplace({symbols.lead(name): self._transition(name) for name in others})

        # The space keeps this apart from the law before substitution, which `_expand` remembers.
        return _expand_once(f"{state}_f ", self._expanded, self._named[f"{state}_f"], substituted)

    def _at_steady_state(self, expression: sympy.Expr) -> sympy.Expr:
        """The expression with its variables at their steady state and its shocks at zero."""
        used = [name for name in self.expectations if expression.has(symbols.current(name))]
        expression = expression.xreplace({symbols.current(z): self._expand(z) for z in used})
        rest = dict.fromkeys(_current(self.shocks + self.measurement_errors), sympy.Integer(0))
        for name in self.states + self.policies:
            rest[symbols.current(name)] = rest[symbols.lead(name)] = symbols.steady(name)
        return expression.xreplace(rest)

    def _equations(self, names: list[str], allowed: set, kind: str) -> tuple[Equation, ...]:
        return tuple(
            self._checked(n, self._named[n], self._expand(n), allowed, kind) for n in names
        )

    def _checked(
        self, name: str, statement: Statement, expression: sympy.Expr, allowed: set, kind: str
    ) -> Equation:
        misplaced = sorted(map(str, expression.free_symbols & self._variables - allowed))
        if misplaced:
            raise statement.error(
                f"{kind} cannot contain {self._described(misplaced[0].replace('(+1)', '_f'))}"
            )
        return _equation(name, statement, expression)

    def _described(self, name: str) -> str:
        """The end of the message about a misplaced variable: what it is, and where it belongs."""
        if name in self.measurement_errors:
            return f"{name}: it starts with M, so it is a measurement error."
        if name in self.shocks:
            return f"{name}: it starts with E, so it is a shock, for transitions and expectations."
        if name in self.expectations:
            return f"the expectation {name}. Add a policy X and the condition X - {name}."
        return f"the lead {name}. Leads belong in an expectation, 'Z = ...'."


def _current(names: list[str]) -> set[sympy.Symbol]:
    return {symbols.current(name) for name in names}


def _equation(name: str, statement: Statement, expression: sympy.Expr) -> Equation:
    return Equation(name, expression, statement.line, statement.text)


def _expand_once(
    name: str,
    done: dict[str, sympy.Expr | None],
    statement: Statement,
    compute: Callable[[], sympy.Expr],
) -> sympy.Expr:
    """Compute and remember an expansion. One that is met while under way is circular."""
    if name not in done:
        done[name] = None
        done[name] = checked(compute(), statement.line)
    if done[name] is None:
        raise statement.error(f"'{name.strip()}' is defined in terms of itself.")
    return done[name]
