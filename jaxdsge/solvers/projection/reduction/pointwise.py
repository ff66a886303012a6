"""Solve a few equations at each of thousands of states, as a global solution with a kink must.

This repeats `numerics.newton` and `numerics.elimination` for vectors that are lists of single
entries, so that under vmap every operation runs along the states. Those two work on small arrays,
whose short axes do not vectorise. With them, the policies of `nk_zlb_us` take 2.8 and 1.4 times as
long, and every evaluation of such a solution goes through here.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.backend.compiler.elementwise import once, zero_with_slope
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.newton import with_jacobian

_WRITTEN_OUT_UP_TO = 4
# The step that meets the tolerance is taken too, which leaves about the tolerance's square.
_TOLERANCE, _MOST_STEPS, _SHORTEST_STEP = 1e-7, 40, 1e-3
# A step is taken unless it makes the residual this many times larger, as one across a kink may.
_SLACK = 4.0

Entries = list[Array]
Residual = Callable[[Entries, Any], Entries]


class _Search(NamedTuple):
    base: Entries
    direction: Entries
    weights: Entries
    merit: Array
    length: Array  # of the next step; 0 once it has converged
    steps: Array


def search(residual: Residual, start: Entries, arguments: Any, sizes: Entries) -> Entries:
    """A root of `residual(x, arguments)` by Newton's method with backtracking, or NaN.

    At a kink it takes the slope of the side that it is on. `sizes` are the unknowns' usual
    magnitudes, against which the last step is measured.
    """

    def searching(state: _Search) -> Array:
        return in_any_row(state.length >= _SHORTEST_STEP) & (state.steps < _MOST_STEPS)

    def advance(state: _Search) -> _Search:
        trial = [x + state.length * d for x, d in zip(state.base, state.direction, strict=True)]
        values, rows = _linearised(residual, trial, arguments)
        weights = [1 / functools.reduce(jnp.maximum, map(jnp.abs, row)) for row in rows]
        direction = [-step for step in _solved(rows, values, weights)]
        relative = (d / (s + jnp.abs(x)) for d, s, x in zip(direction, sizes, trial, strict=True))
        distance = once(sum(part**2 for part in relative))
        converged = distance <= _TOLERANCE**2
        falls = once(_merit(values, state.weights)) < _SLACK**2 * state.merit
        taken = converged | (falls & jnp.isfinite(distance))
        taken &= state.length >= _SHORTEST_STEP  # A state that has ended waits for the others.
        moved = trial, direction, weights, _merit(values, weights), jnp.where(converged, 0.0, 1.0)
        shorter = jnp.where(jnp.isinf(state.merit), _SHORTEST_STEP, state.length) / 2
        chosen = jax.tree.map(functools.partial(jnp.where, taken), moved, (*state[:4], shorter))
        return _Search._make([*chosen, state.steps + 1])

    zeros = [jnp.zeros(())] * len(start)
    first = _Search(start, zeros, zeros, jnp.full((), jnp.inf), jnp.ones(()), jnp.zeros(()))
    last = lax.while_loop(searching, advance, first)
    pairs = zip(last.base, last.direction, strict=True)
    return [jnp.where(last.length == 0, x + step, jnp.nan) for x, step in pairs]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(residual: Residual, root: Entries, arguments: Any) -> Entries:
    """`root`, with the derivatives up to the third that `residual(root, arguments) = 0` implies."""
    return root


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _implicit(residual: Residual, primals: tuple, tangents: tuple) -> tuple[Entries, Entries]:
    # JAX drops a custom rule that it meets again inside a differentiated scan. So the root here is
    # plain arithmetic: steps of length zero, each of which makes one more derivative right.
    root, arguments = lax.stop_gradient(primals[0]), primals[1]
    fixed_rows = _linearised(residual, root, lax.stop_gradient(arguments))[1]
    for _ in range(2):
        gaps = list(map(zero_with_slope, residual(root, arguments)))
        steps = map(zero_with_slope, _solved(fixed_rows, gaps))
        root = list(map(operator.sub, root, steps))
    # XLA keeps every product with a tangent of zero, so only the others are passed.
    moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[1])
    moving, fixed = eqx.partition(arguments, moves)
    _, change = jax.jvp(
        lambda moved: residual(root, eqx.combine(moved, fixed)),
        (moving,),
        (eqx.filter(tangents[1], moves),),
    )
    rows = _linearised(residual, root, arguments)[1]
    return root, [once(-step) for step in _solved(rows, change)]


def _merit(values: Entries, weights: Entries) -> Any:
    return sum((value * weight) ** 2 for value, weight in zip(values, weights, strict=True))


def _linearised(residual: Residual, point: Entries, arguments: Any) -> tuple[Entries, list]:
    """The residual, and the rows of its Jacobian."""
    if len(point) > _WRITTEN_OUT_UP_TO:
        whole = with_jacobian(lambda vector: stack(residual(unstack(vector), arguments)))
        values, jacobian = whole(stack(point))
        return unstack(values), [unstack(row) for row in jacobian]

    def along(i: int, entry: Array) -> Entries:
        return residual([*point[:i], entry, *point[i + 1 :]], arguments)

    pairs = [
        jax.jvp(functools.partial(along, i), (entry,), (jnp.ones_like(entry),))
        for i, entry in enumerate(point)
    ]
    rows = zip(*(column for _, column in pairs), strict=True)
    return list(map(once, pairs[0][0])), [list(map(once, row)) for row in rows]


def _solved(rows: list[Entries], right: Entries, weights: Entries | None = None) -> Entries:
    """Solve rows x = right by Gaussian elimination, with pivots chosen after weighting the rows."""
    order = len(rows)
    if weights is None:
        weights = [1 / functools.reduce(jnp.maximum, map(jnp.abs, row)) for row in rows]
    parts = zip(rows, right, lax.stop_gradient(weights), strict=True)
    table = [[entry * weight for entry in [*row, value]] for row, value, weight in parts]
    if order > _WRITTEN_OUT_UP_TO:
        matrix = stack([entry for row in table for entry in row[:-1]], (order, order))
        return unstack(solve(matrix, stack([row[-1] for row in table])))
    for k in range(order):
        for i in range(k + 1, order):
            swap = functools.partial(jnp.where, jnp.abs(table[i][k]) > jnp.abs(table[k][k]))
            table[k], table[i] = jax.tree.map(swap, (table[i], table[k]), (table[k], table[i]))
        for i in range(k + 1, order):
            factor = table[i][k] / table[k][k]
            table[i] = [a - factor * b for a, b in zip(table[i], table[k], strict=True)]
    found: Entries = []
    for k, row in reversed(list(enumerate(table))):
        known = sum(a * x for a, x in zip(row[k + 1 : order], found, strict=True))
        found.insert(0, (row[order] - known) / row[k])
    return found
