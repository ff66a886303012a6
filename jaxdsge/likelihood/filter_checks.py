"""Diagnostics of a filter: by period, and along one parameter."""

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.errors import warn
from jaxdsge.filters.filter import Filter, ParticleDiagnostics
from jaxdsge.likelihood.evaluation import Evaluation
from jaxdsge.likelihood.kernel import Inputs, LikelihoodKernel
from jaxdsge.report import filtering
from jaxdsge.solution.results import Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLLAPSED = 10  # effective particles
_TOLERATED_SHARE = 0.01  # of undefined particles


class Slices(Paths):
    """By filter, the log-likelihood at each value of one parameter."""

    def plot(self, names: list[str] | None = None) -> "Figure":  # type: ignore[override]
        return filtering.slices(self.to_frame()[self.chosen_names(names)])


@functools.partial(jax.jit, static_argnums=0)
def by_period(
    kernel: LikelihoodKernel, theta: Array, inputs: Inputs
) -> tuple[Evaluation, Array, Array]:
    """With the likelihood's contributions, and the filtered mean's place on the grid."""
    run = kernel.run(theta, inputs)
    return run.evaluation, run.filtered.contributions, run.filtered.watched


def date(index: pd.Index, period: int) -> str:
    return f"row {period + 1}" if isinstance(index, pd.RangeIndex) else str(index[period])


def collapsed(ess: np.ndarray, filter: Filter) -> np.ndarray:
    return ess < min(_COLLAPSED, getattr(filter, "particles", 0) / 10)


def warn_about_particles(
    particles: ParticleDiagnostics, filter: Filter, index: pd.Index, where: str = ""
) -> None:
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
    """At poor vectors, the particles collapse as a matter of course."""
    if batch.particles is not None and np.isfinite(batch.value).any():
        best = jax.tree.map(lambda rows: rows[np.argmax(batch.value)], batch.particles)
        warn_about_particles(best, filter, index, ", even for the batch's best vector")
