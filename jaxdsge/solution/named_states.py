"""Translate states by name, including those that only a grid has, to the model's state vectors."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, ModelError, suggestion
from jaxdsge.solution.results import ByName, by_name
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.projection.bounds import automatic, grid_name
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations
from jaxdsge.solvers.projection.reduction.reduced_model import reduced

reduced_equations = jax.jit(lambda linear: ReducedEquations(linear))


def state_vectors(linear: LinearSolution, states: Mapping[str, Any]) -> tuple[Any, tuple[int, ...]]:
    """A row of the model's states for each point, and the shape that the user gave them in."""
    equations = linear.steady.equations
    names = equations.structure.states
    if not hasattr(states, "keys"):
        raise Error(f"The states must be given by name ({', '.join(names)}), not as {states!r}.")
    others = tuple(name for name in states.keys() if name not in names)  # noqa: SIM118 (DataFrame)
    for name in others:
        known = names + reduced(equations.structure).folded
        if name not in known:
            raise ModelError(f"'{name}' is not a state.{suggestion(name, known)}")
    rest = by_name(names, equations.steady_states)
    given = [states.get(name, rest[name]) for name in names] + [states[name] for name in others]
    xp: Any = jnp if is_traced(given) else np
    try:
        columns = xp.broadcast_arrays(*(xp.asarray(value, dtype=float) for value in given))
    except (TypeError, ValueError) as problem:
        raise Error(f"The states must be numbers, or arrays of one shape: {problem}") from None
    shape = columns[0].shape if names else ()
    rows = xp.array(columns).reshape(len(given), math.prod(shape)).T
    if not others:
        return rows, shape
    lifted = _lifted(linear, rows, others, tuple(name in states for name in names))
    if not is_traced(lifted) and (np.isnan(lifted).any(axis=1) > np.isnan(rows).any(axis=1)).any():
        raise Error(
            f"No lags and shocks give these values of {', '.join(others)}. They are outside the "
            "range of their laws, or at odds with the other states that were given."
        )
    return lifted, shape


@functools.partial(jax.jit, static_argnums=(2, 3))
def _lifted(
    linear: LinearSolution, rows: Array, folded: tuple[str, ...], given: tuple[bool, ...]
) -> Array:
    """The model's states at which the `folded` grid states have the values in the last columns.

    The lags and shocks that were not `given` share the move, in proportion to their spread.
    """
    core = ReducedEquations(linear)
    grid_states, names = core.reduction.core.states, core.reduction.model.states
    free = ~np.array(given) & [name not in grid_states for name in names]
    variances = jnp.diag(linear.stationary_covariance())
    weights = free * jnp.sqrt(jnp.where(jnp.isnan(variances), 1.0, jnp.abs(variances)) + 1e-12)
    aimed = np.array([grid_states.index(name) for name in folded])
    return jax.vmap(lambda s, aim: core.lift(s, aim, aimed, weights))(
        *jnp.split(rows, [len(names)], 1)
    )


def named(linear: LinearSolution, vectors: np.ndarray) -> ByName:
    """The model's states by name, and then those that only the grid has."""
    structure = linear.steady.equations.structure
    reduction, columns = reduced(structure), dict(by_name(structure.states, vectors.T))
    if reduction.folded:
        points = by_name(reduction.core.states, _grid_points(linear, vectors).T)
        columns |= {name: points[name] for name in reduction.folded}
    return ByName(columns)


@jax.jit
def _grid_points(linear: LinearSolution, vectors: Array) -> Array:
    core = ReducedEquations(linear)
    return jax.vmap(lambda state: core.point(state))(vectors)


class GridBounds(dict[str, tuple[float, float]]):
    """Bounds by the grid's states. Any other of the model's states gives its usual range."""

    def __init__(self, linear: LinearSolution, lower: Any, upper: Any):
        self._linear, self._reduction = linear, reduced(linear.steady.equations.structure)
        ends = zip(np.asarray(lower).tolist(), np.asarray(upper).tolist(), strict=True)
        super().__init__(zip(self._reduction.core.states, ends, strict=True))

    def with_dropped_states(self) -> dict[str, tuple[float, float]]:
        """These bounds, and the usual range of each state that the grid does without, if finite."""
        reduction = self._reduction
        used = {
            symbol.name
            for coordinate in reduction.coordinates
            for symbol in coordinate.free_symbols
        }
        dropped = {name: self[name] for name in reduction.model.states if name not in used}
        return {**self, **{name: ends for name, ends in dropped.items() if np.isfinite(ends).all()}}

    def __missing__(self, name: str) -> tuple[float, float]:
        model = self._reduction.model
        if on_grid := grid_name(self._reduction, name):
            return self[on_grid]
        if name not in model.states:
            raise KeyError(f"There is no state '{name}'.{suggestion(name, self)}")
        i, linear = model.states.index(name), self._linear
        centre, variance = linear.steady.values[i, None], linear.stationary_covariance()[i, i]
        lower, upper = automatic(model, (name,), centre, variance).ravel().tolist()
        return lower, upper
