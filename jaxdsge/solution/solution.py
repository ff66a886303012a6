"""The solution as users see it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.keys import Key, as_generator, as_key
from jaxdsge.backend.settings import is_traced
from jaxdsge.errors import Error, SolveError, require_count, require_number
from jaxdsge.model.model import Model
from jaxdsge.report.page import Page
from jaxdsge.solution import impulse_responses, plots, reports, simulation
from jaxdsge.solution.euler_errors import EulerErrors, euler_errors
from jaxdsge.solution.moments import Moments
from jaxdsge.solution.named_states import GridBounds, core_of, state_vectors
from jaxdsge.solution.results import ByName, Paths, by_name
from jaxdsge.solution.scenarios import shock_matrix, shock_position, starting_state
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.kernel import calibrated_values
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.solver import Local, Perturbation, linear_expansions
from jaxdsge.solvers.projection.bounds import box, stated_bounds
from jaxdsge.solvers.projection.dynamics import Global
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_FOR_SIZES = 1_000
_compiled_linear_expansions = jax.jit(linear_expansions)


class Solution:
    """A solved model. Get one from `jd.solve`."""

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
        if isinstance(self.dynamics, Local):
            return self.dynamics.expansions.variables
        return _compiled_linear_expansions(self.dynamics.linear).variables

    @property
    def steady_state(self) -> ByName:
        """Every variable at the deterministic steady state."""
        return by_name(self.structure.variables, self._first_order.level)

    @property
    def bounds(self) -> dict[str, tuple[float, float]] | None:
        """The box of a global solution, by the states of its grid."""
        bounds = self.dynamics.bounds()
        return None if bounds is None else GridBounds(self.dynamics.linear, *bounds)

    @property
    def iterations(self) -> int | None:
        """How many steps the global solver took."""
        dynamics = self.dynamics
        return int(dynamics.outcome.iterations) if isinstance(dynamics, Global) else None

    @property
    def method(self) -> str | None:
        """How a global solution was found, such as "newton" or "krylov with continuation"."""
        dynamics = self.dynamics
        if not isinstance(dynamics, Global):
            return None
        return dynamics.method + " with continuation" * bool(dynamics.outcome.attempts > 1)

    def policy(self, states: Mapping[str, Any]) -> ByName:
        """Every variable at these states: numbers or arrays. A state left out is at rest."""
        points, shape = state_vectors(self.dynamics.linear, states)
        if len(points) and not is_traced((points, self.dynamics)):
            simulation.warn_if_off_grid("The given states", self.dynamics, points)
        values = _policy(self.dynamics, points)
        return by_name(self.structure.variables, values.T.reshape(values.shape[1], *shape))

    def to_frame(self) -> pd.DataFrame:
        """Global: the grid, with both policies. Perturbation: the steady state and the slopes."""
        dynamics = self.dynamics
        if not isinstance(dynamics, Global):
            return self.linear_frame()
        reduction = dynamics.system.core.reduction
        table = pd.DataFrame(np.asarray(dynamics.system.states), columns=reduction.core.states)
        states = state_vectors(dynamics.linear, table)[0]
        own, linear = (
            by_name(self.structure.policies, _choices(each, states).T)
            for each in (dynamics, self.first_order.dynamics)
        )
        left_out = reduction.folded + reduction.off_grid
        names = [name for name in self.model.policies if name not in left_out]
        columns = {name: own[name] for name in names}
        columns |= {f"{name} (linear)": linear[name] for name in names}
        return table.join(pd.DataFrame(columns))

    @functools.cached_property
    def first_order(self) -> "Solution":
        linear = self.dynamics.linear
        dynamics = Local(linear, linear.status, _compiled_linear_expansions(linear), None, 1)
        return Solution(self.model, Perturbation(), dynamics, self._unset)

    def linear_frame(self) -> pd.DataFrame:
        linear, (levels, slopes, *_) = self.dynamics.linear, self._first_order
        states, columns = list(self.model.states), ["steady state", *self.model.states]
        table = pd.DataFrame(np.column_stack([levels, slopes]), self.structure.variables, columns)
        if not self.structure.states_are_lags:
            following = np.column_stack([levels[: len(states)], linear.transition, linear.impact])
            rows = pd.DataFrame(
                following, [f"next {s}" for s in states], [*columns, *self.model.shocks]
            )
            table = pd.concat([rows, table.drop(states)]).fillna(0.0)
        return table + 0.0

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
            points: How many; 10,000 by default.
            key: An integer or a JAX key; 0 by default.
            over: "box" for uniform random points, "simulation" for a path from the steady state,
                or the states by name, such as the `states` of another solution's errors.
        """
        dynamics = self.dynamics
        if not isinstance(over, str):
            if points is not None or key is not None:
                raise Error("With the states given, nothing is drawn: leave out points and key.")
            return self._euler_errors(np.asarray(state_vectors(dynamics.linear, over)[0]))
        points, key = 10_000 if points is None else points, 0 if key is None else key
        require_count("points", points, 1)
        if over == "box":
            return self._euler_errors(self._in_box(points, key))
        if over != "simulation":
            raise Error(f"over must be 'box', 'simulation' or the states by name, not {over!r}.")
        path = _state_path(dynamics, simulation.draw_noise(dynamics, as_key(key), points)[0])
        # A pruned state is the sum of its parts.
        blocks = dynamics.blocks if isinstance(dynamics, Local) else 1
        return self._euler_errors(np.sum(np.split(np.asarray(path), blocks, axis=1), axis=0))

    def _euler_errors(self, states: np.ndarray) -> EulerErrors:
        """The policies' sizes come from the box, so that an error does not depend on the others."""
        try:
            usual = self._in_box(_POINTS_FOR_SIZES, 0)
        except SolveError:
            usual = states
        return euler_errors(self.dynamics, states, usual)

    def _in_box(self, points: int, key: Key) -> np.ndarray:
        # A global solution is exact in the states that its grid drops, but a local one is not.
        bounds = (
            self.grid_box.with_dropped_states()
            if isinstance(self.dynamics, Local)
            else self.grid_box
        )
        lower, upper = np.reshape(list(bounds.values()), (-1, 2)).T
        draws = by_name(
            list(bounds), as_generator(key).uniform(lower, upper, (points, len(lower))).T
        )
        return np.asarray(state_vectors(self.dynamics.linear, draws)[0])

    @property
    def grid_box(self) -> GridBounds:
        """For a local solution, the box that a global one would have."""
        linear, bounds = self.dynamics.linear, self.dynamics.bounds()
        if bounds is None:
            steady = calibrated_values(self.model, np.asarray(linear.steady.equations.theta))[1]
            bounds = box(core_of(linear), stated_bounds(self.model, {}, False, steady))
        if np.isnan(bounds).any():
            raise SolveError(Status.NOT_STATIONARY.advice)
        return GridBounds(linear, *bounds)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        over: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> "Figure":
        """Variables over one or two states, against the linear solution.

        Args:
            names: The variables; by default the policies.
            over: One state, or two; by default the first.
            at: Values for the other states, which are otherwise at rest.
        """
        return plots.policies(self, names, over, at)

    def plot_errors(
        self, *, over: str | Sequence[str] | None = None, at: Mapping[str, float] | None = None
    ) -> "Figure":
        """Euler errors over one or two states, against the linear solution's. See `plot`."""
        return plots.errors(self, over, at)

    def simulate(
        self,
        periods: int | None = None,
        *,
        key: Key | None = None,
        shocks: Any = None,
        measurement_errors: bool | None = None,
    ) -> Paths:
        """A path from the steady state; the first row is the period of the first shock.

        Args:
            periods: How many to draw; 200 by default.
            key: An integer or a JAX key; 0 by default.
            shocks: In place of draws, periods x `model.shocks` in their own units.
            measurement_errors: Whether to draw these too, and add them to the observables. By
                default only where shocks are drawn and observables have names of their own.
        """
        if measurement_errors is None:
            measurement_errors = shocks is None and not self.structure.states_are_lags
        if shocks is not None:
            shocks = shock_matrix(self.model, shocks)
            if periods not in (None, len(shocks)) or (key is not None and not measurement_errors):
                raise Error("With shocks given, nothing is drawn: leave out periods and key.")
            periods = len(shocks)
        periods = 200 if periods is None else periods
        require_count("periods", periods, 1)
        if measurement_errors:
            self.model.calibration.require_set({}, self._unset)
        if shocks is None or measurement_errors:
            drawn, errors = simulation.draw_noise(
                self.dynamics, as_key(0 if key is None else key), periods
            )
            shocks = drawn if shocks is None else shocks
        states, values = simulation.path_from_rest(self.dynamics, shocks)
        simulation.warn_about_path("The simulation", self.dynamics, states, values)
        named = {
            **by_name(self.structure.variables, values.T),
            **by_name(self.model.shocks, shocks.T),
        }
        if measurement_errors:
            for name, error in by_name(self.model.observables, errors.T).items():
                named[name] = named[name] + error
        return Paths(named, pd.RangeIndex(1, periods + 1, name="period"))

    def irf(
        self,
        shock: str,
        periods: int = 40,
        *,
        size: float | None = None,
        start: str | Mapping[str, float] = "steady_state",
        draws: int = 2_000,
        key: Key = 0,
    ) -> Paths:
        """The generalised impulse response: the expected path given the shock, less that without.

        Args:
            shock: It hits in the first row. All other shocks stay random.
            periods: The number of rows.
            size: In the shock's own units; one standard deviation by default.
            start: "steady_state", "stochastic_steady_state", "mean", or the states by name.
            draws, key: For global and unpruned solutions, which have no closed form.
        """
        require_count("periods", periods, 1)
        require_count("draws", draws, 1)
        if size is not None and not is_traced(size):
            require_number("size", size, "that is finite", math.isfinite)
        dynamics = self.dynamics
        state = starting_state(self.model, self.solver, dynamics, start, key)
        arguments = (dynamics, state, shock_position(self.model, shock), size, periods)
        if isinstance(dynamics, Local) and dynamics.is_pruned:
            response = impulse_responses.closed_form_response(*arguments)
        else:
            response, *mean_path = impulse_responses.simulated_response(
                *arguments, draws, as_key(key)
            )
            simulation.warn_about_path("The path after the shock", dynamics, *mean_path)
        named = by_name(self.structure.variables, response.T)
        return Paths(named, pd.RangeIndex(1, periods + 1, name="period"))

    def moments(self, *, periods: int = simulation.LONG_RUN, key: Key = 0) -> Moments:
        """Unconditional moments. `periods` and `key` serve those that have no closed form."""
        require_count("periods", periods, 1000)
        return Moments(self.dynamics, periods, as_key(key))

    def report(self) -> Page:
        """The steady state, the linear solution, and for a nonlinear one its grid and errors."""
        return reports.report(self)

    def __repr__(self) -> str:
        return f"<Solution of {self.model.name} by {self.solver}>"

    def _repr_html_(self) -> str:
        return reports.html(self)


@jax.jit
def _policy(dynamics: Dynamics, points: Array) -> Array:
    return simulation.variables_at(dynamics, jax.vmap(lambda point: dynamics.embed(point))(points))


@jax.jit
def _choices(dynamics: Dynamics, states: Array) -> Array:
    return jax.vmap(lambda state: dynamics.policy(state))(states)


@jax.jit
def _state_path(dynamics: Dynamics, shocks: Array) -> Array:
    return simulation.state_path(dynamics, dynamics.rest, shocks)
