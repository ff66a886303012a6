"""The Jacobian of a large function of the solved model, in bounded memory."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.likelihood.filter_criterion import FilterCriterion

# Each parameter needs its own derivatives of many matrices. Parameters are taken in groups, within
# which the derivatives of the largest have about this many entries.
_ENTRIES_AT_ONCE = 2**20


def value_and_jacobian(
    function: Callable[..., Any],
    options: tuple[Hashable, ...],
    criterion: FilterCriterion,
    theta: np.ndarray,
    positions: list[int],
    entries: int,
) -> tuple[Any, Any]:
    """`function(criterion, solved, *options)` at `theta`, and its derivatives in forward mode.

    The function returns a pytree of arrays. In the Jacobian each has a new first axis, which runs
    over the `positions` in `theta`. `entries` is roughly the size of the function's largest array.
    The program runs only a few times, so it is usually interpreted and never compiled.
    """
    count = len(positions)
    size = -(-count // (1 + count * entries // _ENTRIES_AT_ONCE))
    # The last group is filled with zeros, so that all share one trace.
    groups = np.pad(np.eye(len(theta))[positions], ((0, -count % size), (0, 0)))
    parts = []
    for directions in groups.reshape(-1, size, len(theta)):
        value, part = _along.on_host(function, options, criterion, theta, directions)
        parts.append(part)
    return value, jax.tree.map(lambda *rows: np.concatenate(rows)[:count], *parts)


@functools.partial(jit_when_hot, static_argnums=(0, 1))
def _along(
    function: Callable[..., Any],
    options: tuple,
    criterion: FilterCriterion,
    theta: Array,
    directions: Array,
) -> tuple[Any, Any]:
    def at(theta: Array) -> Any:
        return function(criterion, criterion.source.solve(theta, criterion.shared), *options)

    return jax.vmap(lambda row: jax.jvp(at, (theta,), (row,)), out_axes=(None, 0))(directions)
