"""The higher derivatives of a model's equations at the steady state."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.model.equations import Equations
from jaxdsge.model.lowered import lowered
from jaxdsge.model.lowering import operate
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.colouring import colours_of
from jaxdsge.numerics.taylor import SparseDerivatives
from jaxdsge.solvers.perturbation.tape import Kind, Operation, Tape

# The vectors by which each group of equations is differentiated. "forward" is those of next
# period's policies that the expectations hold.
_ARGUMENTS = {
    "expectations": ("s", "x", "e", "s_next", "forward"),
    "conditions": ("s", "x", "z"),
    "transitions": ("s", "x", "e"),
    "measurements": ("s", "x", "z"),
    "reported": ("s", "x", "z"),
}


def steady_derivatives(
    equations: Equations, z: Array, order: int, *groups: str
) -> list[SparseDerivatives]:
    """These groups' derivatives up to this order, at the steady state with the expectations z.

    The group "reported" is a Dynare file's variables as it reports them, or else the definitions.
    """
    s, x = equations.steady_states, equations.steady_policies
    recording = _recording(equations.structure, groups)
    vectors = {"s": s, "x": x, "z": z, "e": equations.no_shock, "s_next": s}
    vectors["forward"] = x[recording.forward]
    inputs = [vectors[name] for group in groups for name in _ARGUMENTS[group]]
    inputs += [stack(equations.constants), jnp.array(recording.numbers)]
    values, tensors = recording.tape.derivatives(
        jnp.concatenate(inputs), recording.directions, order
    )
    found, start = [], 0
    for depends, colours in recording.patterns:
        own, slots = slice(start, start := start + len(depends)), colours.max(initial=0) + 1
        held, (rows, columns) = np.zeros((len(depends), slots), dtype=int), np.nonzero(depends)
        held[rows, colours[columns]] = columns
        parts = [distinct[own][:, at[(slice(slots),) * at.ndim]] for distinct, at in tensors]
        jacobian = jnp.where(depends, parts[0][:, colours], 0.0)
        found.append(SparseDerivatives(values[own], parts, held, jacobian))
    return found


class _Recording:
    """Some groups of a structure's equations as a `Tape`.

    Its inputs are each group's own copy of its arguments, then the constants, and then `numbers`.
    Arguments that share no equation have one colour and move in one direction, so the cost grows
    with the largest equation and not with the model.

    Attributes:
        patterns: By group, which equations hold which arguments, and the arguments' colours.
        forward: The positions of the policies whose next values appear in the expectations.
        numbers: The values of the literal numbers in the equations.
        directions: Arguments x colours: whether the argument has that colour.
    """

    def __init__(self, structure: Structure, chosen: tuple[str, ...]):
        program, vectors = lowered(structure).program, dict(lowered(structure).arguments)
        leads = set().union(*lowered(structure).used["expectations"])
        self.forward = np.flatnonzero([symbol in leads for symbol in vectors["x_next"]])
        vectors["forward"] = [vectors["x_next"][i] for i in self.forward]
        groups = program.groups | {"reported": _reported(structure)}
        arguments = {
            group: [symbol for name in _ARGUMENTS[group] for symbol in vectors[name]]
            for group in chosen
        }
        self._varying = sum(map(len, arguments.values()))
        numbers = (e.atoms(sympy.Number, sympy.NumberSymbol) for g in arguments for e in groups[g])
        # A set's order varies between processes, which could then not share compiled code.
        literals = sorted(set().union(*numbers), key=sympy.srepr)
        fixed = [*program.constants.values(), *literals]
        self.numbers, self._inputs = list(map(float, literals)), self._varying + len(fixed)
        self._operations: dict[Operation, int] = {}
        self.patterns: list[tuple[np.ndarray, np.ndarray]] = []
        outputs, all_colours = list[int](), list[int]()
        for group, own in arguments.items():
            places = {node: i for i, node in enumerate(fixed, self._varying)}
            places |= {symbol: i for i, symbol in enumerate(own, len(all_colours))}
            outputs += [self._place(expression, places) for expression in groups[group]]
            depends = np.zeros((len(groups[group]), len(own)), dtype=bool)
            column = {symbol: i for i, symbol in enumerate(own)}
            for row, expression in zip(depends, groups[group], strict=True):
                row[[column[symbol] for symbol in expression.free_symbols & column.keys()]] = True
            self.patterns.append((depends, colours := colours_of(depends)))
            all_colours += list(colours)
        self.directions = np.eye(max(all_colours, default=0) + 1, dtype=bool)[all_colours]
        self.tape = Tape(self._inputs, list(self._operations), outputs)

    def _place(self, node: sympy.Expr, places: dict[sympy.Expr, int]) -> int:
        """The node's position on the tape, where it is recorded unless it is in `places`."""
        if node in places:
            return places[node]
        if node.is_Add or node.is_Mul:
            parts = [self._place(part, places) for part in node.args]
            while len(parts) > 1:  # in pairs, which keeps the tape shallow
                pair = sorted(parts[:2], key=self._varies)
                parts = [*parts[2:], self._record(node.func, (None, None), pair)]
            places[node] = parts[0]
        else:
            numbers = tuple(float(part) if part.is_Number else None for part in node.args)
            parts = [self._place(part, places) for part in node.args if not part.is_Number]
            places[node] = self._record(node.func, numbers, parts)
        return places[node]

    def _varies(self, place: int) -> bool:
        return not self._varying <= place < self._inputs

    def _record(self, function: type, numbers: tuple, operands: Sequence[int]) -> int:
        """The position of this operation, which is added unless the tape has an equal one."""
        kind = _kind(function, numbers, tuple(map(self._varies, operands)))
        operation = Operation(kind, tuple(operands))
        return self._operations.setdefault(operation, self._inputs + len(self._operations))


_recording = functools.lru_cache(maxsize=64)(_Recording)


@functools.cache
def _kind(function: type, numbers: tuple[float | None, ...], varies: tuple[bool, ...]) -> Kind:
    """One of SymPy's operations. `numbers` has each argument's value, or None for an operand."""

    def on_arrays(*operands: Array) -> Any:
        remaining = iter(operands)
        return operate(function, [next(remaining) if n is None else n for n in numbers])

    is_linear = function is sympy.Add or (function is sympy.Mul and not all(varies))
    selects = issubclass(function, (sympy.Max, sympy.Min, sympy.sign, sympy.Heaviside))
    return Kind(on_arrays, varies, is_linear or selects, selects)


def _reported(structure: Structure) -> list[sympy.Expr]:
    if not structure.declared:
        return lowered(structure).program.groups["definitions"]
    pairs = zip(structure.declared, lowered(structure).arguments["x"], strict=False)
    return [sympy.log(x, evaluate=False) if n in structure.logged else x for n, x in pairs]
