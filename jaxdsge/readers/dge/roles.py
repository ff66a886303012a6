"""Recognise what each name in the $ModelSpec section is.

The rules are those of Winschel and Kraetzig (2008), "JBendge", section 2.3.
"""

from collections.abc import Iterable

from lark import Token, Tree

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers import limits
from jaxdsge.readers.dge.statements import Statement
from jaxdsge.readers.syntax import error_at, names_in


def canonical(name: str) -> str:
    """The name, with a lead's suffix `_F` spelled `_f`."""
    return f"{name[:-2]}_f" if is_lead(name) else str(name)


def is_lead(name: str) -> bool:
    return name[0].isupper() and name[-2:].lower() == "_f"


def _target(statement: Statement) -> str:
    """The single name on the left of a statement."""
    left = statement.parts[0]
    if isinstance(left, Tree):
        if left.data != "name":
            raise statement.error(
                "the left side must be one name. An equilibrium condition has no '=': "
                "write a = b as a - (b)."
            )
        left = left.children[0]
    if left == "e":
        raise statement.error("'e' is reserved for Euler's constant.")
    return canonical(left)


def by_target(statements: Iterable[Statement]) -> dict[str, Statement]:
    """The statements by the name on their left. A name that is given twice is an error."""
    found: dict[str, Statement] = {}
    for statement in statements:
        name = _target(statement)
        if found.setdefault(name, statement) is not statement:
            raise statement.error(f"'{name}' was already given on line {found[name].line}.")
    return found


class Roles:
    """Every name of a $ModelSpec section, by role."""

    def __init__(self, statements: list[Statement]):
        self._conditions = [s for s in statements if s.kind == "condition"]
        self._named = by_target(s for s in statements if s.kind != "condition")
        self._first_use: dict[str, Token] = {}
        for statement in statements:
            for token in names_in(statement.parts[-1]):
                self._first_use.setdefault(canonical(token), token)
        limits.NAMES.check(len(self._named.keys() | self._first_use.keys()))
        self._recognise_left_sides()
        self._recognise_other_names()
        self._check_condition_count()

    def _recognise_left_sides(self) -> None:
        self.definitions: list[str] = []
        self.states: list[str] = []
        self.expectations: list[str] = []
        self.euler_names: list[str] = []
        self.observables: list[str] = []
        for name, statement in self._named.items():
            if statement.kind == "definition":
                self.definitions.append(name)
            elif name[0].islower():
                raise statement.error(
                    f"'{name}' starts in lower case, so it is a parameter. "
                    "Set it under $Parameters, or define it with ':='."
                )
            elif is_lead(name):
                if name[:-2] in self._named:
                    raise self._named[name[:-2]].error(
                        f"'{name[:-2]}' is a state (line {statement.line}), "
                        "so it cannot stand on the left here."
                    )
                self.states.append(name[:-2])
            else:
                by_initial = {"Z": self.expectations, "R": self.euler_names}
                by_initial.get(name[0], self.observables).append(name)

    def _recognise_other_names(self) -> None:
        """Sort the names on no left side into policies, shocks and measurement errors."""
        free = [name for name in self._first_use if name not in self._named and name != "e"]
        parameters = [name for name in free if name[0].islower()]
        leads = [name[:-2] for name in free if is_lead(name)]
        for name in leads:
            if name in self._named and name not in self.definitions:
                raise error_at(
                    self._first_use[f"{name}_f"].line,
                    f"'{name}' is given on line {self._named[name].line} and has no lead. "
                    "Only states, policies and definitions have one.",
                )
        self.policies = [name for name in leads if name not in self.definitions]
        known = {*parameters, *self.states, *self.policies}
        rest = [name for name in free if name not in known and not is_lead(name)]
        self.shocks = [name for name in rest if name[0] == "E"]
        self.measurement_errors = [name for name in rest if name[0] == "M"]
        # A policy that never appears with a lead fits no rule. It counts as one if there is
        # a condition for it; otherwise it is taken for a misspelling.
        unrecognised = [name for name in rest if name[0] not in "EM"]
        if unrecognised and len(self.policies) + len(unrecognised) != len(self._conditions):
            name = min(unrecognised, key=self._mentions)
            hint = suggestion(name, [*self.states, *self.policies, *self._named])
            raise error_at(
                self._first_use[name].line,
                f"'{name}' is not declared: it is no state, definition or shock, "
                f"and there is no equilibrium condition left to make it a policy.{hint}",
            )
        self.policies += unrecognised

    def _mentions(self, name: str) -> int:
        statements = [*self._conditions, *self._named.values()]
        return sum(token == name for s in statements for token in names_in(s.parts[-1]))

    def _check_condition_count(self) -> None:
        if len(self._conditions) == len(self.policies):
            return
        policies = ", ".join(f"{p} on line {self._line_of(p)}" for p in self.policies)
        conditions = ", ".join(f"line {s.line}" for s in self._conditions)
        raise ModelError(
            f"Too {'few' if len(self._conditions) < len(self.policies) else 'many'} equations: "
            f"each policy needs one equilibrium condition, but there are {len(self.policies)} "
            f"policies ({policies or 'none'}) and {len(self._conditions)} conditions "
            f"({conditions or 'none'}). A condition is an expression without '='; a variable "
            "that appears as X_f and has no equation 'X_f = ...' is a policy."
        )

    def _line_of(self, policy: str) -> int | None:
        return (self._first_use.get(f"{policy}_f") or self._first_use[policy]).line
