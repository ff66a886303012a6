"""Choose the domain and the basis of a global solution, by the Euler errors on a simulation.

The first candidate that is good enough ends the search, and a `Budget` bounds it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.errors import ModelError, SolveError
from jaxdsge.model.model import Model
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.projection import causes, cost
from jaxdsge.solvers.projection.diagnosis import diagnosis
from jaxdsge.solvers.projection.domain import ELLIPSOID, FITTED_BOX, ROTATED_BOX, Domain
from jaxdsge.solvers.projection.dynamics import ProjectionDynamics
from jaxdsge.solvers.projection.options import ProjectionOptions
from jaxdsge.solvers.projection.search import fitting
from jaxdsge.solvers.projection.search.budget import FEWEST_STEPS, MOST_BYTES, Budget
from jaxdsge.solvers.projection.search.trial import QUADRATURE_LEVEL, Trial, mean_error, trial
from jaxdsge.solvers.solver import Allowance, AllowanceSpent, DomainCheck, Solver
from jaxdsge.status import Status

# A candidate is good enough if at most this share of its simulation is outside its domain, and its
# Euler error meets one of the next two limits.
_MOST_OUTSIDE = 0.015
_OF_PERTURBATION = 0.7  # The error must be below this share of a perturbation solution's.
_ROUNDING = 1e-11  # Or it must be below this, which is mere rounding.
# With more than this outside, a root of the grid's equations does not count as a solution.
_NO_SOLUTION = 0.1
_REFITS = 3  # A domain is fitted again to its own simulation at most this often.
_NARROWER = 0.6  # A first domain without a solution is scaled by this, to get a simulation at all.
_TRIMMED = 0.85  # A refitted one is scaled by this, and so may still hold the economy.
# The equations must hold this well on a grid that is moved along a unit root.
_SYMMETRY_TOLERANCE = 1e-6
# The whole search may take this many seconds. These and the next are estimates by `cost`.
_SEARCH = 65.0
_IMPROVEMENT = 10.0  # Once an ellipsoid is sound, no costlier candidate than this is tried.
_COMPARISON = 8.0  # The Euler errors of the perturbation solution to beat may take this long.
# If a step with the whole Jacobian takes longer, the Krylov method is used.
_LEAST_SQUARES_STEP = 1.0
# A candidate gets this many steps. A domain that needs more would be slow for every parameter
# vector, and is rarely accurate.
_STEPS = 30
_MORE_STEPS = 1.5  # A box gets more steps, as many as fit in this many seconds.
_FAILED_STAGES = 3  # the whole domain and shocks, a half of them, and a quarter
_SLOW_STEP = 0.1  # A step that takes more seconds than this is slow: see `_Search._try`.

_NO_DOMAIN = (
    "No global solution was found on any domain that holds the economy, and narrower bounds would "
    "only cut off states that it visits. With shocks this large there may be no equilibrium, as "
    "when they drive a variable that is written in logs to zero. Try smaller shocks."
)
_NO_TIME = (
    "No global solution was found before the search for a domain reached its limit of work. Try a "
    "lower level, smaller shocks or jd.Perturbation(3). With domain='box', or with stated bounds, "
    "there is no such limit."
)
_NO_TIME_FOR_ANOTHER = (
    "No global solution was found: attempts that failed, at the calibration or at these values, "
    "left too little of the limit of work to search for a domain again. Give both the model's "
    "file and params values that have a solution, or try a lower level or jd.Perturbation(3). "
    "With domain='box', or with stated bounds, there is no such limit."
)


class _Candidate(NamedTuple):
    solver: ProjectionOptions
    dynamics: ProjectionDynamics
    trial: Trial


def chosen_domain(
    solver: ProjectionOptions,
    model: Model,
    solve: Callable[[Solver], Dynamics],
    allowance: Allowance,
) -> tuple[Solver, DomainCheck]:
    """The solver on the best domain that was found, and how that domain fared.

    It tries the automatic box; then ellipsoids, with and without logs and a higher degree; and last
    a fitted and a rotated box. In a large model the rotated box comes second. `solve` gives any
    solver's solution.
    """
    with Budget(model, solve, _SEARCH, allowance) as budget:
        search = _Search(solver, budget)
        cause = search.run()
    box, best = search.box, search.best
    if cause or (box.dynamics.status != Status.OK and best.trial.outside > _NO_SOLUTION):
        advice = _NO_TIME if budget.is_exhausted else _NO_DOMAIN
        explain = functools.partial(_failure, box.dynamics, search.ellipsoid, cause, advice)
        return box.solver, DomainCheck(False, solution=box.dynamics, explain_failure=explain)
    warning = _warning(best.trial)
    return best.solver, DomainCheck(not warning, warning, best.dynamics)


def _failure(
    box: ProjectionDynamics, ellipsoid: ProjectionDynamics | None, cause: str, advice: str
) -> str:
    """Why no domain had a solution: the `cause` if there is one, or else where the box fails."""
    if box.status == Status.NOT_STATIONARY:
        return advice if advice == _NO_TIME else box.region.explain_failure()
    if not cause and ellipsoid is not None and not causes.can_be_probed(box.system):
        cause = causes.rough_fold(ellipsoid.system)
    if cause:
        return f"No global solution was found. {cause}"
    where = diagnosis(box.system, box.outcome) + causes.bad_sides(box.system)
    return f"{advice} On the automatic box: {where}"


def _stays_inside(result: Trial) -> bool:
    """Whether no simulated path exploded, and the domain holds nearly all of the simulation."""
    return not result.exploded and result.outside <= _MOST_OUTSIDE


def _warning(result: Trial) -> str:
    """What is wrong with a candidate's simulation, or nothing if it stays inside."""
    if result.points is None:
        return (
            "The global solution is not the stable one: it meets the equations on its grid, but "
            "most simulated paths explode. Do not use it. Try another level, or state bounds."
        )
    if not _stays_inside(result):
        exploded = f", and {result.exploded:.1%} of the paths explode" if result.exploded else ""
        return (
            f"No domain was found that holds the economy: {result.outside:.1%} of a simulation is "
            f"outside the best one{exploded}. There may be no equilibrium out there. Look at "
            "euler_errors(over='simulation') before using this solution."
        )
    return ""


def _is_sound(result: Trial) -> bool:
    """Whether the simulation stays in the domain, and the equations are defined along it."""
    return _stays_inside(result) and result.is_defined


class _Search:
    """The candidates tried so far: the automatic `box`, the first `ellipsoid`, and the `best`."""

    def __init__(self, solver: ProjectionOptions, budget: Budget):
        self._solver, self._budget, self._model = solver, budget, budget.model
        self._local: Dynamics | None = None
        self._judged: tuple[Trial | None, bool] = None, False
        self.ellipsoid: ProjectionDynamics | None = None
        on_box = self._on("box")
        dynamics = budget.attempt(on_box, self._steps(on_box))
        if dynamics is None:
            if Budget(budget.model, budget.solve, _SEARCH, Allowance()).affords(on_box):
                raise AllowanceSpent(_NO_TIME_FOR_ANOTHER)
            raise SolveError(_too_large(on_box, budget))
        self.box = self.best = _Candidate(on_box, dynamics, trial(dynamics))
        self._core = dynamics.system.core

    def run(self) -> str:
        """Try the other candidates, and keep the best in `best`.

        It returns a message if it finds a reason why no domain can have a solution, such as shocks
        in percent, and otherwise an empty string.
        """
        box, core = self.box.dynamics, self._core
        if box.linear.status != Status.OK or self._is_good_enough():
            return ""
        box_failed = box.status != Status.OK
        if box_failed and (cause := causes.percent_shocks(core)):
            return cause
        logs, has_trends = fitting.log_choices(core), fitting.has_unit_roots(core)
        boxes = [] if has_trends else [(shape, 0, logs[0]) for shape in (FITTED_BOX, ROTATED_BOX)]
        has_ellipsoids = self._solver.takes_complete_polynomials
        is_large = bool(boxes) and has_ellipsoids and self._needs_krylov(logs[0])
        if is_large:
            # That method often stalls on an ellipsoid, and a rotated box has far fewer points.
            self._consider([boxes.pop()])
        # A trend is linear either in logs or in levels, and the other way is slow to fail.
        groups = [[logs[-1]], [logs[0]]] if has_trends else [logs[::-1]]
        for group in groups if has_ellipsoids else []:
            self._consider([(ELLIPSOID, 0, each) for each in group])
            if self.best.trial.outside < _NO_SOLUTION:
                # A higher degree adds accuracy, but rarely solves what the lower one cannot.
                self._consider([(ELLIPSOID, 1, each) for each in group])
        if has_trends or self._has_sound_ellipsoid or (is_large and _is_sound(self.best.trial)):
            return ""
        # Where there is no equilibrium, more candidates could only find a spurious root.
        may_fold = box_failed and _warning(self.best.trial)
        if may_fold and (cause := causes.fold(box.system, self._budget.allowance)):
            return cause
        self._consider(boxes)
        if box_failed and not _is_sound(self.best.trial):
            self._finish_box()
        return ""

    def _needs_krylov(self, logs: fitting.Choice) -> bool:
        """Whether an ellipsoid has too many unknowns for the whole Jacobian."""
        solver = self._on(fitting.normal_domain(self._core, ELLIPSOID, 0, logs))
        return solver.newton_method(self._model.structure) == "krylov"

    def _finish_box(self) -> None:
        """Give the automatic box the steps that are left, if it was stopped early."""
        solver, taken = self.box.solver, int(self.box.dynamics.outcome.iterations)
        if not self._steps(solver) <= taken < solver.most_steps(self._model.structure):
            return
        if self._budget.left < 2 * taken * solver.cost(self._model).step:
            self._budget.is_exhausted = True
        elif (dynamics := self._budget.attempt(solver, share=0.5)) is not None:
            self.box = self._ranked(_Candidate(solver, dynamics, trial(dynamics)))

    @property
    def _has_sound_ellipsoid(self) -> bool:
        shape = getattr(self.best.solver.domain, "shape", None)
        return shape == ELLIPSOID and _is_sound(self.best.trial)

    def _is_good_enough(self) -> bool:
        if self._judged[0] is not (result := self.best.trial):
            self._judged = result, _is_sound(result) and self._beats_perturbation(result)
        return self._judged[1]

    def _beats_perturbation(self, result: Trial) -> bool:
        """Whether the trial's Euler error is clearly below perturbation's at the same states.

        From level 3 on the comparison is with order 3, or with a lower order if that costs too
        much. Below level 3 it is with order 1.
        """
        assert result.states is not None
        if result.error < _ROUNDING:
            return True
        model = self._model
        nodes = len(model.structure.shock_rule(QUADRATURE_LEVEL).weights)
        for order in (3, 2, 1) if self._solver.level >= 3 else (1,):
            seconds = cost.perturbation_errors(model.structure, order, nodes)
            if seconds <= _COMPARISON and Perturbation(order).working_bytes(model) <= MOST_BYTES:
                break
        try:
            self._local = self._local or self._budget.solve(Perturbation(order))
        except ModelError:  # The shocks lack the moments.
            return True
        self._budget.charge(seconds)
        return result.error < _OF_PERTURBATION * mean_error(self._local, result.states)

    def _consider(self, family: list[tuple[str, int, fitting.Choice]]) -> None:
        """Try each shape, extra degree and choice of logs, while that is worth its cost."""
        for member in family:
            normal = fitting.normal_domain(self._core, *member)
            is_costly = self._budget.least_cost(self._on(normal)) > _IMPROVEMENT
            if not ((is_costly and self._has_sound_ellipsoid) or self._is_good_enough()):
                self._refine(normal)

    def _refine(self, normal: Domain) -> None:
        """Solve, simulate and fit again, until the simulation stays in the domain."""
        points = self.best.trial.points
        first = normal if points is None else fitting.fitted(normal, self._core, points)
        narrower = (fitting.narrowed(each, _NARROWER) for each in (first, normal))
        for domain in dict.fromkeys([first, *narrower]):
            result, is_hopeless = self._try(domain)
            if result.points is not None or is_hopeless:
                break
        for _ in range(_REFITS):
            if result.points is None or _stays_inside(result):
                break
            refitted = fitting.fitted(normal, self._core, result.points)
            result = self._try(refitted)[0]
            if result.points is None:
                result = self._try(fitting.narrowed(refitted, _TRIMMED))[0]

    def _try(self, domain: Domain) -> tuple[Trial, bool]:
        """Solve on this domain. Gives the trial, and whether to give up on narrower domains.

        The search gives up if the budget is spent. It also does after a failure with slow steps, if
        the continuation failed even on a fraction of this domain, or another domain is sound.
        """
        solver = self._on(domain)
        dynamics = self._budget.attempt(solver, self._steps(solver))
        if domain.shape == ELLIPSOID and self.ellipsoid is None:
            self.ellipsoid = dynamics
        if dynamics is None:
            return Trial(), True
        if dynamics.status != Status.OK:
            outcome, is_slow = dynamics.outcome, solver.cost(self._model).step > _SLOW_STEP
            is_far = bool(outcome.reached == 0 and outcome.attempts >= _FAILED_STAGES)
            return Trial(), is_slow and (is_far or _is_sound(self.best.trial))
        if domain.unit_roots and not _is_free_of_trends(dynamics):
            return Trial(), False
        return self._ranked(_Candidate(solver, dynamics, trial(dynamics))).trial, False

    def _ranked(self, candidate: _Candidate) -> _Candidate:
        """Return the candidate, after making it the `best` if it beats that."""
        if _rank(candidate.trial) < _rank(self.best.trial):
            self.best = candidate
        return candidate

    def _on(self, domain: Domain | Literal["box"]) -> ProjectionOptions:
        """The solver on this domain, by the Krylov method if the whole Jacobian costs too much."""
        solver = replace(self._solver, domain=domain)
        price = solver.cost(self._model)
        is_costly = price.memory > MOST_BYTES or (price.memory and price.step > _LEAST_SQUARES_STEP)
        return replace(solver, method="krylov") if is_costly and solver.method == "auto" else solver

    def _steps(self, solver: ProjectionOptions) -> int:
        """The most steps that this candidate may take: the user's limit, if there is one."""
        steps = _STEPS
        if getattr(solver.domain, "shape", None) != ELLIPSOID:
            cheap = int(_MORE_STEPS / solver.cost(self._model).step)
            steps = min(max(steps, cheap), solver.most_steps(self._model.structure))
        return solver.max_iterations or steps


def _too_large(solver: ProjectionOptions, budget: Budget) -> str:
    model = budget.model
    size = max(solver.working_bytes(model), solver.cost(model).memory) / 2**30
    return (
        f"Level {solver.level} in {len(solver.grid_states(model))} states is too large for the "
        f"search for a domain: {FEWEST_STEPS} steps on the automatic box alone would take about "
        f"{budget.least_cost(solver):,.0f} s and {size:.1f} GB. Try a lower level or "
        "jd.Perturbation(3), or pass domain='box' to solve on that box, unchecked."
    )


def _rank(result: Trial) -> tuple[float, ...]:
    """A sort key by which the better trial comes first."""
    is_far, is_out = result.outside > _NO_SOLUTION, result.outside > _MOST_OUTSIDE
    return is_far, result.exploded, is_out, not result.is_defined, result.error


def _is_free_of_trends(dynamics: ProjectionDynamics) -> bool:
    """Whether the equations still hold when the whole grid is moved along each unit root.

    They do for a price level, and not for a level that real decisions depend on.
    """
    return bool(_misfit_along_trends.on_host(dynamics) < _SYMMETRY_TOLERANCE)


@jit_when_hot
def _misfit_along_trends(dynamics: ProjectionDynamics) -> Array:
    """The equations' largest residual when the grid is moved along each unit root in turn."""
    system, frame = dynamics.system, dynamics.system.frame
    assert frame is not None
    misfits = []
    for axis in range(frame.unbounded):
        moved = replace(frame, centre=frame.centre + 5 * frame.axes[:, -1 - axis])
        shifted = replace(system, frame=moved, relative=True)
        misfits.append(
            shifted.residual(jax.vmap(lambda s: dynamics.interpolant(s))(shifted.states))
        )
    return jnp.abs(jnp.stack(misfits)).max()
