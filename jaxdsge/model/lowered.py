"""A structure's equations, prepared once for evaluation at any parameter values."""

import functools
from collections.abc import Sequence

import sympy

from jaxdsge.model import symbols
from jaxdsge.model.lowering import Program
from jaxdsge.model.packing import Packed
from jaxdsge.model.structure import Structure

_GROUPS = (
    "conditions",
    "expectations",
    "transitions",
    "measurements",
    "euler_errors",
    "definitions",
    "static_conditions",
)
# Equations are packed into vectors if that saves this many operations, and this share of them.
_LEAST_SAVING, _LEAST_SHARE = 25, 0.4
# So is a group of this many equations that only copy variables, as a Dynare file's lags do.
_LEAST_COPIES = 60


class Lowered:
    """All that evaluating a structure needs from SymPy. Get one from the cached `lowered`.

    Attributes:
        arguments: The symbols in each of the vectors that the equations take.
        used: By group of equations, the symbols in each equation.
        program: The groups, with their constant parts taken out.
    """

    def __init__(self, structure: Structure):
        expectations = [equation.name for equation in structure.expectations]
        self.arguments = {
            "s": [symbols.current(name) for name in structure.states],
            "x": [symbols.current(name) for name in structure.policies],
            "z": [symbols.current(name) for name in expectations],
            "e": list(map(structure.shock_symbol, structure.shocks)),
            "s_next": [symbols.lead(name) for name in structure.states],
            "x_next": [symbols.lead(name) for name in structure.policies],
            "size": [symbols.current(f"size({name})") for name in structure.policies],
        }
        groups = {name: [e.expression for e in getattr(structure, name)] for name in _GROUPS}
        self.used = {name: [e.free_symbols for e in group] for name, group in groups.items()}
        groups["error_loadings"] = [entry for row in structure.error_loadings for entry in row]
        variables = frozenset(symbol for group in self.arguments.values() for symbol in group)
        self.program = Program(groups, variables, structure.positive)
        self._structure, self._variables = structure, variables

        self.measures_expectations = any(
            m.has(*self.arguments["z"]) for m in groups["measurements"]
        )
        shocks = set(self.arguments["e"])
        loadings = [
            g.diff(shock) for g in groups["transitions"] for shock in shocks & g.free_symbols
        ]
        self.additive_shocks = all(variables.isdisjoint(entry.free_symbols) for entry in loadings)

    @functools.cached_property
    def constant_vectors(self) -> dict[str, list[int]]:
        """The positions of the program's constants, as two vectors for `packed`.

        "levels" has those that depend on the steady state, and "constants" the rest. They are kept
        apart because derivatives are taken by the steady state, and a power may have no derivative
        by a constant exponent.
        """
        steady = set(map(symbols.steady, self._structure.states + self._structure.policies))
        kinds = [steady.isdisjoint(constant.free_symbols) for constant in self.program.constants]
        return {
            name: [i for i, each in enumerate(kinds) if each == kind]
            for name, kind in (("constants", True), ("levels", False))
        }

    @functools.cached_property
    def packed(self) -> dict[str, Packed | None]:
        """Each group of equations as operations on vectors, or None where that does not pay."""
        constants = list(self.program.constants.values())
        inputs = {
            name: [constants[i] for i in each] for name, each in self.constant_vectors.items()
        }

        def if_worthwhile(expressions: Sequence[sympy.Expr]) -> Packed | None:
            packed = Packed(expressions, self.arguments | inputs)
            saving = packed.terms - packed.operations
            pays = saving >= max(_LEAST_SAVING, _LEAST_SHARE * packed.terms)
            only_copies = not packed.terms and len(expressions) >= _LEAST_COPIES
            return packed if pays or only_copies else None

        return {name: if_worthwhile(group) for name, group in self.program.groups.items()}

    @functools.cached_property
    def sensitivities(self) -> Program:
        """For each condition, its derivatives by x and z, each times that variable's size."""
        policies, expectations = self.arguments["x"], self.arguments["z"]
        sizes = dict(
            zip(policies + expectations, self.arguments["size"] + expectations, strict=True)
        )
        groups = {
            str(i): [f.diff(v) * size for v, size in sizes.items() if f.has(v)]
            if f.has(*policies)
            else []
            for i, f in enumerate(equation.expression for equation in self._structure.conditions)
        }
        return Program(groups, self._variables, self._structure.positive)


lowered = functools.lru_cache(maxsize=64)(Lowered)
