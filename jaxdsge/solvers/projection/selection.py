"""Choose the domain and the basis of a global solution, by the Euler errors on a simulation.

The first candidate that is good enough ends the search. The candidates run in NumPy, so none has
to be compiled.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.errors import ModelError
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.projection import fitting
from jaxdsge.solvers.projection.causes import fold, percent_shocks
from jaxdsge.solvers.projection.domain import ELLIPSOID, FITTED_BOX, ROTATED_BOX, Domain
from jaxdsge.solvers.projection.dynamics import ProjectionDynamics
from jaxdsge.solvers.projection.trial import Trial, mean_error, trial
from jaxdsge.solvers.solver import DomainCheck, Solver
from jaxdsge.status import Status

# A candidate is good enough if at most this share of its simulation is outside its domain ...
_MOST_OUTSIDE = 0.015
# ... and its error is below this share of perturbation's, or is mere rounding.
_OF_PERTURBATION, _ROUNDING = 0.7, 1e-11
# With more than this outside, a root of the grid's equations does not count as a solution.
_NO_SOLUTION = 0.1
_REFITS = 3
# A domain without a solution is shrunk: to the first share to get a simulation at all, and after a
# refit to the second, which may still hold the economy.
_NARROWER, _TRIMMED = 0.6, 0.85
_SYMMETRY_TOLERANCE = 1e-6


Attempt = Callable[[Any], Any]  # from a domain to its solution, or to None if that is too large


def chosen_domain(
    level: int, attempt: Attempt, solve: Callable[[Solver], Dynamics]
) -> tuple[Domain | Literal["box"], DomainCheck]:
    """The best domain that was found, and how it fared.

    It tries the automatic box; then ellipsoids, with and without logs and a higher degree; and last
    a fitted and a rotated box. `solve` gives the perturbation solution that a candidate must beat.
    """
    on_box = attempt("box")
    if on_box.linear.status != Status.OK:
        return "box", DomainCheck(False)
    search = _Search(on_box, attempt, solve, order=3 if level >= 3 else 1)
    if search.is_over:
        return "box", DomainCheck(True)
    core = on_box.system.core
    box_failed = on_box.status != Status.OK
    if box_failed and percent_shocks(core):
        return "box", DomainCheck(False)
    logs = fitting.log_choices(core)
    has_trends = fitting.has_unit_roots(core)
    # A trend is linear either in logs or in levels, and the other way is slow to fail.
    for group in [[logs[-1]], [logs[0]]] if has_trends else [logs[::-1]]:
        search.consider([(ELLIPSOID, 0, each) for each in group])
        if search.best[1].outside < _NO_SOLUTION:
            # A higher degree adds accuracy, but rarely solves what the lower one cannot.
            search.consider([(ELLIPSOID, 1, each) for each in group])
    # Where there is no equilibrium, more candidates could only find a spurious root.
    if box_failed and not has_trends and _warning(search.best[1]) and fold(on_box.system):
        return "box", DomainCheck(False)
    if not has_trends:
        search.consider([(shape, 0, logs[0]) for shape in (FITTED_BOX, ROTATED_BOX)])
    domain, result = search.best
    if box_failed and result.outside > _NO_SOLUTION:
        return "box", DomainCheck(False)
    warning = _warning(result)
    return domain, DomainCheck(not warning, warning)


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


class _Search:
    """The candidates tried so far: `best` is the best domain with its `Trial`."""

    def __init__(
        self,
        on_box: ProjectionDynamics,
        attempt: Attempt,
        solve: Callable[[Solver], Dynamics],
        order: int,
    ):
        self._core, self._attempt = on_box.system.core, attempt
        self._solve, self._order = solve, order
        self._local: Dynamics | None = None
        self.best: tuple[Any, Trial] = "box", trial(on_box)
        self.is_over = self._is_good_enough(self.best[1])

    def _is_good_enough(self, result: Trial) -> bool:
        if not (_stays_inside(result) and result.is_defined):
            return False
        assert result.states is not None
        if result.error < _ROUNDING:
            return True
        try:
            self._local = self._local or self._solve(Perturbation(self._order))
        except ModelError:  # The shocks lack the moments.
            return True
        return result.error < _OF_PERTURBATION * mean_error(self._local, result.states)

    def consider(self, family: list[tuple[str, int, fitting.Choice]]) -> None:
        """Try each shape, extra degree and choice of logs, unless the search is over."""
        for member in family:
            if not self.is_over:
                self._refine(fitting.normal_domain(self._core, *member))
                self.is_over = self._is_good_enough(self.best[1])

    def _refine(self, normal: Domain) -> None:
        """Solve, simulate and fit again, until the simulation stays in the domain."""
        points = self.best[1].points
        first = normal if points is None else fitting.fitted(normal, self._core, points)
        narrower = (fitting.narrowed(each, _NARROWER) for each in (first, normal))
        for domain in dict.fromkeys([first, *narrower]):
            if (result := self._try(domain)).points is not None:
                break
        for _ in range(_REFITS):
            if result.points is None or _stays_inside(result):
                break
            refitted = fitting.fitted(normal, self._core, result.points)
            result = self._try(refitted)
            if result.points is None:
                result = self._try(fitting.narrowed(refitted, _TRIMMED))

    def _try(self, domain: Domain) -> Trial:
        dynamics = self._attempt(domain)
        if dynamics is None or (domain.unit_roots and not _is_free_of_trends(dynamics)):
            return Trial()
        result = trial(dynamics)
        if _rank(result) < _rank(self.best[1]):
            self.best = domain, result
        return result


def _rank(result: Trial) -> tuple[float, ...]:
    """A sort key by which the better trial comes first."""
    is_far, is_out = result.outside > _NO_SOLUTION, result.outside > _MOST_OUTSIDE
    return is_far, result.exploded, is_out, not result.is_defined, result.error


def _is_free_of_trends(dynamics: ProjectionDynamics) -> bool:
    """Whether the equations still hold when the whole grid is moved along each unit root.

    They do for a price level, and not for a level that real decisions depend on.
    """
    return bool(dynamics.status == Status.OK) and bool(
        _misfit_along_trends.on_host(dynamics) < _SYMMETRY_TOLERANCE
    )


@jit_when_hot
def _misfit_along_trends(dynamics: ProjectionDynamics) -> Array:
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
