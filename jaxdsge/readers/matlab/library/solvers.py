"""fsolve, fzero and their kin: each is the root itself, found to full precision.

A solver's options change nothing. Where there is no root, the result is NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.numerics import root_search
from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.evaluator import Evaluator
from jaxdsge.readers.matlab.terms import most_decisions
from jaxdsge.readers.matlab.values import PartialStruct, Unknown, Value, as_value

# The method; the place of the first argument that is passed on to the function; and the outputs
# after the root, of which a pair is the flag on success and on failure.
_SOLVERS: dict[str, tuple[str, int, tuple]] = {
    "fsolve": ("dogleg", 3, ("residual", (1, -2), "report")),
    "fzero": ("bracketed", 3, ("residual", (1, -6), "report")),
    "lsqnonlin": ("dogleg", 5, ("squares", "residual", (1, -2), "report")),
    "csolve": ("dogleg", 5, ((0, 4),)),
    "dynare_solve": ("dogleg", 3, ((0, 1), "residual")),
}


def _has_tolerances(arguments: list[Value]) -> bool:
    """Whether a call of dynare_solve is Dynare 6's: (f, x, maxit, tolf, tolx, options, ...).

    In earlier releases the third argument is the options, or a flag for the Jacobian.
    """
    if len(arguments) < 6 or isinstance(third := arguments[2], dict):
        return False
    is_flag = isinstance(third, np.ndarray) and values.entries_of(third) in ([0], [1])
    return isinstance(arguments[5], dict) and not is_flag


def _solve(name: str, evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
    """Call the solver `name` of `_SOLVERS`, and give as many of its outputs as are wanted."""
    method, first_extra, further = _SOLVERS[name]
    if name == "dynare_solve" and _has_tolerances(arguments):
        first_extra = 6
    function, guess = evaluator.function(arguments[0]), values.numbers(arguments[1])
    shape = (1, 1) if method == "bracketed" else guess.shape
    if not 1 <= guess.size <= (2 if method == "bracketed" else 1000):
        raise Unknown(f"{name} cannot start from {guess.size} values")

    if name == "lsqnonlin" and any(values.matrix(bound).size for bound in arguments[2:4]):
        raise Unknown("lsqnonlin with bounds is not supported")

    def residual(unknowns: Any) -> np.ndarray:
        point = as_value(values.objects(unknowns, shape))
        return values.numbers(function.call([point, *arguments[first_extra:]], 1)[0])

    root = _root(evaluator, method, residual, guess, math.prod(shape))
    failed = operators.elementwise("isnan", as_value(root[0]))

    def output(kind: Any) -> Value:
        if kind == "residual":
            return residual(root)
        if kind == "squares":
            return operators.product(residual(root).reshape(1, -1), residual(root).reshape(-1, 1))
        return (
            PartialStruct()
            if kind == "report"
            else operators.where(failed, *map(as_value, kind[::-1]))
        )

    return [as_value(values.objects(root, shape)), *map(output, further[: max(wanted - 1, 0)])]


def _root(
    evaluator: Evaluator, method: str, residual: Callable, guess: np.ndarray, count: int
) -> list[Any]:
    """The `count` entries of a root of `residual`.

    Among plain numbers the root is found now. In a translation, the search is recorded as one
    operation on a program for the residuals.
    """
    graph = evaluator.graph
    if not graph.calibration and values.graph_of(guess) is None:

        def on_numbers(unknowns: np.ndarray) -> np.ndarray:
            if not np.isfinite(unknowns).all():
                return np.full(count, math.nan)
            found = values.concrete(residual(unknowns)).ravel("F")
            return np.where(found.imag == 0, found.real, math.nan)

        search = getattr(root_search, method)
        return search(on_numbers, guess.ravel("F"), root_search.NUMPY).tolist()
    unknowns, mark = [graph.new_input() for _ in range(count)], len(graph.failures)
    before = dict(evaluator.globals)
    results = values.entries_of(residual(unknowns))
    if conditions := [condition for condition, _ in graph.failures[mark:]]:
        del graph.failures[mark:]
        results = [graph.choose(graph.any_of(conditions), math.nan, entry) for entry in results]
    program, constants = graph.closure(unknowns, results)
    operands = [*values.entries_of(guess), *constants]
    root = graph.vector(method, operands, (program, guess.size), count)
    for term in root:  # The guess has no effect on a root's derivatives.
        term.decisions = most_decisions(results)
    if any(value is not before.get(name) for name, value in evaluator.globals.items()):
        evaluator.globals = before
        residual(root)  # The function leaves results in global variables.
    return root


def _integral(evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
    from scipy import integrate

    function = evaluator.function(arguments[0])
    lower, upper = map(values.scalar, arguments[1:3])
    found = integrate.quad(
        lambda x: values.scalar(function.call([as_value(x)], 1)[0]), lower, upper, full_output=True
    )
    if len(found) > 3:
        raise Unknown("this integral does not converge")
    return [as_value(found[0])]


FUNCTIONS: dict[str, Callable[[Evaluator, list[Value], int], list[Value]]] = {
    **{name: functools.partial(_solve, name) for name in _SOLVERS},
    **dict.fromkeys(("optimset", "optimoptions"), lambda *_: [PartialStruct()]),
    **dict.fromkeys(("integral", "quad", "quadgk", "quadl"), _integral),
}
