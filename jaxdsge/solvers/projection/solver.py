"""The global solver: Chebyshev collocation on a grid (Winschel and Kraetzig, 2008)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.serial import one_at_a_time
from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error, ModelError
from jaxdsge.model.model import Model
from jaxdsge.numerics.implicit import implicit_root
from jaxdsge.numerics.interpolation.complete_grid import complete_grid
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.equation_errors import policy_sizes
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.projection import dense_newton, function_iteration, newton_krylov
from jaxdsge.solvers.projection.bounds import (
    StatedBounds,
    box,
    by_grid_state,
    stated_bounds,
)
from jaxdsge.solvers.projection.collocation import Collocation, collocation_residual
from jaxdsge.solvers.projection.continuation import ContinuationResult, with_continuation
from jaxdsge.solvers.projection.domain import Domain, DomainArrays
from jaxdsge.solvers.projection.dynamics import ProjectionDynamics
from jaxdsge.solvers.projection.options import DEFAULTS, ProjectionOptions
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations
from jaxdsge.solvers.projection.reduction.reduced_model import reduced
from jaxdsge.solvers.projection.search.budget import FEWEST_STEPS, SHARE_FOR_ONE
from jaxdsge.solvers.projection.search.fitting import narrowed
from jaxdsge.solvers.projection.search.level_choice import chosen_level
from jaxdsge.solvers.projection.search.selection import chosen_domain
from jaxdsge.solvers.solver import Allowance, DomainCheck, GlobalSolver, Solver
from jaxdsge.status import Status, first_problem, unless

_FEW_UNKNOWNS = 4  # at each point
# Finer grids start from this level's solution. From the linear one, their high powers can
# settle on a root that fits at the points and oscillates between them.
_FIRST_LEVEL = 3
# Points x nodes that fill a processor by themselves. A batch is then solved vector by vector, so
# that none waits for one that fails, which takes twenty times the steps.
_WIDE_ENOUGH = 500
_QUADRATIC_STEPS = 5  # that a quadratic start may take, for each that the solver itself may
_MARGIN = 0.03  # of a domain's width, beyond the states that it grows to hold


class Prepared(NamedTuple):
    """What `Projection.solve` needs besides the options: arrays, and any solution to start from."""

    bounds: StatedBounds
    max_iterations: np.ndarray | Array  # or 0, for the method's default
    domain: DomainArrays | None = None
    start: ProjectionDynamics | None = None
    sharding: Sharding = Sharding()


@dataclass(frozen=True)
class Projection(ProjectionOptions):
    """The algorithm that `Smolyak` and `Tensor` share."""

    @property
    def description(self) -> str:
        return f"global solution of level {self.level}"

    def prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> Prepared:
        """Turn the stated bounds, and any fitted domain, into arrays."""
        # The rule may warn. It must do so here, since a cached program is not traced again.
        model.structure.shock_rule(self._quadrature_level)
        options = self.bounds or {}, self.pin_bounds, self.widen or {}
        stated = stated_bounds(model, *options, calibrated_steady_state)
        prepared = Prepared(stated, np.asarray(self.max_iterations or 0))
        if not isinstance(self.domain, Domain):
            return prepared
        if model.grid_bounds or reduced(model.structure).is_constrained:
            raise ModelError("A model with stated bounds or a kink needs domain='box'.")
        return prepared._replace(domain=DomainArrays(self.domain, reduced(model.structure).core))

    def with_chosen_domain(
        self, model: Model, solve: Callable[[Solver], Dynamics], allowance: Allowance
    ) -> tuple[Solver, DomainCheck]:
        return chosen_domain(self, model, solve, allowance)

    def with_chosen_level(
        self,
        model: Model,
        solve: Callable[[Solver], Dynamics],
        solution: Dynamics | None,
        allowance: Allowance,
    ) -> tuple[Solver, DomainCheck]:
        return chosen_level(self, model, solve, solution, allowance)

    def seconds_for(self, model: Model, solution: Dynamics) -> float:
        assert isinstance(solution, ProjectionDynamics)
        seconds = int(solution.outcome.iterations) * self.cost(model).step
        if quadratic := self.quadratic_start(model.structure):
            seconds += int(solution.quadratic_steps) * quadratic.cost(model).step
        return seconds

    def with_step_limit(
        self, model: Model, allowance: Allowance, solution: Dynamics
    ) -> GlobalSolver:
        seconds = self.seconds_for(model, solution) + SHARE_FOR_ONE * max(allowance.seconds, 0.0)
        steps = max(FEWEST_STEPS, round(seconds / self.cost(model).step))
        is_enough = steps >= self.most_steps(model.structure)
        return self if is_enough else replace(self, max_iterations=steps)

    def holding(self, model: Model, ranges: np.ndarray) -> GlobalSolver | None:
        """Scale a fitted domain as a whole, or widen those sides of a box that are automatic."""
        lowest, highest, lower, upper = ranges
        states, widen = self.grid_states(model), dict(self.widen or {})
        stated = (
            dict(model.grid_bounds)
            | by_grid_state("", reduced(model.structure), self.bounds or {})[0]
        )
        with np.errstate(invalid="ignore"):  # A unit root has no bounds.
            beyond = np.nan_to_num(np.array([lower - lowest, highest - upper]) / (upper - lower))
        beyond = np.where((beyond > 0) & ~np.isin(states, list(stated)), beyond + _MARGIN, 0.0)
        if not beyond.any():
            return None
        if isinstance(self.domain, Domain):
            return replace(self, domain=narrowed(self.domain, 1 + 2 * beyond.max()))
        for name, shares in zip(states, beyond.T, strict=True):
            old = np.array(widen.get(name, (0.0, 0.0)))
            widen[name] = tuple((old + shares * (1 + old.sum())).round(3).tolist())
        return replace(self, widen={name: shares for name, shares in widen.items() if any(shares)})

    @property
    def domain_is_open(self) -> bool:  # type: ignore[override]
        return self.domain in ("auto", "search") and self.widen is None

    def after_failure(self, model: Model) -> GlobalSolver | None:
        is_unchecked = self.domain == "auto" and not model.structure.states_are_lags
        return replace(self, domain="search") if is_unchecked and self.can_be_tried(model) else None

    def starting_from(self, prepared: Any, start: Dynamics) -> Prepared:
        if not isinstance(start, ProjectionDynamics):
            raise Error("start must be a global solution. Without one, the linear solution serves.")
        return prepared._replace(start=start)

    def solve(
        self, linear: LinearSolution, prepared: Any, short_stages: bool = False
    ) -> ProjectionDynamics:
        """Lay the grid on the domain, and solve the collocation equations.

        The search starts from the linear solution, corrected by an earlier solution if one is
        given, by that of level 3 if this one is higher, or by that of `quadratic_start`.
        Derivatives are implicit. `short_stages` is passed to `with_continuation`.
        """
        structure, core = linear.steady.equations.structure, ReducedEquations(linear)
        levels, domain = self._levels(structure), prepared.domain
        newton = self.newton_method(structure)
        if self._complete:  # The Krylov method's rough Jacobian is that of an interpolation.
            grid = complete_grid(len(levels), *self._complete, mirrored=newton == "newton")
        else:
            grid = self._grid(levels)
        if domain is None:
            frame, (lower, upper) = None, box(core, prepared.bounds)
            start = core.linear_unknowns(grid.in_box(lower, upper))
        else:
            core, frame = core.in_logs([domain.log_states, domain.log_policies]), domain.frame(core)
            lower, upper = frame.bounding_box()
            start = core.linear_unknowns(frame.from_unit(jnp.asarray(grid.points)))
        # With many unknowns, the conditions' sensitivities would cost more than all the rest.
        relative = newton == "newton" or start.shape[1] <= _FEW_UNKNOWNS
        sizes, quadrature = policy_sizes(start), self._quadrature_level
        system = Collocation(core, lower, upper, sizes, grid, quadrature, relative, frame=frame)

        earlier, quadratic_steps = prepared.start, jnp.asarray(0)
        if earlier is None and self.method != "iteration" and max(levels, default=1) > _FIRST_LEVEL:
            capped = {name: min(level, _FIRST_LEVEL) for name, level in self._state_levels}
            coarse = replace(self, level=min(self.level, _FIRST_LEVEL), levels=capped)
            earlier = coarse.solve(lax.stop_gradient(linear), prepared)
        elif earlier is None and (quadratic := self.quadratic_start(structure)):
            steps = jnp.minimum(_QUADRATIC_STEPS * prepared.max_iterations, DEFAULTS["newton"][1])
            first = prepared._replace(max_iterations=steps)
            earlier = quadratic.solve(lax.stop_gradient(linear), first, short_stages=True)
            quadratic_steps = earlier.outcome.iterations
        if earlier is not None:
            start += earlier.gap_to_linear(system)
        start = jnp.where(linear.status == Status.OK, start, jnp.nan)

        method = "iteration" if self.method == "iteration" else newton
        searched = system if method == "newton" else replace(system, sharding=prepared.sharding)
        outcome = self._search(
            method, *lax.stop_gradient((searched, start)), prepared.max_iterations, short_stages
        )
        tangent = dense_newton.tangent if newton == "newton" else newton_krylov.tangent
        values = implicit_root(collocation_residual, outcome.values, system, tangent)
        solved = outcome.reached == 1
        status = first_problem(
            linear.status,
            unless(~jnp.isnan(upper - lower).any(), Status.NOT_STATIONARY),
            unless(solved | outcome.defined, Status.UNDEFINED_ON_GRID),
            unless(solved, Status.NOT_CONVERGED),
        )
        polynomials = system.interpolant(grid.fit(jnp.where(solved, values, jnp.nan)))
        return ProjectionDynamics(
            linear,
            status,
            system,
            polynomials,
            outcome._replace(values=values),
            method,
            quadratic_steps,
        )

    def _search(
        self,
        method: str,
        system: Collocation,
        start: Array,
        max_iterations: np.ndarray | Array,
        short_stages: bool,
    ) -> ContinuationResult:
        one = jnp.asarray(1)
        if start.size == 0:
            return ContinuationResult(start, jnp.asarray(True), jnp.ones(()), one, 0 * one)
        tolerance = self.tolerance or DEFAULTS[method][0]
        limit = jnp.where(max_iterations > 0, max_iterations, DEFAULTS[method][1])
        if method == "iteration":
            root = function_iteration.search(system, start, tolerance, limit, self.damping)
            return ContinuationResult(
                root.value, root.defined, 1.0 * root.converged, one, root.iterations
            )
        search = dense_newton.search if method == "newton" else newton_krylov.search
        in_stages: Callable = functools.partial(
            with_continuation,
            functools.partial(search, tolerance=tolerance),
            short_stages=short_stages,
        )
        is_wide = len(system.grid) * len(system.rule.weights) >= _WIDE_ENOUGH
        # With a kink, vectors that have no equilibrium are common, and take twenty times the steps.
        if method == "newton" and (is_wide or system.core.reduction.is_constrained):
            in_stages = one_at_a_time(in_stages)
        return in_stages(system, start, limit)
