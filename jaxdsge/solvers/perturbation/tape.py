"""The derivatives of many scalar formulas, by a program whose size does not depend on them.

The formulas are data: a tape of elementary operations (Griewank and Walther, 2008, chapters 9 and
13). All operations of one kind are done, and differentiated, as one vector. With L holding their
slopes by their operands, the derivatives of each order solve (I - L) d = r, where r follows from
lower orders by Faa di Bruno's formula. L is sparse and triangular, so one short loop solves that,
and the same loop run backwards serves a gradient. Only derivatives that can be nonzero are kept,
and those that are equal by symmetry are kept once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.implicit import Residual, implicit_root

# By order, the ways to divide the directions of a derivative among two or more operands.
_PARTITIONS = {
    2: [[[0], [1]]],
    3: [[[0], [1], [2]], [[0], [1, 2]], [[1], [0, 2]], [[2], [0, 1]]],
}
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Kind(NamedTuple):
    """An elementwise function, and the operands by which it is differentiated."""

    function: Callable[..., Array]
    varies: tuple[bool, ...]
    is_linear: bool = False  # in the operands that vary, at least piecewise
    selects: bool = False  # whether it ignores an operand whose slope is zero, as a max does


class Operation(NamedTuple):
    """One step of a tape: a function, and where its operands are."""

    kind: Kind
    operands: tuple[int, ...]  # positions among the inputs and the earlier operations


class Symmetric(NamedTuple):
    """Symmetric tensors, one for each output: tensor i is `distinct[i, columns]`."""

    distinct: Array
    columns: np.ndarray  # directions^k


class Tape:
    """Operations on `inputs` numbers, of which those at the positions `outputs` are wanted.

    Its arrays have a first row for a zero that pads lists of operands, then one for each input,
    and then the operations by level: the length of the longest chain that leads to them.
    """

    def __init__(self, inputs: int, operations: Sequence[Operation], outputs: Sequence[int]):
        levels = [0] * inputs
        for operation in operations:
            levels.append(1 + max(levels[operand] for operand in operation.operands))
        rows = 1 + np.argsort(np.argsort(levels, kind="stable"))
        self.levels, self._first = np.sort([0, *levels]), 1 + inputs
        self._outputs = rows[list(outputs)]

        arity = max((len(operation.operands) for operation in operations), default=1)
        self.operands = np.zeros((len(self.levels), arity), dtype=int)
        self._curved, self.selects = np.zeros((2, len(self.levels)), dtype=bool)
        self._by_kind: dict[Kind, list[int]] = {}
        for row, (kind, operands) in zip(rows[inputs:], operations, strict=True):
            self.operands[row, : len(operands)] = rows[list(operands)]
            self._curved[row], self.selects[row] = not kind.is_linear, kind.selects
            self._by_kind.setdefault(kind, []).append(row)
        self._in_kind_order = np.array(list(itertools.chain(*self._by_kind.values())), dtype=int)

    def derivatives(
        self, inputs: Array, directions: np.ndarray, order: int
    ) -> tuple[Array, list[Symmetric]]:
        """The outputs, and their derivatives of each order up to this one, which is at most 3.

        `directions` is boolean, inputs x directions: whether the input moves in that direction.
        """
        inputs, count = jnp.pad(inputs, (1, 0)), directions.shape[1]
        values = jnp.concatenate([inputs, self._results(inputs)])
        slopes, *higher = self._local_derivatives(values, order)
        moves = np.pad(directions, ((1, len(values) - len(directions) - 1), (0, 0)))
        entries = _Entries(self, moves)
        seeds = jnp.asarray(1.0 * moves[entries.rows, entries.columns])
        found = [_Order(entries, entries.solve(slopes, seeds), np.arange(count))]
        while len(found) < order:
            found.append(self._next_order(found, slopes, higher))
        return _taken(values, self._outputs), [each.in_rows(self._outputs) for each in found]

    def _next_order(self, lower: list["_Order"], slopes: Array, higher: list[Array]) -> "_Order":
        """Every row's derivatives of the order after those in `lower`.

        It sums r over the terms of Faa di Bruno's formula, and solves (I - L) d = r. `slopes` and
        `higher` are the operations' first and higher derivatives by their own operands.
        """
        order, count, curved = len(lower) + 1, len(lower[0].columns), np.flatnonzero(self._curved)
        choices = np.array(list(itertools.combinations_with_replacement(range(count), order)))
        # A term of the formula is a product of lower orders, each read in certain columns.
        terms = [
            [(each := lower[len(part) - 1], each.columns[tuple(choices.T[part])]) for part in parts]
            for parts in _PARTITIONS[order]
        ]
        has_terms = np.zeros((len(self.levels), len(choices)), dtype=bool)
        for factors in terms:
            held = (f.entries.index[self.operands[curved]].max(1)[:, at] > 0 for f, at in factors)
            has_terms[curved] |= functools.reduce(np.logical_and, held)
        rows, columns = np.nonzero(has_terms)
        known, entries = jnp.zeros(len(rows)), _Entries(self, has_terms)
        for factors in terms:
            term = _taken(higher[len(factors) - 2], rows)
            for factor, at in factors:
                places = factor.entries.index[self.operands[rows], at[columns, None]]
                term = _contracted(term, _taken(factor.values, places))
            known += term
        known = _placed(known, entries.index[rows, columns], len(entries.rows))
        return _Order(entries, entries.solve(slopes, known), _positions(choices, count))

    def _apply(self, values: Array, shift: Array | None = None) -> Array:
        """Every operation's result from `values`, with `shift` added to the operands that vary."""
        operands = _taken(values, self.operands[self._in_kind_order].T)
        results, end = [jnp.zeros(0)], 0
        for kind, rows in self._by_kind.items():
            start, end = end, end + len(rows)
            own = [
                operands[i, start:end] + shift[i]
                if varies and shift is not None
                else operands[i, start:end]
                for i, varies in enumerate(kind.varies)
            ]
            results.append(jnp.broadcast_to(kind.function(*own), len(rows)))
        return _taken(jnp.concatenate(results), np.argsort(self._in_kind_order))

    def _sweep(self, results: Array, inputs: Array) -> Array:
        return self._apply(jnp.concatenate([inputs, results]))

    def _results(self, inputs: Array) -> Array:
        """The operations' results. Each sweep over them all makes one more level right."""
        # From NaN, an operation that iterates gives up at once while its operands are not ready.
        fixed, start = lax.stop_gradient(inputs), jnp.full(len(self._in_kind_order), jnp.nan)
        results = lax.fori_loop(0, int(self.levels[-1]), lambda _, x: self._sweep(x, fixed), start)
        return implicit_root(self._residual, results, inputs, self._tangent)

    def _residual(self, results: Array, inputs: Array) -> Array:
        return results - self._sweep(results, inputs)

    def _tangent(self, _: Residual, results: Array, inputs: Array, change: Array) -> Array:
        """Solve (I - L) d = `change`: the linear solve by which `_results` is differentiated."""
        [slopes] = self._local_derivatives(jnp.concatenate([inputs, results]), 1)
        entries = _Entries(self, self.levels[:, None] > 0)
        return entries.solve(slopes, jnp.pad(change, (1, 0)))[1:]

    def _local_derivatives(self, values: Array, order: int) -> list[Array]:
        """Each row's derivatives by its own operands, as rows x operands^k."""

        def up_to(order: int, shift: Array) -> list[Array]:
            if not order:
                return [jnp.pad(self._apply(values, shift), (self._first, 0))]
            slopes, lower = jax.jacfwd(lambda at: (up_to(order - 1, at),) * 2, has_aux=True)(shift)
            return [*lower, slopes[-1]]

        return up_to(order, jnp.zeros(self.operands.shape[1]))[1:]


class _Entries:
    """The entries of d in (I - L) d = r that can be nonzero, given those of r (rows x columns).

    Attributes:
        rows, columns: Where each entry stands. Entry 0 is a zero, to which `index` points wherever
            d is known to be zero.
        index: The entry at each row and column.
    """

    def __init__(self, tape: Tape, given: np.ndarray):
        pattern, depth = given.copy(), tape.levels[-1]
        for level in range(1, depth + 1):
            own = tape.levels == level
            pattern[own] |= pattern[tape.operands[own]].any(axis=1)
        self.rows, self.columns = (np.append(0, each) for each in np.nonzero(pattern))
        count, self.index = len(self.rows), np.zeros(pattern.shape, dtype=np.int32)
        self.index[pattern] = np.arange(1, count)
        self._operands = self.index[tape.operands[self.rows], self.columns[:, None]]
        self._selects = tape.selects[self.rows, None]

        # A loop needs steps of one width. So each of its stages is a window of so many entries,
        # which computes those that belong to one level, and leaves any others as they are.
        width, ends = 1 + count // (4 * depth + 2), np.cumsum(np.bincount(tape.levels[self.rows]))
        spans = [(i, end) for at, end in itertools.pairwise(ends) for i in range(at, end, width)]
        starts, stops = np.array(spans, dtype=int).reshape(-1, 2).T[..., None]
        self._stages = np.minimum(starts, count - width) + np.arange(width)
        self._completes = ((starts <= self._stages) & (self._stages < stops))[..., None]

    def solve(self, slopes: Array, known: Array) -> Array:
        """The entries of d, from each row's slopes by its operands and the entries of r."""
        if not len(self._stages):
            return known

        def links(entries: np.ndarray, kept: Any = True) -> tuple[Any, Array]:
            """These entries' rows of L: the entries that each one reads, and its slopes by them."""
            operands = self._operands[entries] * kept
            own = jnp.where(operands > 0, _taken(slopes, self.rows[entries]), 0.0)
            if self._selects.any():  # What a max ignores may have an infinite derivative.
                operands = jnp.where(self._selects[entries] & (own == 0), 0, operands)
            return operands, own

        stages = self._stages[:, 0], *links(self._stages, self._completes)
        operands, weights = links(np.arange(len(self.rows)))
        window = functools.partial(
            lax.dynamic_slice_in_dim, slice_size=self._stages.shape[1], allow_negative_indices=False
        )

        def forward(found: Array, stage: tuple) -> tuple[Array, None]:
            start, operands, weights = stage
            own = window(found, start) + _contracted(weights, _taken(found, operands))
            return lax.dynamic_update_slice(found, own, [start], allow_negative_indices=False), None

        def backward(found: Array, stage: tuple) -> tuple[Array, None]:
            start, operands, weights = stage
            terms = weights * window(found, start)[:, None]
            return found.at[operands].add(terms, **_IN_BOUNDS), None

        return lax.custom_linear_solve(
            lambda found: found - _contracted(weights, _taken(found, operands)),
            known,
            lambda _, known: lax.scan(forward, known, stages)[0],
            lambda _, known: lax.scan(backward, known, stages, reverse=True)[0],
        )


class _Order(NamedTuple):
    """Every row's derivatives of one order."""

    entries: _Entries
    values: Array
    columns: np.ndarray  # directions^k: the column of the entries that holds each derivative

    def in_rows(self, rows: np.ndarray) -> Symmetric:
        index = self.entries.index[rows]
        places = np.flatnonzero(index)
        distinct = _placed(_taken(self.values, index.ravel()[places]), places, index.size)
        return Symmetric(distinct.reshape(index.shape), self.columns)


def _taken(array: Array, rows: Array | np.ndarray) -> Array:
    return array.at[rows].get(**_IN_BOUNDS)


def _placed(values: Array, places: np.ndarray, size: int) -> Array:
    """A vector of zeros, but for these values in these distinct places."""
    return jnp.zeros(size).at[places].add(values, unique_indices=True, **_IN_BOUNDS)


def _contracted(tensor: Array, factor: Array) -> Array:
    """The product with `factor`, which is entries x operands, summed over the second axis."""
    factor = jnp.expand_dims(factor, range(2, tensor.ndim))
    return functools.reduce(jnp.add, jnp.unstack(tensor * factor, axis=1))


def _positions(choices: np.ndarray, count: int) -> np.ndarray:
    """For each index of a symmetric tensor, the row of `choices` that holds it in rising order."""
    shape = (count,) * choices.shape[1]
    rows = np.zeros(shape, dtype=int)
    rows[tuple(choices.T)] = np.arange(len(choices))
    return rows[tuple(np.sort(np.indices(shape), axis=0))]
