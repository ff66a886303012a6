"""The global solution: Chebyshev collocation on a Smolyak grid (Winschel and Kraetzig, 2008)."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, SolveError, require_count, require_number
from jaxdsge.model.model import Model
from jaxdsge.numerics.chebyshev import Interpolant, smolyak_grid, smolyak_size
from jaxdsge.numerics.gaussian import Gaussian
from jaxdsge.numerics.implicit import implicit_root
from jaxdsge.numerics.linalg import row_sizes
from jaxdsge.numerics.newton import Root
from jaxdsge.numerics.quadrature import require_level
from jaxdsge.solvers.bounds import StatedBounds, box, stated_bounds
from jaxdsge.solvers.collocation import (
    Collocation,
    collocation_residual,
    collocation_tangent,
    policy_sizes,
    solve_by_iteration,
    solve_by_newton,
)
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.linear import LinearSolution
from jaxdsge.solvers.stationary import stationary_moments
from jaxdsge.status import Status, first_problem, unless

# Method: its default tolerance and iteration limit. Newton's method takes its last step after
# meeting the tolerance, which leaves an error of about the tolerance's square.
_DEFAULTS = {"newton": (1e-7, 50), "iteration": (1e-11, 10_000)}
# Finer grids start from this level's solution. From the linear one, their high powers can
# settle on a root that fits at the points and oscillates between them.
_FIRST_LEVEL = 3
_MEMORY_LIMIT = 4 * 2**30


@dataclass(frozen=True)
class Smolyak(Solver):
    """Global solution by Chebyshev polynomials on a sparse grid.

    Args:
        level: Level 1 is the centre point; level 3 in two states has 13 points.
        quadrature_level: For the expectations. By default, `level`.
        bounds: `{state: (lower, upper)}`, over those of the model file. They are stated at the
            calibration and move with the steady state. A state without any gets automatic ones.
        pin_bounds: Keep the bounds where they are stated, whatever the parameters.
        method: "newton" solves all points at once; "iteration" is plain function iteration.
        damping: The weight on the old policy in each function iteration.
        tolerance: The step at which to stop: relative to the policies' size for Newton's method,
            and absolute for function iteration.
        max_iterations: The most steps to take before giving up.
    """

    level: int = 3
    _: KW_ONLY
    quadrature_level: int | None = None
    bounds: Mapping[str, tuple[float, float]] | None = field(default=None, compare=False)
    pin_bounds: bool = field(default=False, compare=False)
    method: Literal["newton", "iteration"] = "newton"
    damping: float = 0.0
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        require_count("level", self.level, 1)
        require_level("quadrature_level", self._quadrature_level, 1)
        if self.method not in _DEFAULTS:
            raise Error(f"method must be 'newton' or 'iteration', not {self.method!r}.")
        require_number("damping", self.damping, "in [0, 1)", lambda x: 0 <= x < 1)
        if self.damping and self.method != "iteration":
            raise Error("damping belongs to function iteration: pass method='iteration' too.")
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, "above 0", lambda x: x > 0)
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations, 1)
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))

    @property
    def _quadrature_level(self) -> int:
        return self.level if self.quadrature_level is None else self.quadrature_level

    @property
    def _is_linear(self) -> bool:
        return False

    def _prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> StatedBounds:
        needed = self._working_bytes(model)
        if needed > _MEMORY_LIMIT:
            raise SolveError(
                f"Level {self.level} in {len(model.states)} states has "
                f"{smolyak_size(len(model.states), self.level):,} points and would need about "
                f"{needed / 2**30:,.0f} GB, above the limit of {_MEMORY_LIMIT // 2**30} GB. "
                "Lower the level"
                + (", or try method='iteration'." if self.method == "newton" else ".")
            )
        return stated_bounds(model, self.bounds or {}, self.pin_bounds, calibrated_steady_state)

    def _working_bytes(self, model: Model) -> int:
        points = smolyak_size(len(model.states), self.level)
        nodes = len(model._structure.shock_rule(self._quadrature_level).weights)
        jacobian = 3 * len(model.policies) ** 2 if self.method == "newton" else 0
        return 8 * points**2 * (2 + nodes + jacobian)

    def _solve(self, linear: LinearSolution, prepared: Any) -> "Global":
        equations = linear.steady.equations
        lower, upper = box(linear, prepared)
        grid = smolyak_grid(len(lower), self.level)
        gaps = grid.in_box(lower, upper) - equations.steady_states
        linear_values = equations.steady_policies + jnp.sum(gaps[:, None] * linear.policy, axis=-1)
        system = Collocation(
            equations, lower, upper, policy_sizes(linear_values), grid, self._quadrature_level
        )
        # A vector that has already failed must not keep its batch iterating.
        start = jnp.where(linear.status == Status.OK, linear_values, jnp.nan)
        if self.method == "newton" and self.level > _FIRST_LEVEL:
            coarse = replace(self, level=_FIRST_LEVEL)._solve(lax.stop_gradient(linear), prepared)
            refined = coarse.system.grid.basis_at(grid.points) @ coarse.coefficients
            start = jnp.where(coarse.status == Status.OK, refined, start)
        root = self._search(*lax.stop_gradient((system, start)))
        coefficients = implicit_root(collocation_residual, root.value, system, collocation_tangent)
        status = first_problem(
            linear.status,
            unless(~jnp.isnan(upper - lower).any(), Status.NOT_STATIONARY),
            unless(root.defined, Status.UNDEFINED_ON_GRID),
            unless(root.converged, Status.NOT_CONVERGED),
        )
        policy, iterations = system.interpolant(coefficients), root.iterations.astype(float)
        return Global(linear, status, system, policy, linear_values, coefficients, iterations)

    def _search(self, system: Collocation, start: Array) -> Root:
        if start.size == 0:
            return Root(start, jnp.asarray(True), jnp.asarray(True), jnp.asarray(0))
        tolerance, limit = _DEFAULTS[self.method]
        tolerance, limit = self.tolerance or tolerance, self.max_iterations or limit
        if self.method == "newton":
            return solve_by_newton(system, start, tolerance, limit)
        return solve_by_iteration(system, start, tolerance, limit, self.damping)


def _checked_bounds(bounds: Any) -> dict[str, tuple[float, float]]:
    try:
        checked = {name: (float(lower), float(upper)) for name, (lower, upper) in bounds.items()}
    except (AttributeError, TypeError, ValueError):
        raise Error(f"bounds must look like {{'K': (20, 50)}}, not {bounds!r}.") from None
    for name, (lower, upper) in checked.items():
        if not -math.inf < lower < upper < math.inf:
            raise Error(f"The bounds of {name} must be finite, with the lower one first.")
    return checked


class Global(Dynamics):
    system: Collocation
    interpolant: Interpolant
    linear_values: Array  # the linear policy at the points
    coefficients: Array
    iterations: Array

    @property
    def additive_shocks(self) -> bool:
        return self.equations.additive_shocks

    def policy(self, state: Array) -> Array:
        return self.interpolant(state)

    def transition(self, state: Array, shock: Array) -> Array:
        return self.equations.g(state, self.policy(state), shock)

    def variables(self, state: Array) -> Array:
        z = self.expectations(state, self.system.rule)
        return self.equations.variables(state, self.policy(state), z)

    def measurement(self, state: Array) -> Array:
        if self.equations.measures_expectations:
            z = self.expectations(state, self.system.rule)
        else:
            z = jnp.zeros(len(self.equations.structure.expectations))
        return self.equations.m(state, self.policy(state), z)

    def stationary(self) -> Gaussian:
        return stationary_moments(self)

    def bounds(self) -> tuple[Array, Array]:
        return self.system.lower, self.system.upper

    def explain_failure(self) -> str:
        status = Status(int(self.status))
        if status == Status.NOT_STATIONARY:
            return status.advice
        grid, structure = self.system.grid, self.equations.structure
        at_start = status == Status.UNDEFINED_ON_GRID or not np.isfinite(self.coefficients).all()
        coefficients = grid.inverse @ self.linear_values if at_start else self.coefficients
        residual, jacobian = map(
            np.asarray, jax.jit(Collocation.linearise)(self.system, coefficients)
        )
        misfit = np.abs(residual) / np.asarray(row_sizes(jnp.asarray(jacobian)))
        point, condition = divmod(int(np.argmax(misfit)), len(structure.conditions))
        names = structure.states + structure.policies
        values = [*self.system.states[point], *(grid.matrix @ coefficients)[point]]
        where = ", ".join(
            f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True)
        )
        problem = "is furthest from zero" if np.isfinite(misfit).all() else "is not defined"
        return (
            f"{status.advice} After {int(self.iterations)} iteration(s), the equation on "
            f"{structure.conditions[condition]} {problem} at {where}."
        )
