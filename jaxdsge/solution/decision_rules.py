"""A solution's decision rules by the user's names, and their Euler errors."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.keys import Key, as_generator, as_key
from jaxdsge.backend.machine import require_memory
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, SolveError, require_count
from jaxdsge.model.model import Model
from jaxdsge.report.page import without_noise
from jaxdsge.solution import simulation
from jaxdsge.solution.euler_errors import USUAL_POINTS, EulerErrors, affordable_rows, euler_errors
from jaxdsge.solution.named_states import GridBounds, reduced_equations, state_vectors
from jaxdsge.solution.results import ByName, by_name
from jaxdsge.solvers.driver import calibrated_values
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.projection.bounds import box, stated_bounds
from jaxdsge.solvers.projection.reduction.reduced_model import reduced
from jaxdsge.solvers.solver import Solver
from jaxdsge.status import Status

_POINTS_FOR_SIZES = 1_000
_first_order_dynamics = jax.jit(lambda linear: Perturbation().solve(linear, None))


class DecisionRules:
    """A solution's steady state, policies and Euler errors. `Solution` adds paths and moments."""

    def __init__(self, model: Model, solver: Solver, dynamics: Dynamics, unset: tuple[str, ...]):
        self._unset = unset  # sizes of measurement errors, which stand at zero for now
        self.model, self.solver, self.dynamics = model, solver, dynamics
        self.structure = model.structure

    @property
    def status(self) -> Any:
        """Always `Status.OK` after a plain call; under jit, vmap or grad, the code as an array."""
        return self.dynamics.status if is_traced(self.dynamics.status) else Status.OK

    @property
    def params(self) -> ByName:
        """The values used, with those that the steady state sets."""
        values = by_name(self.structure.parameters, self.dynamics.equations.theta)
        never_set = self.model.calibration.placeholders.union(self._unset)
        return ByName({name: value for name, value in values.items() if name not in never_set})

    @functools.cached_property
    def _first_order(self) -> Expansion:
        return self.dynamics.taylor_expansions().variables

    @property
    def steady_state(self) -> ByName:
        """Every variable at the deterministic steady state."""
        return by_name(self.structure.variables, self._first_order.level)

    @property
    def bounds(self) -> dict[str, tuple[float, float]] | None:
        """The box of a global solution, or the one around its domain, by the grid's states."""
        bounds = self.dynamics.region.bounds()
        return None if bounds is None else GridBounds(self.dynamics.linear, *bounds)

    @property
    def iterations(self) -> int | None:
        """How many steps the global solver took."""
        grid = self.dynamics.region.grid()
        return None if grid is None else grid.iterations

    @property
    def method(self) -> str | None:
        """How a global solution was found, such as "newton" or "krylov with continuation"."""
        grid = self.dynamics.region.grid()
        return None if grid is None else grid.method

    def policy(self, states: Mapping[str, Any]) -> ByName:
        """Every variable at these states: numbers or arrays. A state left out is at rest.

        Args:
            states: By name, such as `{"k(-1)": [0.1, 0.2], "e": 0.0}`. A perturbation solution is
                evaluated as its whole polynomial, without pruning.
        """
        points, shape = state_vectors(self.dynamics.linear, states)
        if len(points) and not is_traced((points, self.dynamics)):
            simulation.warn_if_off_grid("The given states", self.dynamics, points)
        values = _policy(self.dynamics, points)
        return by_name(self.structure.variables, values.T.reshape(values.shape[1], *shape))

    def to_frame(self) -> pd.DataFrame:
        """Global: the grid, with both policies. Perturbation: the steady state and the slopes."""
        dynamics, grid = self.dynamics, self.dynamics.region.grid()
        if grid is None:
            return self.linear_frame()
        table = pd.DataFrame(grid.points, columns=grid.states)
        states = state_vectors(dynamics.linear, table)[0]
        nonlinear, linear = (
            by_name(self.structure.policies, _choices(each, states).T)
            for each in (dynamics, self.first_order.dynamics)
        )
        names = [name for name in self.model.policies if name not in grid.exact_policies]
        columns = {name: nonlinear[name] for name in names}
        columns |= {f"{name} (linear)": linear[name] for name in names}
        return table.join(pd.DataFrame(columns))

    @functools.cached_property
    def first_order(self) -> "DecisionRules":
        """The linear solution at the same parameters."""
        dynamics = _first_order_dynamics(self.dynamics.linear)
        return DecisionRules(self.model, Perturbation(), dynamics, self._unset)

    def linear_frame(self) -> pd.DataFrame:
        """The steady state and the first-order slopes, with a row for each variable."""
        linear, (levels, slopes, *_) = self.dynamics.linear, self._first_order
        states, columns = list(self.model.states), ["steady state", *self.model.states]
        table = pd.DataFrame(np.column_stack([levels, slopes]), self.structure.variables, columns)
        if not self.structure.states_are_lags:
            following = np.column_stack([levels[: len(states)], linear.transition, linear.impact])
            rows = pd.DataFrame(
                following, [f"next {s}" for s in states], [*columns, *self.model.shocks]
            )
            table = pd.concat([rows, table.drop(states)]).fillna(0.0)
        return without_noise(table)

    def euler_errors(
        self,
        points: int | None = None,
        key: Key | None = None,
        *,
        over: str | Mapping[str, Any] = "box",
    ) -> EulerErrors:
        """The model's Euler-error equations, with a finer quadrature than the solver's.

        A model without such equations gets its conditions, as the relative change in the policies
        that would meet them.

        Args:
            points: How many; 10,000 by default. If those would take over half a minute, by an
                estimate, the default is an even share of them, with a warning.
            key: An integer or a JAX key; 0 by default.
            over: "box" for uniform random points of the domain,
                "simulation" for a path from the steady state,
                or the states by name, such as the `states` of another solution's errors.
        """
        dynamics = self.dynamics
        if not isinstance(over, str):
            if points is not None or key is not None:
                raise Error("With the states given, nothing is drawn: leave out points and key.")
            return self._euler_errors(np.asarray(state_vectors(dynamics.linear, over)[0]))
        if over not in ("box", "simulation"):
            raise Error(f"over must be 'box', 'simulation' or the states by name, not {over!r}.")
        rows = affordable_rows(dynamics) if points is None else slice(None)
        points, key = USUAL_POINTS if points is None else points, 0 if key is None else key
        require_count("points", points, 1)
        self._require_memory(f"Euler errors at {points:,} points", points)
        if over == "box":
            return self._euler_errors(self._in_box(points, key)[rows])
        path = _state_path(dynamics, simulation.draw_noise(dynamics, as_key(key), points)[0])
        return self._euler_errors(dynamics.series.model_states(np.asarray(path)[rows]))

    def _require_memory(self, what: str, rows: int) -> None:
        """Refuse if this many rows of states and variables, held twice, exceed the memory."""
        entries = len(self.dynamics.rest) + len(self.structure.variables) + len(self.model.shocks)
        require_memory(what, 16 * rows * entries)

    def _euler_errors(self, states: np.ndarray) -> EulerErrors:
        """The errors in units taken from the box, so that none depends on the other `states`."""
        try:
            usual = self._in_box(_POINTS_FOR_SIZES, 0)
        except Error:  # There is no box, or its corners are beyond a law's range.
            usual = states
        return euler_errors(self.dynamics, states, usual)

    def _in_box(self, points: int, key: Key) -> np.ndarray:
        """Uniform random states from the domain, or from `grid_box` for a local solution."""
        # A global solution is exact in the states that its grid drops, but a local one is not.
        names = reduced(self.structure).core.states
        draws = self.dynamics.region.random_points(as_generator(key), points)
        if draws is None:
            bounds = self.grid_box.with_dropped_states()
            names, (lower, upper) = tuple(bounds), np.reshape(list(bounds.values()), (-1, 2)).T
            draws = as_generator(key).uniform(lower, upper, (points, len(lower)))
        return np.asarray(state_vectors(self.dynamics.linear, by_name(names, draws.T))[0])

    @property
    def grid_box(self) -> GridBounds:
        """A global solution's finite bounds, or for a local one the box that it would have."""
        linear, bounds = self.dynamics.linear, self.dynamics.region.bounds()
        if bounds is None:
            steady = calibrated_values(self.model, np.asarray(linear.steady.equations.theta))[1]
            bounds = box(
                reduced_equations(linear), stated_bounds(self.model, {}, False, {}, steady)
            )
        elif np.isinf(bounds).any() and (grid := self.dynamics.region.grid()):  # along a unit root
            ends = grid.points.min(axis=0), grid.points.max(axis=0)
            bounds = tuple(np.where(np.isinf(bounds), ends, bounds))
        if np.isnan(bounds).any():
            raise SolveError(Status.NOT_STATIONARY.advice)
        return GridBounds(linear, *bounds)


@jax.jit
def _policy(dynamics: Dynamics, points: Array) -> Array:
    return simulation.variables_at(dynamics, jax.vmap(lambda point: dynamics.embed(point))(points))


@jax.jit
def _choices(dynamics: Dynamics, states: Array) -> Array:
    return jax.vmap(lambda state: dynamics.policy(state))(states)


@jax.jit
def _state_path(dynamics: Dynamics, shocks: Array) -> Array:
    return simulation.state_path(dynamics, dynamics.rest, shocks)
