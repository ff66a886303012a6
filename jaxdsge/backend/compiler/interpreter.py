"""Run a traced program in NumPy, and compile it only once that would pay.

XLA takes about a millisecond to compile an operation that NumPy runs in a few microseconds. So a
program that runs once, as a steady state or a perturbation does, is done long before it could be
compiled. It is the very same program: JAX traces it, and only its last stage differs.
"""

import contextlib
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdsge.backend.compiler.effort import expected_calls, jit_to_suit
from jaxdsge.backend.compiler.numpy_rules import rule_for
from jaxdsge.backend.tracing import concretely, is_traced, is_tracing

# Compiling an operation takes as long as interpreting it about this many times.
_RUNS_IN_A_COMPILATION = 500
_RUNS_IN_A_PLAIN_COMPILATION = 100  # the same, if it is not optimised
_ENTRIES_IN_AN_OPERATION = 10_000  # A larger result counts as several operations.
# Primitives that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}


class jit_when_hot:
    """As `jax.jit`, but the first calls with concrete arguments are interpreted.

    The switch depends on a count of operations, not on the clock, so runs can be repeated exactly.
    The two ways agree up to rounding. Within `expecting`, a program that would soon be hot is
    compiled at once.
    """

    def __init__(self, function: Callable[..., Any], static_argnums: int | Sequence[int] = ()):
        self.compiled = jit_to_suit(function, static_argnums)
        self._static = set(np.atleast_1d(static_argnums).tolist())
        # By JAX's own trace, so that a program goes when JAX's caches are cleared.
        self._programs: weakref.WeakKeyDictionary[Any, _Program] = weakref.WeakKeyDictionary()

    def __call__(self, *arguments: Any) -> Any:
        if is_tracing() or is_traced(arguments):
            return self.compiled(*arguments)
        return jax.device_put(self.on_host(*arguments))

    def on_host(self, *arguments: Any) -> Any:
        """The results as NumPy arrays. No argument may be traced, though a caller may be."""
        if not self._will_be_hot(arguments):
            traced = self.compiled.trace(*arguments)
            work = self._program(traced.jaxpr).work
            work.limit = _RUNS_IN_A_COMPILATION * work.size
            with contextlib.suppress(_TooLong):
                return self._interpret(traced, arguments)
        with concretely():
            return jax.device_get(self.compiled(*arguments))

    def interpreted(self, *arguments: Any) -> Any:
        """As `on_host`, but never compiled."""
        traced = self.compiled.trace(*arguments)
        self._program(traced.jaxpr).work.limit = math.inf
        return self._interpret(traced, arguments)

    def _will_be_hot(self, arguments: tuple) -> bool:
        if (calls := expected_calls()) is None:
            return False
        size, steps, _ = self.compiled.cost(*arguments)
        return calls * steps >= _RUNS_IN_A_PLAIN_COMPILATION * size

    def _interpret(self, traced: Any, arguments: tuple) -> Any:
        leaves = jax.tree.leaves([a for i, a in enumerate(arguments) if i not in self._static])
        with np.errstate(all="ignore"):
            results = self._program(traced.jaxpr)(*map(np.asarray, leaves))
        return jax.tree.unflatten(traced.out_tree, map(np.array, results))

    def steps(self, *arguments: Any) -> int:
        """The number of operations in the program, counting those of a loop once."""
        return self._program(self.compiled.trace(*arguments).jaxpr).work.size

    def _program(self, jaxpr: Any) -> "_Program":
        if jaxpr not in self._programs:
            self._programs[jaxpr] = _Program(jaxpr, _Work())
        return self._programs[jaxpr]


class _Work:
    """The operations of a program with all its loops' bodies, and how many have been run."""

    size, done, limit = 0, 0.0, math.inf


class _TooLong(Exception):
    """Interpreting has cost as much as compiling would, perhaps in the middle of a loop."""


class _Step(NamedTuple):
    """One operation, with the numbers of the values that it reads and writes."""

    function: Callable[..., Any]
    inputs: list[int]
    outputs: list[int]
    has_several: bool
    finished: list[int]  # values that no later step reads, whose memory can go


class _Program:
    """A jaxpr as a flat list of steps on numbered values, without calls or unused results."""

    def __init__(self, closed: Any, work: _Work):
        self.work, self._numbers = work, itertools.count()
        self._constants: dict[int, Any] = {}
        equations: list[tuple[Any, list[int], list[int]]] = []
        self._inputs = [next(self._numbers) for _ in getattr(closed, "jaxpr", closed).invars]
        self._outputs = self._flatten(closed, self._inputs, equations)
        self._steps: list[_Step] = []
        self._cost = 0.0
        needed = set(self._outputs)
        for equation, inputs, outputs in reversed(equations):
            if equation.effects or not needed.isdisjoint(outputs):
                finished = [number for number in {*inputs, *outputs} if number not in needed]
                function, several = self._function(equation), equation.primitive.multiple_results
                self._steps.append(_Step(function, inputs, outputs, several, finished))
                needed.update(inputs)
                entries = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
                self._cost += max(1, entries / _ENTRIES_IN_AN_OPERATION)
        self._steps.reverse()
        self._start = [self._constants.get(number) for number in range(next(self._numbers))]
        work.size += len(self._steps)

    def __call__(self, *arguments: Any) -> list:
        if self.work.done > self.work.limit:
            raise _TooLong
        values = self._start.copy()
        for number, argument in zip(self._inputs, arguments, strict=True):
            values[number] = argument
        for function, inputs, outputs, has_several, finished in self._steps:
            result = function(*[values[number] for number in inputs])
            if has_several:
                for number, value in zip(outputs, result, strict=True):
                    values[number] = value
            else:
                values[outputs[0]] = result
            for number in finished:
                values[number] = None
        self.work.done += self._cost
        return [values[number] for number in self._outputs]

    def _flatten(self, closed: Any, arguments: list[int], equations: list) -> list[int]:
        """Append a jaxpr's equations, with its calls inlined, and return its results' numbers."""
        jaxpr = getattr(closed, "jaxpr", closed)

        def constant(value: Any, variable: Any) -> int:
            number = next(self._numbers)
            self._constants[number] = np.asarray(value, variable.aval.dtype)[()]
            return number

        def read(atom: Any) -> int:
            return constant(atom.val, atom) if isinstance(atom, Literal) else numbers[atom]

        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = constant(value, variable)
        for equation in jaxpr.eqns:
            inputs, name = list(map(read, equation.invars)), equation.primitive.name
            if name in _CALLS:
                outputs = self._flatten(equation.params[_CALLS[name]], inputs, equations)
            elif name == "custom_linear_solve":
                lengths = equation.params["const_lengths"]
                skipped = lengths.matvec + lengths.vecmat
                inputs = inputs[skipped : skipped + lengths.solve] + inputs[sum(lengths) :]
                outputs = self._flatten(equation.params["jaxprs"].solve, inputs, equations)
            else:
                outputs = [next(self._numbers) for _ in equation.outvars]
                equations.append((equation, inputs, outputs))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _function(self, equation: Any) -> Callable[..., Any]:
        """The function that runs one equation: interpreted control flow, a NumPy rule, or XLA."""
        params, inner = equation.params, functools.partial(_Program, work=self.work)
        match equation.primitive.name:
            case "cond":
                branches = list(map(inner, params["branches"]))
                return lambda index, *operands: branches[index](*operands)
            case "while" if params["cond_jaxpr"].out_avals[0].shape == ():
                test, body = inner(params["cond_jaxpr"]), inner(params["body_jaxpr"])
                counts = params["cond_nconsts"], params["body_nconsts"]
                return functools.partial(_while, test, body, *counts)
            case "scan" if layout := _scan_layout(equation):
                stacked = [variable.aval for variable in equation.outvars[layout[1] :]]
                order = params["length"], params["reverse"]
                return functools.partial(_scan, inner(params["jaxpr"]), stacked, *layout, *order)
        return rule_for(equation) or _compiled(equation.primitive, params)


def _while(test: _Program, body: _Program, for_test: int, for_body: int, *arguments: Any) -> Any:
    state: Sequence = arguments[for_test + for_body :]
    while test(*arguments[:for_test], *state)[0]:
        state = body(*arguments[for_test : for_test + for_body], *state)
    return state


def _scan_layout(equation: Any) -> tuple[int, int] | None:
    """A scan's numbers of constants and of carried values, or None if they cannot be told.

    They are found from the shapes, since the names of JAX's parameters vary between releases.
    """
    body = equation.params["jaxpr"]
    stacked = []
    for outer, inner in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals)):
        if len(outer) != len(inner):
            return None
        stacked.append(sum(v.aval.ndim > a.ndim for v, a in zip(outer, inner, strict=True)))
    carried = len(equation.outvars) - stacked[1]
    return len(equation.invars) - stacked[0] - carried, carried


def _scan(
    body: _Program, shapes: list, fixed: int, carried: int, length: int, reverse: bool, *inputs: Any
) -> list:
    carry: Sequence = inputs[fixed : fixed + carried]
    stacked = [np.empty(shape.shape, shape.dtype) for shape in shapes]
    for i in range(length)[:: -1 if reverse else 1]:
        results = body(*inputs[:fixed], *carry, *(rows[i] for rows in inputs[fixed + carried :]))
        carry = results[:carried]
        for rows, row in zip(stacked, results[carried:], strict=True):
            rows[i] = row
    return [*carry, *stacked]


def _compiled(primitive: Any, params: dict[str, Any]) -> Callable[..., Any]:
    """Compile by itself an operation that has no NumPy rule."""
    function = jax.jit(lambda *arguments: primitive.bind(*arguments, **params))

    def run(*arguments: Any) -> Any:
        with concretely():
            return jax.device_get(function(*arguments))

    return run
