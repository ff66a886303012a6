"""A steady-state file after translation: operations on numbers, to be done in order.

It is plain data, so equal programs share compiled code. It runs in NumPy on plain numbers, and in
JAX on traced ones.
"""

import functools
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdsge.numerics import root_search
from jaxdsge.numerics.implicit import dense_tangent, implicit_root, least_squares_tangent
from jaxdsge.numerics.root_search import NUMPY, Arrays

_JAX = Arrays(jnp, lax.while_loop, lambda function, rows: jax.vmap(function)(rows))
_MOST_PASSES = 100_000  # A loop that needs more gives NaN.


class Step(NamedTuple):
    """One operation: a function of NumPy or of scipy.special, or one of the cases of `_step`."""

    operation: str
    operands: tuple[int, ...]  # positions among the inputs and the earlier steps
    detail: Any = None


@dataclass(frozen=True)
class Program:
    """Steps without branches. `results` are positions among the inputs and the steps' values."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]

    def run(self, inputs: Sequence[Any], arrays: Arrays) -> Any:
        values = list(inputs)
        for step in self.steps:
            values.append(_step(step, [values[i] for i in step.operands], arrays))
        return arrays.xp.array([values[i] for i in self.results], dtype=float)


@dataclass(frozen=True)
class SteadyProgram:
    """A function from the parameters, by name, to the steady state and the parameters it sets.

    Where the file reports a failure, every output is NaN.
    """

    file: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    # The program's results are the outputs, and then one flag for each reason in `failures`.
    program: Program
    failures: tuple[str, ...]
    stepwise: tuple[str, ...] = ()  # see `SteadyFunction`

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        results, arrays = self._run(params)
        values, flags = results[: len(self.outputs)], results[len(self.outputs) :]
        values = arrays.xp.where((flags != 0).any(), np.nan, values)
        return dict(zip(self.outputs, values, strict=True))

    def why_not(self, params: Mapping[str, float]) -> str | None:
        """The reason why the file reports a failure at these parameters, or None."""
        flags = self._run(params)[0][len(self.outputs) :]
        return next((why for why, flag in zip(self.failures, flags, strict=True) if flag), None)

    def _run(self, params: Mapping[str, Any]) -> tuple[Any, Arrays]:
        inputs = [params[name] for name in self.inputs]
        if any(isinstance(value, jax.core.Tracer) for value in inputs):
            return self.program.run(inputs, _JAX), _JAX
        with np.errstate(all="ignore"):
            return self.program.run(list(map(np.float64, inputs)), NUMPY), NUMPY


def _step(step: Step, operands: list[Any], arrays: Arrays) -> Any:
    xp, detail = arrays.xp, step.detail
    match step.operation:
        case "constant":
            return float(detail)  # kept as text, because NaN does not equal itself
        case "entry":
            return operands[0][detail]
        case "where":
            return xp.where(operands[0] != 0, *operands[1:])
        case "take":  # the entry at a place that is counted from 1, or NaN
            place, entries = operands[0], xp.array([*operands[1:], np.nan], dtype=float)
            exists = (place >= 1) & (place < len(entries)) & (place == xp.floor(place))
            return entries[xp.where(exists, place - 1, len(entries) - 1).astype(int)]
        case "find":  # how many flags hold, and the places of the first few
            flags = xp.array(operands, dtype=float) != 0
            places = xp.where(
                flags.sum() > xp.arange(detail),
                xp.argsort(~flags, stable=True)[:detail] + 1.0,
                np.nan,
            )
            return xp.concatenate([flags.sum()[None], places])
        case "solve" | "det" | "eigvals":
            return _linear_algebra(step.operation, xp.array(operands, dtype=float), detail, xp)
        case "dogleg" | "bracketed":
            residual, count = detail
            return _root(step.operation, residual, count, xp.array(operands, dtype=float), arrays)
        case "loop":
            vector = xp.array(operands, dtype=float)
            return _loop(detail, NUMPY, vector) if arrays is NUMPY else _jax_loop(detail, 0, vector)
        case "power" if type(operands[1]) is float and operands[1] in range(-8, 9):
            return operands[0] ** int(operands[1])
    function = getattr(xp, step.operation, None)
    if function is None:
        special = "scipy.special" if arrays is NUMPY else "jax.scipy.special"
        function = getattr(importlib.import_module(special), step.operation)
    result = function(*operands)
    return result.astype(float) if result.dtype == bool else result


def _linear_algebra(operation: str, entries: Any, size: int, xp: Any) -> Any:
    """Solve, or find a determinant or eigenvalues.

    `entries` hold a square matrix by rows, and then any right-hand sides.
    """
    square, sides = entries[: size**2].reshape(size, size), entries[size**2 :]
    try:
        if operation == "solve":
            return xp.linalg.solve(square, sides.reshape(size, -1)).ravel()
        if operation == "det":
            return xp.linalg.det(square)[None]
        values = xp.linalg.eigvals(square)
    except np.linalg.LinAlgError:
        return np.full(max(len(sides), 2 * size), np.nan)
    return xp.concatenate([values.real, values.imag])


def _root(method: str, program: Program, count: int, operands: Any, arrays: Arrays) -> Any:
    """Find a root of `program`, as fsolve or fzero does, with implicit derivatives in JAX.

    The first `count` operands start the search, and the rest are the residual's constants.
    """

    def residual(unknowns: Any, constants: Any) -> Any:
        return program.run([*unknowns, *constants], arrays)

    fixed = operands if arrays is NUMPY else lax.stop_gradient(operands)
    search = getattr(root_search, method)
    root = search(lambda unknowns: residual(unknowns, fixed[count:]), fixed[:count], arrays)
    if arrays is NUMPY:
        return root
    tangent = dense_tangent if len(program.results) == len(root) else least_squares_tangent
    return implicit_root(residual, root, operands[count:], tangent)


def _loop(body: Program, arrays: Arrays, operands: Any) -> Any:
    """Run a while loop. The operands are the loop's variables, and then the body's constants.

    The body's results are the next values of those variables, and a flag that says to go on.
    """
    xp, count = arrays.xp, len(body.results) - 1

    def advance(state: tuple) -> tuple:
        results = body.run([*state[0], *operands[count:]], arrays)
        return results[:-1], results[-1] != 0, state[2] + 1

    carried, unfinished, _ = arrays.while_loop(
        lambda state: state[1] & (state[2] < _MOST_PASSES),
        advance,
        (operands[:count], xp.asarray(True), 0),
    )
    return xp.where(unfinished, np.nan, carried)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jax_loop(body: Program, order: int, operands: Any) -> Any:
    """The loop's results, or their derivatives of this order."""
    function: Any = functools.partial(_loop, body, _JAX)
    for _ in range(order):
        function = jax.jacfwd(function)
    return function(operands)


@_jax_loop.defjvp
def _jax_loop_jvp(body: Program, order: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # A while loop has forward derivatives only. As a matrix, they serve reverse mode as well.
    slopes = _jax_loop(body, order + 1, *primals)
    return _jax_loop(body, order, *primals), jnp.where(jnp.isnan(slopes), 0.0, slopes) @ tangents[0]
