"""Simulated paths of a solution, for given or for drawn shocks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import warn
from jaxdsge.numerics.probability.distributions import from_normal
from jaxdsge.numerics.projectors import UNIT_ABOVE
from jaxdsge.solution.results import warn_if_outside
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.projection.reduction.reduced_model import reduced

POINTS_AT_ONCE = 256
LONG_RUN = 200_000  # periods in all, by default
_PATHS = 100
_EXPLODED = 1e6  # times the steady state
_SHORTEST_BURN_IN, _TRACED_BURN_IN, _LONGEST_BURN_IN = 128, 2048, 16_384


def first_state(dynamics: Dynamics, start: Array, shock: Array) -> Array:
    """The first period's state.

    Where the states are lags, `start` already holds them: they are the variables of the period
    before, which no policy chose.
    """
    if dynamics.equations.structure.states_are_lags:
        return start + dynamics.embed(dynamics.linear.impact @ shock)
    return dynamics.transition(start, shock)


def standard_shocks(dynamics: Dynamics, key: Array, shape: tuple[int, ...]) -> Array:
    """Independent draws with mean 0 and variance 1, with a last axis for the shocks.

    A skewed shock is drawn as a shifted gamma, the simplest law that has any skewness.
    """
    structure, given = dynamics.equations.structure, dynamics.series.skewness
    normal = jax.random.normal(key, (*shape, len(structure.shocks)))
    symmetric = from_normal(dynamics.equations.distributions_of(structure.shocks), normal)
    if given is None:
        return symmetric
    skewness = jnp.where(given == 0, 1.0, given)
    gamma = jax.random.gamma(jax.random.fold_in(key, 1), 4 / skewness**2, normal.shape)
    return jnp.where(given == 0, symmetric, gamma * skewness / 2 - 2 / skewness)


def state_path(dynamics: Dynamics, start: Array, shocks: Array) -> Array:
    """The state in each period, the first of which is that of the first shock."""

    def step(state: Array, shock: Array) -> tuple[Array, Array]:
        following = dynamics.transition(state, shock)
        return following, following

    first = first_state(dynamics, start, shocks[0])
    return jnp.concatenate([first[None], lax.scan(step, first, shocks[1:])[1]])


@jax.jit
def variables_at(dynamics: Dynamics, states: Array) -> Array:
    return in_chunks(lambda state: dynamics.variables(state), POINTS_AT_ONCE, states)


@jax.jit
def path_from(dynamics: Dynamics, start: Array, shocks: Array) -> tuple[Array, Array]:
    """The states and the variables, a row for each period of `shocks`."""
    states = state_path(dynamics, start, shocks)
    return states, variables_at(dynamics, states)


@functools.partial(jax.jit, static_argnums=2)
def draw_noise(dynamics: Dynamics, key: Array, periods: int) -> tuple[Array, Array]:
    """Draw shocks and measurement errors. With one key, a longer draw extends a shorter one."""
    equations, (for_shocks, for_errors) = dynamics.equations, jax.random.split(key)
    errors = jax.random.normal(for_errors, (periods, equations.noise_factor.shape[1]))
    structure = equations.structure
    errors = from_normal(equations.distributions_of(structure.measurement_errors), errors)
    shocks = standard_shocks(dynamics, for_shocks, (periods,))
    return shocks @ equations.shock_factor.T, errors @ equations.noise_factor.T


def burn_in(dynamics: Dynamics) -> int:
    """Enough periods for the slowest stable root of the linear solution to forget the start."""
    if is_traced(dynamics.linear.transition):
        return _TRACED_BURN_IN
    roots = np.abs(np.linalg.eigvals(dynamics.linear.transition))
    slowest = roots[roots < UNIT_ABOVE].max(initial=0.0)
    periods = np.clip(8 / (1 - slowest), _SHORTEST_BURN_IN, _LONGEST_BURN_IN)
    return 2 ** int(np.ceil(np.log2(periods)))


def long_run(
    dynamics: Dynamics, key: Array, periods: int, discarded: int, active: Any
) -> tuple[Array, Array]:
    """States and variables of many independent paths: periods x paths x entries.

    Only the orthogonalised shocks that are `active` hit.
    """
    # All burn-ins share one program, but reverse mode needs a loop whose length is known.
    static = (2, 3) if is_traced(dynamics) else 2
    return jax.jit(_long_run, static_argnums=static)(dynamics, key, periods, discarded, active)


def _long_run(
    dynamics: Dynamics, key: Array, periods: int, discarded: int, active: Array
) -> tuple[Array, Array]:
    factor = dynamics.equations.shock_factor * active

    def step(states: Array, period: Array) -> Array:
        shocks = standard_shocks(dynamics, jax.random.fold_in(key, period), (_PATHS,)) @ factor.T
        return jax.vmap(lambda state, shock: dynamics.transition(state, shock))(states, shocks)

    def kept(states: Array, period: Array) -> tuple[Array, tuple[Array, Array]]:
        states = step(states, period)
        return states, (states, jax.vmap(lambda state: dynamics.variables(state))(states))

    states = jnp.tile(dynamics.rest, (_PATHS, 1))
    states = lax.fori_loop(0, discarded, lambda period, states: step(states, period), states)
    return lax.scan(kept, states, discarded + jnp.arange(-(-periods // _PATHS)))[1]


def warn_about_path(
    what: str, dynamics: Dynamics, states: Any, values: Any, off_grid: bool | np.bool_ = True
) -> None:
    """Warn if a path explodes or is undefined, and with `off_grid` if it leaves the grid's bounds.

    Time is the first axis of `states` and `values`. It does nothing under jit, vmap or grad.
    """
    if is_traced(values):
        return
    states, values = np.asarray(states), np.asarray(values)
    rest = np.asarray(dynamics.rest)
    first_move = np.abs(states[0] - rest).max(initial=0.0)
    sane = np.abs(states - rest) < _EXPLODED * (1 + np.abs(rest) + first_move)
    broken = ~sane.reshape(len(sane), -1).all(axis=1)
    broken |= ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if broken.any():
        unpruned = dynamics.series.order > 1 and not dynamics.series.is_pruned
        advice = " Use pruning=True, whose paths cannot explode." if unpruned else ""
        first = np.atleast_2d(states[np.argmax(broken)])
        undefined = ~np.isfinite(np.atleast_2d(values[np.argmax(broken)])).all(axis=-1)
        advice += f" {dynamics.region.explain_undefined(first[undefined.argmax()])}".rstrip()
        warn(f"{what} exploded or became undefined, from period {np.argmax(broken) + 1}.{advice}")
    if off_grid:
        warn_if_off_grid(what, dynamics, states.reshape(-1, states.shape[-1]))


def warn_if_off_grid(what: str, dynamics: Dynamics, states: np.ndarray) -> None:
    """Warn if any row of `states` lies beyond a global solution's bounds."""
    bounds = dynamics.region.bounds()
    if bounds is not None:
        reduction = reduced(dynamics.equations.structure)
        points = states if reduction.changes_nothing else np.asarray(_grid_points(dynamics, states))
        extremes = np.fmin.reduce(points), np.fmax.reduce(points)
        warn_if_outside(what, reduction.core.states, *extremes, bounds)


@jax.jit
def _grid_points(dynamics: Dynamics, states: Array) -> Array:
    return jax.vmap(lambda state: dynamics.region.point(state))(states)
