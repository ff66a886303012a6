"""Compile without optimising, where a program will run too little to repay that.

XLA then takes about a third of the time, and its code is up to several times slower.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxdsge.backend.machine import machine
from jaxdsge.backend.tracing import is_traced, is_tracing

# Optimising one operation takes as long as it saves in computing about this many numbers.
_ENTRIES_IN_AN_OPTIMISATION = 2_500_000
_ITERATIONS = 8  # A while loop is assumed to run this many times.
_REMEMBERED = 16  # Each function remembers its cost for this many kinds of arguments.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_calls = contextvars.ContextVar[int | None]("calls", default=None)


@contextlib.contextmanager
def expecting(calls: int) -> Iterator[None]:
    """Inside, this thread compiles each `jit_to_suit` program for about this many calls in all."""
    token = _calls.set(calls)
    try:
        yield
    finally:
        _calls.reset(token)


def expected_calls() -> int | None:
    return _calls.get()


class Cost(NamedTuple):
    """A program's size, and an estimate of the work in one call."""

    size: int  # its operations, counting those of a loop once
    steps: float  # the operations that are run
    entries: float  # the numbers that those compute


def _cost_of(jaxpr: Any, known: dict[Any, Cost]) -> Cost:
    """The cost of a traced program. Every branch counts as taken. `known` saves repeats."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    if jaxpr not in known:
        size, steps, entries = 0, 0.0, 0.0
        for equation in jaxpr.eqns:
            params, is_while = equation.params, equation.primitive.name == "while"
            times = _ITERATIONS if is_while else params.get("length", 1)
            parts = [_cost_of(inner, known) for inner in jaxprs_in_params(params)]
            for part in parts or [Cost(1, 1, _entries(equation))]:
                size, steps = size + part.size, steps + times * part.steps
                entries += times * part.entries
        known[jaxpr] = Cost(size, steps, entries)
    return known[jaxpr]


def _entries(equation: Any) -> int:
    """The size of an operation's results or, for a product of matrices, the number of its terms."""
    entries = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        entries *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return entries


class jit_to_suit:
    """As `jax.jit`, but within `expecting` a CPU optimises only the programs that will repay it.

    The choice depends on the program and the expected calls, not on the clock or on earlier calls,
    so runs can be repeated exactly. The two ways agree up to rounding.
    """

    def __init__(self, function: Callable[..., Any], static_argnums: int | Sequence[int] = ()):
        self._optimised = jax.jit(function, static_argnums=static_argnums)
        self._plain = jax.jit(
            function, static_argnums=static_argnums, compiler_options=_UNOPTIMISED
        )
        self._static = set(np.atleast_1d(static_argnums).tolist())
        self.trace, self._known = self._optimised.trace, dict[tuple, Cost]()

    def __call__(self, *arguments: Any) -> Any:
        calls = _calls.get()
        if calls is None or machine().is_accelerator or is_tracing() or is_traced(arguments):
            return self._optimised(*arguments)
        cost = self.cost(*arguments)
        repays = calls * cost.entries > _ENTRIES_IN_AN_OPTIMISATION * cost.size
        return (self._optimised if repays else self._plain)(*arguments)

    def cost(self, *arguments: Any) -> Cost:
        """The program's cost. It is remembered, since finding even a known trace is slow."""
        static = tuple(a for i, a in enumerate(arguments) if i in self._static)
        leaves, tree = jax.tree.flatten(
            [a for i, a in enumerate(arguments) if i not in self._static]
        )
        key = static, tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        if (cost := self._known.get(key)) is None:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            cost = self._known[key] = _cost_of(self.trace(*arguments).jaxpr, {})
        return cost
