"""A perturbation solution as matrices times monomials, which is fastest over many states."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.higher_order import Folded

_MOST_MONOMIALS = 400  # Each is an operation to compile.

# A matrix, and for each column the factors of its monomial: (part of the argument, entry) pairs.
_Terms = tuple[Array, list[tuple[tuple[int, int], ...]]]


def along_batch(
    folded: Folded, steady_states: Array, blocks: int
) -> tuple[Callable[[Array, Array], Array], Callable] | None:
    """`transition` and `measurement` as matrices times monomials, or None if those are too many."""
    expansions, combinations = folded
    moving, measuring = expansions.transition, expansions.measurement
    order = 1 + (moving.second is not None) + (moving.third is not None)
    width = (moving.first if moving.second is None else moving.second).shape[-1]
    if width**order > order * _MOST_MONOMIALS:
        return None
    steady, count = unstack(steady_states), measuring.first.shape[1]
    by_block = _terms(moving, count, blocks)
    by_block = by_block if blocks > 1 else [_together(by_block)]
    measured = _together(_terms(measuring, count, blocks))

    def parts(state: Array) -> list[list[Any]]:
        first, *higher = (unstack(state)[i * len(steady) :][: len(steady)] for i in range(blocks))
        gaps = [[entry - rest for entry, rest in zip(first, steady, strict=True)], *higher]
        gaps = [list(map(once, gap)) for gap in gaps]  # Each is read by dozens of monomials.
        if combinations is None:
            return gaps
        return [list(map(once, times(combinations, gap))) for gap in gaps]

    def transition(state: Array, shock: Array) -> Array:
        first, *higher = parts(state)
        return stack(
            [x for terms in by_block for x in _value(terms, [first + unstack(shock), *higher])]
        )

    return transition, lambda state: stack(_value(measured, parts(state)))


def _terms(expansion: Expansion, states: int, blocks: int) -> list[_Terms]:
    """The terms of each of `Expansion.parts`, with the level in the first."""

    def constant(values: Array) -> _Terms:
        return values[:, None], [()]

    def linear(matrix: Array, part: int) -> _Terms:
        return matrix, [((part, i),) for i in range(matrix.shape[1])]

    def power(tensor: Array) -> _Terms:
        degree, size = tensor.ndim - 1, tensor.shape[-1]
        distinct = list(itertools.combinations_with_replacement(range(size), degree))
        counts = np.array([len(set(itertools.permutations(one))) for one in distinct])
        columns = tensor[(slice(None), *np.reshape(distinct, (-1, degree)).astype(int).T)] * counts
        return columns, [tuple((0, i) for i in one) for one in distinct]

    orders = [[constant(expansion.level), linear(expansion.first, 0)]]
    if expansion.second is not None:
        orders.append([constant(expansion.risk), power(expansion.second)])
    if expansion.third is not None:
        slope = linear(expansion.risk_slope, 0)
        orders.append([constant(expansion.skew), slope, power(expansion.third)])
    for part in range(1, blocks):
        orders[part].append(linear(expansion.first[:, :states], part))
    if blocks == 3 and expansion.second is not None:
        cross = 2 * expansion.second[:, :, :states]
        pairs = [((0, i), (1, j)) for i in range(cross.shape[1]) for j in range(states)]
        orders[2].append((cross.reshape(len(cross), -1), pairs))  # type: ignore[arg-type]
    return [_together(terms) for terms in orders]


def _together(several: list[_Terms]) -> _Terms:
    return jnp.hstack([matrix for matrix, _ in several]), [
        m for _, monomials in several for m in monomials
    ]


def _value(terms: _Terms, parts: list[list[Any]]) -> list[Array]:
    """The matrix times its monomials. Monomials share the products of their first factors."""
    matrix, monomials = terms
    known: dict[tuple, Any] = {(): 1.0}

    def product(factors: tuple) -> Any:
        if factors not in known:
            part, entry = factors[-1]
            last = parts[part][entry]
            known[factors] = product(factors[:-1]) * last if len(factors) > 1 else last
        return known[factors]

    return times(matrix, list(map(product, monomials)))
