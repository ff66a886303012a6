"""`solve`, and the solution as users see it."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.errors import Error, ModelError, SolveError, require_count, suggestion, warn
from jaxdsge.model import symbols
from jaxdsge.model.equations import Equations
from jaxdsge.model.model import Model, Params, require_model
from jaxdsge.numerics.keys import Key, as_generator
from jaxdsge.numerics.quadrature import MAX_LEVEL, sparse_normal_rule
from jaxdsge.solvers.bounds import box
from jaxdsge.solvers.collocation import policy_sizes
from jaxdsge.solvers.dynamics import Dynamics, Solver, require_solver
from jaxdsge.solvers.kernel import set_up, solve_vector
from jaxdsge.solvers.linear import explain_linear_failure
from jaxdsge.solvers.perturbation import first_order
from jaxdsge.solvers.results import ByName, EulerErrors, Paths, warn_if_outside
from jaxdsge.solvers.smolyak import Global, Smolyak
from jaxdsge.status import Status

_POINTS_AT_ONCE = 1024
_compiled_solve = jax.jit(solve_vector, static_argnums=(0, 1))


def solve(model: Model, solver: Solver | None = None, params: Params | None = None) -> "Solution":
    """Solve the model at its calibration, overridden by `params`. The default is `Smolyak()`."""
    require_model(model)
    solver = Smolyak() if solver is None else solver
    require_solver(solver)
    structure = model._structure
    # Measurement errors play no part in the solution, so their sizes may be left unset.
    unset_errors = set(map(symbols.stderr_name, structure.measurement_errors)) - set(model.params)
    theta = model._vector({**dict.fromkeys(unset_errors, 0.0), **model._values(params)})
    if not isinstance(theta, np.ndarray):
        raise Error("jd.solve raises errors, so it cannot run under jit, vmap or grad.")
    dynamics = _compiled_solve(structure, solver, theta, set_up(model, solver, theta))
    linear_status = Status(int(dynamics.linear.status))
    if linear_status != Status.OK:
        linearisation = dynamics.linear.steady.linearisation
        raise SolveError(explain_linear_failure(structure, linearisation, linear_status))
    if dynamics.status != Status.OK:
        raise SolveError(dynamics.explain_failure())
    return Solution(model, solver, dynamics)


class Solution:
    """A solved model. Get one from `jd.solve`."""

    def __init__(self, model: Model, solver: Solver, dynamics: Dynamics):
        self.model, self.solver, self._dynamics = model, solver, dynamics

    @functools.cached_property
    def _first_order(self) -> tuple[np.ndarray, np.ndarray]:
        linear = _compiled_first_order(self._dynamics.linear)
        return np.asarray(linear.levels), np.asarray(linear.slopes)

    @property
    def steady_state(self) -> ByName:
        """Every variable at the deterministic steady state."""
        return ByName(self._named(self._first_order[0].tolist()))

    @property
    def bounds(self) -> dict[str, tuple[float, float]] | None:
        """The box of a global solution, by state."""
        bounds = self._dynamics.bounds()
        if bounds is None:
            return None
        return dict(zip(self.model.states, map(tuple, np.transpose(bounds).tolist()), strict=True))

    @property
    def iterations(self) -> int | None:
        """How many steps the global solver took."""
        return int(self._dynamics.iterations) if isinstance(self._dynamics, Global) else None

    def policy(self, states: Mapping[str, Any]) -> ByName:
        """Every variable at these states: numbers or arrays. A state left out is at rest."""
        for name in states.keys():  # noqa: SIM118 (a DataFrame serves too)
            if name not in self.model.states:
                raise ModelError(f"'{name}' is not a state.{suggestion(name, self.model.states)}")
        steady = self.steady_state
        try:
            columns = [np.asarray(states.get(n, steady[n]), dtype=float) for n in self.model.states]
            shape = np.broadcast_shapes(*(column.shape for column in columns))
        except (TypeError, ValueError) as problem:
            raise Error(f"The states must be numbers, or arrays of one shape: {problem}") from None
        points = np.reshape(
            [np.broadcast_to(c, shape) for c in columns], (len(columns), math.prod(shape))
        ).T
        if len(points):
            self._warn_if_outside("The given states", points)
        values = np.asarray(_variables(self._dynamics, points))
        return ByName(self._named([column.reshape(shape)[()] for column in values.T]))

    def to_frame(self) -> pd.DataFrame:
        """Global: the grid, with both policies. Linear: the steady state and the slopes."""
        dynamics, states = self._dynamics, list(self.model.states)
        if not isinstance(dynamics, Global):
            return self._linear_frame()
        policies = list(self.model.policies)
        values = dynamics.system.grid.matrix @ np.asarray(dynamics.coefficients)
        table = np.hstack([dynamics.system.states, values, dynamics.linear_values])
        return pd.DataFrame(table, columns=states + policies + [f"{p} (linear)" for p in policies])

    def _linear_frame(self) -> pd.DataFrame:
        linear, (levels, slopes) = self._dynamics.linear, self._first_order
        states, shocks = list(self.model.states), list(self.model.shocks)
        count = len(states)
        following = np.column_stack([levels[:count], linear.transition, linear.impact])
        others = np.column_stack([levels, slopes, np.zeros((len(levels), len(shocks)))])[count:]
        rows = [f"next {name}" for name in states] + list(self.model._structure.variables[count:])
        columns = ["steady state", *states, *shocks]
        return pd.DataFrame(np.vstack([following, others]) + 0.0, index=rows, columns=columns)

    def euler_errors(self, points: int = 10_000, key: Key = 0) -> EulerErrors:
        """The model's Euler-error equations at uniform random points of the box.

        Expectations use a quadrature one level finer than the solver's. A model without such
        equations gets its equilibrium conditions, as the relative change in the policies that
        would meet them.
        """
        require_count("points", points, 1)
        dynamics, structure = self._dynamics, self.model._structure
        if not structure.euler_errors + structure.conditions:
            raise ModelError("The model has no equilibrium conditions, and so no Euler errors.")
        lower, upper = dynamics.bounds() or self._box_for_a_local_solution()
        states = as_generator(key).uniform(lower, upper, (points, len(lower)))
        level = dynamics.system.quadrature_level + 1 if isinstance(dynamics, Global) else 4
        errors = np.abs(_euler_errors(dynamics, states, min(level, MAX_LEVEL)))
        names = [e.name or f"line {e.line}" for e in structure.euler_errors or structure.conditions]
        undefined = np.isnan(errors).any(axis=1)
        if undefined.any():
            warn(f"The Euler errors are undefined, and count as inf, at {undefined.sum()} points.")
        return EulerErrors(
            ByName(dict(zip(structure.states, states.T, strict=True))),
            ByName(dict(zip(names, np.where(np.isnan(errors), np.inf, errors).T, strict=True))),
        )

    def _box_for_a_local_solution(self) -> tuple[Array, Array]:
        calibrated = set_up(
            self.model, Smolyak(level=1), np.asarray(self._dynamics.equations.theta)
        )
        lower, upper = box(self._dynamics.linear, calibrated.prepared)
        if np.isnan(upper - lower).any():
            raise SolveError(Status.NOT_STATIONARY.advice)
        return lower, upper

    def simulate(
        self, periods: int | None = None, *, key: Key | None = None, shocks: Any = None
    ) -> Paths:
        """A path from the steady state; the first row is the period of the first shock.

        With `periods` (200 by default) and `key` (0), shocks and measurement errors are drawn.
        With `shocks`, a matrix of periods x `model.shocks` in their own units, nothing is drawn
        and the observables carry no measurement error.
        """
        equations, noise = self._dynamics.equations, None
        if shocks is None:
            periods = 200 if periods is None else periods
            require_count("periods", periods, 1)
            shock_factor, noise_factor = map(np.asarray, _factors(equations))
            # One draw for each period, so that a longer path extends a shorter one.
            size = (periods, len(shock_factor) + noise_factor.shape[1])
            normal = as_generator(0 if key is None else key).standard_normal(size)
            shocks = normal[:, : len(shock_factor)] @ shock_factor.T
            noise = normal[:, len(shock_factor) :] @ noise_factor.T
        else:
            shocks = self._shock_matrix(shocks)
            if key is not None or periods not in (None, len(shocks)):
                raise Error("With shocks given, nothing is drawn: leave out periods and key.")
        values = np.array(_variables(self._dynamics, _state_path(self._dynamics, shocks)))
        if noise is not None:
            values[:, values.shape[1] - noise.shape[1] :] += noise
        self._warn_if_outside("The simulation", values[:, : len(self.model.states)])
        broken = ~np.isfinite(values).all(axis=1)
        if broken.any():
            warn(f"The simulation reached undefined values in period {np.argmax(broken) + 1}.")
        named = self._named(list(values.T)) | dict(zip(self.model.shocks, shocks.T, strict=True))
        return Paths(named, pd.RangeIndex(1, len(values) + 1, name="period"))

    def _shock_matrix(self, shocks: Any) -> np.ndarray:
        names = list(self.model.shocks)
        if isinstance(shocks, pd.DataFrame | Mapping):
            table = pd.DataFrame(shocks if isinstance(shocks, pd.DataFrame) else dict(shocks))
            for name in table.columns:
                if name not in names:
                    raise ModelError(f"'{name}' is not a shock.{suggestion(name, names)}")
            shocks = table.reindex(columns=names, fill_value=0.0)
        matrix = np.asarray(shocks, dtype=float)
        if matrix.ndim == 1 and len(names) == 1:
            matrix = matrix[:, None]
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or len(matrix) == 0:
            raise Error(
                f"shocks must have a row for each period and a column for each of "
                f"{', '.join(names)}, but its shape is {matrix.shape}."
            )
        if not np.isfinite(matrix).all():
            raise Error("shocks must be finite numbers.")
        return matrix

    def _named(self, values: list) -> dict[str, Any]:
        return dict(zip(self.model._structure.variables, values, strict=True))

    def _warn_if_outside(self, what: str, states: np.ndarray) -> None:
        extremes = np.fmin.reduce(states), np.fmax.reduce(states)
        warn_if_outside(what, self.model.states, *extremes, self._dynamics.bounds())

    def __repr__(self) -> str:
        return f"<Solution of {self.model.name} by {self.solver}>"


_compiled_first_order = jax.jit(first_order)


@jax.jit
def _factors(equations: Equations) -> tuple[Array, Array]:
    return equations.shock_factor, equations.noise_factor


@jax.jit
def _variables(dynamics: Dynamics, states: Array) -> Array:
    return lax.map(lambda state: dynamics.variables(state), states, batch_size=_POINTS_AT_ONCE)


@jax.jit
def _state_path(dynamics: Dynamics, shocks: Array) -> Array:
    def step(state: Array, shock: Array) -> tuple[Array, Array]:
        following = dynamics.transition(state, shock)
        return following, following

    return lax.scan(step, dynamics.equations.steady_states, shocks)[1]


@functools.partial(jax.jit, static_argnums=2)
def _euler_errors(dynamics: Dynamics, states: Array, level: int) -> Array:
    equations = dynamics.equations
    rule = sparse_normal_rule(len(equations.structure.shocks), level)
    sizes = policy_sizes(lax.map(lambda s: dynamics.policy(s), states, batch_size=_POINTS_AT_ONCE))

    def at(state: Array) -> Array:
        arguments = state, dynamics.policy(state), dynamics.expectations(state, rule)
        if equations.structure.euler_errors:
            return equations.euler_errors(*arguments)
        return equations.relative_f(*arguments, sizes)

    return lax.map(at, states, batch_size=_POINTS_AT_ONCE)
