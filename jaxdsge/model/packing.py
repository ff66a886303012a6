"""Evaluate equations that repeat, as those of many countries do, as operations on vectors.

Terms of the same shape become one operation. The code to compile then no longer grows with the
number of repeats.
"""

import collections
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array, lax

from jaxdsge.model.lowering import operate

_WRITTEN_OUT = 4  # More terms of one shape in a sum are added by one reduction.


class _Shape(NamedTuple):
    """A number, the name of an input vector, or an operation on terms of earlier shapes."""

    kind: Any
    parts: tuple[int, ...] = ()


class Packed:
    """Expressions in the entries of named vectors, evaluated with one operation for each shape.

    Two terms have the same shape if they differ only in which entries of the vectors they read.
    """

    def __init__(
        self, expressions: Sequence[sympy.Expr], inputs: Mapping[str, Sequence[sympy.Symbol]]
    ):
        entries = {s: (name, i) for name, group in inputs.items() for i, s in enumerate(group)}
        self._shapes: dict[_Shape, int] = {}
        # By shape, a row for each term: where its parts stand among the terms of their shapes.
        self._terms: dict[int, dict[tuple[int, ...], int]] = collections.defaultdict(dict)

        @functools.cache
        def place(node: sympy.Expr) -> tuple[int, int]:
            if node in entries:
                return self._number(_Shape(entries[node][0])), entries[node][1]
            if not node.args:
                return self._number(_Shape(float(node))), 0
            parts = list(map(place, node.args))
            if node.is_Add or node.is_Mul:
                parts.sort()
            shape = self._number(_Shape(node.func, tuple(shape for shape, _ in parts)))
            rows = self._terms[shape]
            return shape, rows.setdefault(tuple(position for _, position in parts), len(rows))

        self._outputs = list(map(place, expressions))

    def _number(self, shape: _Shape) -> int:
        return self._shapes.setdefault(shape, len(self._shapes))

    @property
    def operations(self) -> int:
        return len(self._terms)

    @property
    def terms(self) -> int:
        """The number of operations that it would take without packing."""
        return sum(map(len, self._terms.values()))

    def __call__(self, vectors: Mapping[str, Array]) -> Array:
        """The expressions' values, along the first axis.

        The vectors may have further axes after the first, which are broadcast together.
        """
        values: list[Any] = []
        for number, (kind, parts) in enumerate(self._shapes):
            if not parts:
                values.append(vectors[kind] if isinstance(kind, str) else kind)
                continue
            table, arguments, column = np.array(list(self._terms[number])), [], 0
            for part, run in itertools.groupby(parts):
                count = len(list(run))
                block, column = table[:, column : column + count], column + count
                if count > _WRITTEN_OUT and kind is sympy.Add:
                    arguments.append(_summed(values[part], block))
                else:
                    arguments += [_taken(values[part], rows) for rows in block.T]
            values.append(operate(kind, arguments))
        return self._collected(values, vectors)

    def _collected(self, values: list[Any], vectors: Mapping[str, Array]) -> Array:
        batch = np.broadcast_shapes(*(vector.shape[1:] for vector in vectors.values()))
        by_shape = collections.defaultdict(list)
        for output, (shape, row) in enumerate(self._outputs):
            by_shape[shape].append((output, row))
        pieces, order = [], list[int]()
        for shape, pairs in by_shape.items():
            outputs, rows = np.transpose(pairs)
            pieces.append(jnp.broadcast_to(_taken(values[shape], rows), (len(rows), *batch)))
            order += list(outputs)
        return _taken(jnp.concatenate(pieces), np.argsort(order))


def _taken(vector: Any, rows: np.ndarray) -> Any:
    """Take these rows, by a slice if possible. A repeated row is taken once, and broadcasts."""
    if np.ndim(vector) == 0:
        return vector
    strides = set(np.diff(rows).tolist())
    if strides <= {0}:
        return lax.slice_in_dim(vector, int(rows[0]), int(rows[0]) + 1)
    if len(strides) == 1 and min(strides) > 0:
        return lax.slice_in_dim(vector, int(rows[0]), int(rows[-1]) + 1, min(strides))
    return vector.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _summed(vector: Array, block: np.ndarray) -> Array:
    if len(block) == 1:
        return _taken(vector, block[0]).sum(axis=0, keepdims=True)
    return vector[block].sum(axis=1)
