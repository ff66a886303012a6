"""How many particles a Metropolis sampler needs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.errors import (
    Error,
    SolveError,
    muted,
    require_count,
    require_number,
    warn,
)
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.model.calibration import Params
from jaxdsge.report import checks, page
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST = 20  # No fewer particles are tried.
_MOST_TRIALS = 6  # The search tries at most this many numbers of particles.
_LARGEST_CHANGE = 30.0  # One trial's number of particles is within this factor of the last one's.
_LOW, _HIGH = 0.7, 1.15  # A noise between these multiples of the aim is near enough.


class ParticleChoice:
    """The result of `jd.choose_particles`.

    Attributes:
        particles: How many.
        noise: The standard deviation of the log-likelihood that was measured with them.
        likelihood: A copy with that many, for `jd.sample`.
    """

    def __init__(self, likelihood: Likelihood, particles: int, trials: dict[int, float]):
        self.likelihood, self.particles, self.noise = likelihood, particles, trials[particles]
        self._trials = trials

    def to_frame(self) -> pd.DataFrame:
        """The noise at each number that was tried."""
        return pd.DataFrame({"noise": self._trials}).rename_axis("particles").sort_index()

    def plot(self) -> "Figure":
        """The noise against the number of particles."""
        return checks.noise(self.to_frame()["noise"], self.particles)

    def _repr_html_(self) -> str:
        return page.table_and_verdict(self.to_frame(), repr(self), ".3g")

    def __repr__(self) -> str:
        return (
            f"{self.to_frame()}\n\n{self.particles:,} particles give a noise of {self.noise:.2f}."
        )


def choose_particles(
    likelihood: Likelihood,
    params: Params | None = None,
    *,
    noise: float = 1.2,
    runs: int = 50,
    most: int = 1_000_000,
    key: Key = 0,
) -> ParticleChoice:
    """Find how many particles bring the log-likelihood's standard deviation to about `noise`.

    A chain's cost for each effective draw is least near 1.2 (Doucet et al., 2015).

    Args:
        likelihood: With a particle filter, from whose number the search starts.
        params: Near the posterior's centre, such as the mode under a Gaussian filter.
        noise: The aim.
        runs: Of the filter, for each number that is tried.
        most: The largest number to try.
        key: An integer or a JAX key.
    """
    filter = getattr(likelihood, "filter", None)
    if filter is None or not filter.is_random:
        raise Error(f"choose_particles takes a likelihood with particles, not {likelihood!r}.")
    require_number("noise", noise, "above 0", lambda x: x > 0)
    require_count("runs", runs, 10)
    require_count("most", most, _FEWEST)

    def having(count: int) -> Likelihood:
        return likelihood.with_methods(filter=replace(filter, particles=count))

    trials, count = dict[int, float](), min(filter.particles, most)
    while count not in trials and len(trials) < _MOST_TRIALS:
        trials[count] = _measured(having(count), params, runs, key)
        if _LOW <= trials[count] / noise <= _HIGH:
            break
        # The variance falls as one over the number of particles.
        change = np.clip((trials[count] / noise) ** 2, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        count = int(np.clip(float(f"{count * change:.2g}"), _FEWEST, most))
    enough = [count for count, measured in trials.items() if measured <= _HIGH * noise]
    chosen = min(enough, default=max(trials))
    if not enough:
        warn(
            f"Even {chosen:,} particles leave a noise of {trials[chosen]:.2g}. Try a filter whose "
            "proposal sees the data, such as jd.TwistedParticle(), or params nearer the mode."
        )
    return ParticleChoice(having(chosen), chosen, trials)


def _measured(likelihood: Likelihood, params: Params | None, runs: int, key: Key) -> float:
    """The s.d. of the log-likelihood; infinite if the filter loses all its particles in a run."""
    with muted():  # Too few particles would warn of a collapse, which is what is being measured.
        try:
            return likelihood.monte_carlo_error(params, runs=runs, key=key)
        except SolveError:
            if likelihood.status(params, key=key) not in (Status.OK, Status.NO_PARTICLE_FITS):
                raise
            return math.inf
