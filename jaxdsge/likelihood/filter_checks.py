"""Diagnostics of a filter, and the warnings that its evaluations call for."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.errors import SolveError, warn
from jaxdsge.filters.filter import Filter, ParticleDiagnostics
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.specification import Specification
from jaxdsge.model.model import Model
from jaxdsge.report import filtering
from jaxdsge.solution.results import Paths, warn_if_outside
from jaxdsge.solvers.solver import GlobalSolver, Solver
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLLAPSED = 10  # effective particles
_TOLERATED_SHARE = 0.01  # of undefined particles


class Slices(Paths):
    """By filter, the log-likelihood at each value of one parameter."""

    def plot(self, names: list[str] | None = None) -> "Figure":  # type: ignore[override]
        return filtering.slices(self.to_frame()[self.chosen_names(names)])


@jit_to_suit
def by_period(
    criterion: FilterCriterion, theta: Array, key: Any
) -> tuple[Evaluation, Array, Array]:
    """The evaluation, and by period the log-likelihood and the filtered mean's grid coordinates."""
    run = criterion.run(criterion.source.solve(theta, criterion.shared), key)
    return run.evaluation, run.filtered.contributions, run.filtered.grid_coordinates


def require_success(specification: Specification, evaluation: Evaluation) -> None:
    status = Status(int(evaluation.status))
    if status.failed:
        raise SolveError(status.advice)
    warn_if_doubtful(specification, evaluation)


def warn_if_doubtful(specification: Specification, evaluation: Evaluation, where: str = "") -> None:
    """Warn of a clipped covariance, of states off the grid, and of particles that collapsed."""
    status = Status(int(evaluation.status))
    if status == Status.COVARIANCE_CLIPPED:
        warn(status.advice)
    if status.failed:
        return
    what = f"The filtered states{where}"
    warn_if_off_grid(specification.model, specification.solver, what, evaluation)
    if evaluation.particles is not None:
        index = specification.sample.data.index
        warn_about_particles(evaluation.particles, specification.filter, index, where)


def warn_if_off_grid(
    model: Model, solver: Solver | None, what: str, evaluation: Evaluation
) -> None:
    if isinstance(solver, GlobalSolver) and model.policies and evaluation.ranges is not None:
        lowest, highest, *bounds = np.asarray(evaluation.ranges)
        warn_if_outside(what, solver.grid_states(model), lowest, highest, tuple(bounds))


def date(index: pd.Index, period: int) -> str:
    return f"row {period + 1}" if isinstance(index, pd.RangeIndex) else str(index[period])


def collapsed(ess: np.ndarray, filter: Filter) -> np.ndarray:
    """By period, whether the effective sample is too small for the likelihood to be trusted."""
    return ess < min(_COLLAPSED, getattr(filter, "particles", 0) / 10)


def warn_about_particles(
    particles: ParticleDiagnostics, filter: Filter, index: pd.Index, where: str = ""
) -> None:
    """Warn if the effective sample collapsed, or if many particles left the model's domain."""
    ess, undefined = map(np.asarray, particles)
    periods = np.flatnonzero(collapsed(ess, filter))
    if len(periods):
        worst = periods[np.argmin(ess[periods].round(1))]
        others = f", and in {len(periods) - 1} other period(s) from {date(index, periods[0])} on"
        warn(
            f"The filter collapsed to {ess[worst]:.1f} effective particles "
            f"in {date(index, worst)}"
            f"{others if len(periods) > 1 else ''}{where}. The log-likelihood is noisy, and likely "
            "too low. Look for an outlier there; use more particles, or a filter whose proposal "
            "sees the data: jd.SmolyakParticle() or jd.TwistedParticle()."
        )
    if undefined.max(initial=0.0) > _TOLERATED_SHARE:
        warn(
            f"In {date(index, int(undefined.argmax()))}, {undefined.max():.1%} of the particles "
            f"reached states at which the equations are not defined{where}. They got no weight."
        )


def label(method: object) -> str:
    """A filter's or solver's name, with its level and the options that are not the defaults."""
    default = vars(type(method)())
    shown = {n: v for n, v in vars(method).items() if v != default[n] or n in ("level", "order")}
    shown.pop("domain", None)  # It is chosen for the model, and has no short form.
    options = [f"{name}={value!r}" for name, value in shown.items() if name[0] != "_"]
    return f"{type(method).__name__}({', '.join(options)})"


def warn_about_best_vector(batch: Evaluation, filter: Filter, index: pd.Index) -> None:
    """Warn about a batch's best vector only, since at poor ones the particles always collapse."""
    if batch.particles is not None and np.isfinite(batch.value).any():
        best = jax.tree.map(lambda rows: rows[np.argmax(batch.value)], batch.particles)
        warn_about_particles(best, filter, index, ", even for the batch's best vector")
