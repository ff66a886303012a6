"""The constraints of equations: an mcp tag, the perpendicular sign, or bind and relax tags."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy
from lark import Tree

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model.lowering import Shared
from jaxdsge.model.structure import Constraint, Equation, Version
from jaxdsge.readers.dynare.expressions import Build
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.syntax import error_at

Regime = dict[str, bool]  # whether each of some constraints binds
# error_bind and error_relax only rank the guesses of Dynare's own search, and are not used.
_PARTS = {"bind", "relax", "error_bind", "error_relax"}
_STATES = {False: "is relaxed", True: "binds"}


def bounds_of(piece: Piece, equation: Tree, variables: list[str]) -> list[tuple[str, Tree, bool]]:
    """Read an equation's mcp tag or complementarity condition: 'x > a', 'a < x' or 'a < x < b'.

    For each bound, it returns the variable, the bound, and whether that is a floor.
    """
    tags = [(str(t.children[0]).lower(), str(t.children[-1])) for t in equation.find_data("tag")]
    malformed = piece.error("an mcp tag or \u27c2 must look like 'r > 0' or 'a < x < b'.")
    try:
        given = [piece.part(text[1:-1]).tree() for key, text in tags if key == "mcp"]
    except ModelError:
        raise malformed from None
    given += equation.find_data("complementarity")
    if not given:
        return []
    if len(given) > 1 or "static" in dict(tags):
        raise piece.error("an equation can have one mcp tag or \u27c2, and a static equation none.")
    sides: list[Any] = list(given[0].children)
    signs = set()
    while sides[0].data == "comparison":
        left, sign, right = sides[0].children
        sides[:1] = left, right
        signs.add(sign[0])
    if len(sides) not in (2, 3) or signs not in ({"<"}, {">"}):
        raise malformed
    names = [str(side.children[0]) if side.data == "name" else "" for side in sides]
    place = 0 if len(sides) == 2 and names[0] in variables else 1
    if names[place] not in variables:
        name = names[len(sides) - 2] or names[place]
        hint = suggestion(name, variables)
        raise piece.error(f"the mcp tag or \u27c2 limits '{name}', which is no variable.{hint}")
    return [
        (names[place], side, (i > place) == (">" in signs))
        for i, side in enumerate(sides)
        if i != place
    ]


class Regimes:
    """The constraints of occbin_constraints, and the equations that their tags pair.

    Where it can be, a pair becomes one equation with a min, as an mcp tag does. Every solver then
    sees the same constraint. Otherwise the model holds the relaxed equation alone.
    """

    def __init__(self, block: list[Piece], parameters: list[str]):
        self._parameters = set(parameters)
        self._written: dict[str, dict[str, Piece]] = {}  # each constraint's parts
        # The versions of the tagged equations, with their name tags.
        self._relaxed: dict[str, tuple[int, Regime, Piece]] = {}
        self._binding: list[tuple[str, Regime, Equation]] = []
        parts: dict[str, Piece] | None = None
        for piece in block:
            key = re.match(r"\s*(\w*)", piece.text)[1]  # type: ignore[index]
            rest = piece.part(piece.flat[len(key) :])
            if key.lower() == "name" and re.fullmatch(r"""'\w+'|"\w+\"""", rest.text):
                if rest.text[1:-1] in self._written:
                    raise piece.error(f"there are two constraints named {rest.text}.")
                parts = self._written[rest.text[1:-1]] = {"name": piece}
            elif parts is None or key.lower() not in _PARTS - parts.keys():
                raise piece.error("write name 'NAME'; bind A < B; and perhaps relax A > B;")
            else:
                parts[key.lower()] = rest

    def register(self, piece: Piece, tags: Mapping[str, str], equation: Equation, row: int) -> bool:
        """Record an equation's bind and relax tags, and return whether it has a bind tag.

        Such an equation gets no row of its own. Any other is the model's condition in `row`.
        """
        regime: Regime = {}
        for tag in sorted(tags.keys() & {"bind", "relax"}):
            for name in map(str.strip, tags[tag].split(",")):
                if name not in self._written:
                    hint = suggestion(name, self._written)
                    raise piece.error(f"occbin_constraints has no constraint '{name}'.{hint}")
                if regime.setdefault(name, tag == "bind") != (tag == "bind"):
                    raise piece.error(f"'{name}' is in both the bind tag and the relax tag.")
        if regime and ("name" not in tags or tags.keys() & {"mcp", "static", "dynamic"}):
            raise piece.error(
                "an equation with a bind or relax tag needs a name tag, which pairs its versions, "
                "and cannot be mcp, static or dynamic."
            )
        if any(regime.values()):
            self._binding.append((tags["name"], regime, equation))
        elif regime and self._relaxed.setdefault(tags["name"], (row, regime, piece))[0] != row:
            raise piece.error(f"the equation '{tags['name']}' has two relaxed versions.")
        return any(regime.values())

    def versions(self, lowered: Callable[[Equation], sympy.Expr]) -> list[Version]:
        """The binding versions, after a check that each regime has one version of each equation.

        `lowered` turns an equation into a condition, with its leads in expectations. The field
        `relaxed` is filled in later, by `constraints`.
        """
        for name, _, equation in self._binding:
            if name not in self._relaxed:
                raise error_at(equation.line, f"the equation '{name}' has no relaxed version.")
        for name, (_, relaxed, piece) in self._relaxed.items():
            given = [relaxed, *(regime for other, regime, _ in self._binding if other == name)]
            names = sorted(set().union(*given))
            for binds in itertools.product((False, True), repeat=len(names)):
                state = dict(zip(names, binds, strict=True))
                if (count := sum(regime.items() <= state.items() for regime in given)) != 1:
                    when = " and ".join(f"'{n}' {_STATES[state[n]]}" for n in names)
                    raise piece.error(
                        f"the equation '{name}' has {count} versions for when {when}."
                    )
        return [
            Version(self._relaxed[name][0], tuple(regime.items()), sympy.S.Zero, lowered(equation))
            for name, regime, equation in self._binding
        ]

    def constraints(
        self, versions: list[Version], conditions: list[Equation], build: Build
    ) -> Iterator[Constraint]:
        """Yield each constraint. Where it is a kink, its rows of `conditions` become a min."""
        relaxed = [condition.expression for condition in conditions]
        for name, parts in self._written.items():
            own = [
                replace(version, relaxed=relaxed[version.row])
                for version in versions
                if (name, True) in version.regime
            ]
            if "bind" not in parts or not own:
                raise parts["name"].error(
                    f"the constraint '{name}' needs a bind condition, and an equation with the "
                    f"tag bind='{name}'."
                )
            bind = _excess(parts["bind"], build)
            relax = _excess(parts["relax"], build) if "relax" in parts else -bind
            constraint = Constraint(name, parts["name"].line, bind, relax, tuple(own))
            if kink := self._as_kink(constraint):
                for version in kink.versions:
                    both = sympy.Min(version.bound, version.relaxed, evaluate=False)
                    conditions[version.row] = replace(conditions[version.row], expression=both)
            yield kink or constraint

    def _as_kink(self, constraint: Constraint) -> Constraint | None:
        """Scale each pair so that 0 = min(bound, relaxed) in both regimes, or return None.

        While the relaxed equation holds, the bound one must then measure how far the constraint is
        from binding. While the bound one holds, the relaxed one must be its multiplier.
        """
        assert constraint.relax is not None
        slack, multiplier, scaled = -constraint.bind, -constraint.relax, []
        is_complement = sympy.expand(slack + multiplier) == 0
        for version in constraint.versions:
            pair = version.bound, version.relaxed
            first, second = self._weights(slack, pair), self._weights(multiplier, pair)
            if len(version.regime) > 1 or not first or not second or first[0] == 0:
                return None
            if len(constraint.versions) > 1 and not (is_complement and second[1] != 0):
                return None
            weight = second[1] or (is_complement and self._direction(slack, version.relaxed))
            if not weight:
                return None
            bound, relaxed = first[0] * version.bound, weight * version.relaxed
            scaled.append(replace(version, bound=bound, relaxed=relaxed))
            if second[1] == 0:
                # As in 'relax r > floor', which r = floor never meets: the rule is what is meant.
                constraint = replace(constraint, relax=None)
        return replace(constraint, versions=tuple(scaled), is_kink=True)

    def _varies(self, value: sympy.Expr) -> set[sympy.Symbol]:
        """The symbols of the variables and shocks in a formula."""
        return {
            symbol
            for symbol in value.free_symbols
            if not (isinstance(symbol, Shared) or symbol.name.startswith("steady_state("))
            and symbol.name not in self._parameters
        }

    def _terms(self, value: sympy.Expr) -> dict[sympy.Expr, sympy.Expr]:
        """Write a formula as a sum: the constant coefficient of each varying term, and of 1."""
        found: dict[sympy.Expr, sympy.Expr] = {}
        for term in sympy.Add.make_args(value):
            constant, rest = term.as_independent(*self._varies(value), as_Add=False)
            constant = constant.xreplace(
                {x: sympy.Rational(str(x)) for x in term.atoms(sympy.Float)}
            )
            for part, weight in (self._terms(rest) if rest.is_Add else {rest: 1}).items():
                found[part] = found.get(part, 0) + constant * weight
        return found

    def _weights(self, value: sympy.Expr, pair: tuple) -> tuple | None:
        """The constants a and b with value = a pair[0] + b pair[1], if there are any."""
        a, b = sympy.Dummy(), sympy.Dummy()
        wanted, first, second = map(self._terms, (value, *pair))
        gaps = [
            a * first.get(term, 0) + b * second.get(term, 0) - wanted.get(term, 0)
            for term in wanted | first | second
        ]
        found = next(iter(sympy.linsolve(gaps, a, b)), None)
        return None if found is None or found.has(a, b) else tuple(found)

    def _direction(self, slack: sympy.Expr, relaxed: sympy.Expr) -> int:
        """The sign that makes an equation rise with the limited variable's slack, or else 0."""
        if len(limited := self._varies(slack)) != 1:
            return 0
        ratio = relaxed.diff(*limited) / slack.diff(*limited)
        ratio = ratio.xreplace(dict.fromkeys(limited, sympy.Dummy(positive=True)))
        return 1 if ratio.is_positive else -1 if ratio.is_negative else 0


def _excess(piece: Piece, build: Build) -> sympy.Expr:
    """An expression that is positive where a comparison holds."""
    tree: Any = piece.tree().children[0]
    if tree.data != "comparison" or tree.children[1][0] not in "<>":
        raise piece.error("a bind or relax condition must be one inequality, such as r < 0.")
    left, sign, right = tree.children
    excess = (build(left) - build(right)) * (1 if sign[0] == ">" else -1)
    if any(re.search(r"\([+-]\d+\)$", symbol.name) for symbol in excess.free_symbols):
        raise piece.error("a bind or relax condition can have no lead or lag. Add a variable.")
    return excess
