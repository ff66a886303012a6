"""Bring a population from its first draws to the posterior, and tune its moves on the way."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts, draw_finite
from jaxdsge.samplers.diagnostics import brooks_gelman
from jaxdsge.samplers.population.moves import Tuning
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.transport_map import TransportMap

_CANDIDATES_PER_CHAIN = 20  # The chains start at the best of this many draws for each.
_ACCEPTANCE = 0.3  # The step sizes are tuned towards this acceptance rate.
_LEARNING_RATE = 0.2  # A log step size changes by this times the acceptance rate's excess.
_FIRST_WINDOW = 50  # The first window has at least this many sweeps.
_WINDOW_GROWTH = 1.4  # Once the mode is found, each window is longer by this factor.
_LONGEST_WINDOW = 2000  # No window has more sweeps.
# A chain is stuck if its log density trails the upper quartile's by this plus the dimension.
# That is too far for a draw from the same mode, or from another with any weight.
_STUCK_GAP = 10.0
# Once Brooks and Gelman's R is below this, the chains sample a tempered posterior, which teaches
# the transport map the tails. Otherwise a chain that strays there can stay for a long time.
_R_BEFORE_HEATING = 1.6
_HEATED_WINDOWS = 2  # They do so for this many windows.
_TEMPERATURE = 1.7  # The log posterior is divided by this meanwhile.
_SHORTEST_LAST_WINDOW = 150  # The window that ends burn-in has at least this many sweeps.
_R_LIMIT = 1.1  # In that window, R must be below this.
_V_CHANGE = 0.1  # And log det V must have changed by less than this for each parameter.


class Population(NamedTuple):
    """The point at which each chain stands, and the log density there."""

    points: np.ndarray  # chains x parameters
    log_density: np.ndarray

    @classmethod
    def pooled(cls, points: np.ndarray, log_density: np.ndarray) -> "Population":
        """All draws as one population, chain by chain, from arrays of chains x draws."""
        return cls(np.concatenate(points), log_density.ravel())

    def taken(self, chains: Any) -> "Population":
        return Population(self.points[chains], self.log_density[chains])

    def where(self, mask: np.ndarray, other: "Population") -> "Population":
        """These chains where the mask holds, and the other population's elsewhere."""
        points = np.where(mask[:, None], self.points, other.points)
        return Population(points, np.where(mask, self.log_density, other.log_density))


def first_population(key: Any, density: LogDensity, starts: Starts, chains: int) -> Population:
    """The best of many draws from the starting distribution."""
    drawn = draw_finite(key, density, starts.draw, chains, _CANDIDATES_PER_CHAIN * chains)
    drawn.require_any()
    return Population(*drawn[:2]).taken(np.resize(np.argsort(-drawn.log_density)[:chains], chains))


def first_window(dimension: int) -> int:
    """The sweeps in the first window: enough to show the posterior's shape in every direction."""
    return min(max(_FIRST_WINDOW, dimension**2 // 4), _LONGEST_WINDOW)


def first_scaling(points: np.ndarray) -> TransportMap:
    """A map that only centres and scales these points, for when no better one can be fitted."""
    centre = points.mean(axis=0)
    # Chains that start at one point spread out from a small guess, each window further.
    return TransportMap.scaling(
        centre, np.maximum(points.std(axis=0), 1e-4 * np.abs(centre) + 1e-9)
    )


def tuned_by_acceptance(
    tuning: Tuning, accepted: np.ndarray, tune_gamma: bool, ceiling: float = 1.0
) -> Tuning:
    """The tuning with longer steps if a sweep accepted more than its aim, and shorter if less.

    `accepted` is `SweepInfo.accepted`. The aim is `_ACCEPTANCE` times `ceiling`, the highest rate
    that a noisy density allows.
    """
    evolution, crank_nicolson = accepted.T

    def towards_aim(value: float, accepted: np.ndarray, most: float) -> float:
        factor = math.exp(_LEARNING_RATE * (accepted.mean() / ceiling - _ACCEPTANCE))
        return min(max(value * factor, 1e-3), most)

    gamma = towards_aim(tuning.gamma, evolution, 2.0) if tune_gamma else tuning.gamma
    return tuning._replace(gamma=gamma, renewal=towards_aim(tuning.renewal, crank_nicolson, 1.0))


@dataclass
class Adaptation:
    """The burn-in of `ParallelMH`, which runs in windows of sweeps.

    After each window it replaces stuck chains, refits the transport map and checks convergence. Its
    fields are replaced and never changed in place, so a shallow copy is a separate one.
    """

    window: int  # its length, in sweeps
    ceiling: float = 1.0  # the highest acceptance rate that the density's noise allows
    climbing: bool = True  # the search for the mode is still on
    converged: bool = False  # the diagnostics say that burn-in can end
    scale_reduction: float = math.inf  # Brooks and Gelman's R in the last window
    level: float = -math.inf  # the median of the chains' mean log densities, late in that window
    windows: int = 0  # how many have ended
    points: tuple[np.ndarray, ...] = ()  # by sweep, in this window
    densities: tuple[np.ndarray, ...] = ()
    previous: np.ndarray | None = None  # the last window's draws, if it was not climbing
    wide: tuple[np.ndarray, ...] = ()  # the draws of the heated windows

    def record(self, population: Population) -> bool:
        """Store a sweep, and return whether the window is full."""
        self.points += (population.points,)
        self.densities += (population.log_density,)
        return len(self.points) >= self.window

    def close_window(self, tuning: Tuning) -> tuple[Population, Tuning, TransportMap]:
        """End a window. Gives the next one's population, its tuning and its transport map."""
        draws, densities = np.stack(self.points, axis=1), np.stack(self.densities, axis=1)
        self.points, self.densities = (), ()
        self.windows += 1
        source = np.arange(len(draws))
        if tuning.temperature > 1:
            self.wide += (draws,)
            fitted = fit_transport_map(np.hstack(self.wide))
        else:
            stuck = self._update_diagnostics(draws, densities)
            source = replacements(stuck)
            fitted = self._fit(draws, stuck)
        fitted = fitted or first_scaling(draws[:, -1])
        population = Population(draws[source, -1], densities[source, -1])

        ready = not self.climbing and self.scale_reduction < _R_BEFORE_HEATING
        heat = ready and len(self.wide) < _HEATED_WINDOWS
        if heat:
            self.window = max(self.window, _SHORTEST_LAST_WINDOW)
        temperature = _TEMPERATURE if heat else 1.0
        return population, tuning._replace(temperature=temperature), fitted

    def _update_diagnostics(self, draws: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """Update `climbing`, R and `converged` from a window. Gives which chains are stuck."""
        late = slice(draws.shape[1] // 2, None)
        levels = densities[:, late].mean(axis=1)
        stuck = stuck_chains(draws[:, late], levels)
        self.climbing = bool(abs(np.median(levels) - self.level) > 1 or stuck.any())
        self.level = float(np.median(levels))
        diagnostic = brooks_gelman(draws)
        self.scale_reduction = diagnostic.R
        if self.wide and self.previous is not None and not self.climbing:
            before = brooks_gelman(self.previous).V
            change = np.linalg.slogdet(diagnostic.V)[1] - np.linalg.slogdet(before)[1]
            self.converged = diagnostic.R < _R_LIMIT and abs(change) < _V_CHANGE * len(before)
        return stuck

    def _fit(self, draws: np.ndarray, stuck: np.ndarray) -> TransportMap | None:
        """Fit the map to recent draws. Once the climb is over, the next window is made longer."""
        if self.climbing:
            self.previous, self.wide = None, ()
            # The first windows are still a cloud from the prior, with no ridge to follow.
            return fit_transport_map(draws[~stuck, self.window // 2 :], curved=self.windows > 2)
        recent = draws if self.previous is None else np.hstack([self.previous, draws])
        self.previous = draws
        self.window = min(round(self.window * _WINDOW_GROWTH), _LONGEST_WINDOW)
        fitted = fit_transport_map(np.hstack([*self.wide, recent]))
        return fitted and fitted.recentred(recent.reshape(-1, recent.shape[2]))


def replacements(stuck: np.ndarray) -> np.ndarray:
    """For each chain, whose point it takes: its own, or that of one of the others in turn."""
    source = np.arange(len(stuck))
    source[stuck] = source[~stuck][: stuck.sum()]
    return source


def stuck_chains(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which chains to replace: those that never moved, or whose log density trails far behind.

    `levels` holds each chain's mean log density. At most a quarter of the chains go at once, so
    that the search stays broad.
    """
    chains, _, dimension = draws.shape
    trailing = levels < np.quantile(levels, 0.75) - _STUCK_GAP - dimension
    frozen = (draws == draws[:, :1]).all(axis=(1, 2)) & (levels < levels.max())
    worst_first = [chain for chain in np.argsort(levels) if trailing[chain] or frozen[chain]]
    return np.isin(np.arange(chains), worst_first[: chains // 4])
