"""Bring a population from its first draws to the posterior, and tune its moves on the way."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxdsge.errors import SolveError
from jaxdsge.inference.samplers.diagnostics import brooks_gelman
from jaxdsge.inference.samplers.moves import Population, SweepInfo, Tuning
from jaxdsge.inference.samplers.straightening import Straightening, fit_straightening
from jaxdsge.inference.target import Target
from jaxdsge.status import Status

_CANDIDATES_PER_CHAIN, _MOST_CANDIDATE_ROUNDS = 20, 20
_ACCEPTANCE = 0.3
_LEARNING_RATE = 0.2
_FIRST_WINDOW, _WINDOW_GROWTH, _LONGEST_WINDOW = 50, 1.4, 2000
# A chain is stuck if its log density trails the upper quartile's by this plus the dimension.
# That is too far for a draw from the same mode, or from another with any weight.
_STUCK_GAP = 10.0
# Once the chains roughly agree, they spend a few windows on a flattened posterior, which teaches
# the straightening the tails. Otherwise a chain that strays there can stay for a long time.
_R_BEFORE_WIDENING, _WIDE_WINDOWS, _TEMPERATURE = 1.6, 2, 1.7
# Burn-in ends with a window at least this long, in which R is below its limit and V has settled.
_SHORTEST_LAST_WINDOW, _R_LIMIT, _V_CHANGE = 150, 1.1, 0.1


def first_points(
    target: Target, chains: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The best of many draws from the starting distribution, with their log densities."""
    found, densities, counts = [], [], np.zeros(len(Status), dtype=int)
    for _ in range(_MOST_CANDIDATE_ROUNDS):
        candidates = target.draw_starts(generator, _CANDIDATES_PER_CHAIN * chains)
        log_density, status = target(candidates)
        found += list(candidates[np.isfinite(log_density)])
        densities += list(log_density[np.isfinite(log_density)])
        counts += np.bincount(status, minlength=len(Status))
        if len(found) >= chains:
            break
    if not found:
        reasons = [f"  {n:,}: {Status(code).advice}" for code, n in enumerate(counts) if n]
        raise SolveError(
            f"None of {counts.sum():,} starting draws has a finite posterior density. "
            "Change the priors or $InitDraws.\n" + "\n".join(reasons)
        )
    best = np.resize(np.argsort(densities)[::-1][:chains], chains)
    return np.array(found)[best], np.array(densities)[best]


def first_window(dimension: int) -> int:
    """Long enough for the chains' moves to show the shape in every direction."""
    return min(max(_FIRST_WINDOW, dimension**2 // 4), _LONGEST_WINDOW)


def first_scaling(points: np.ndarray) -> Straightening:
    centre = points.mean(axis=0)
    # Chains that start at one point spread out from a small guess, each window further.
    return Straightening.scaling(
        centre, np.maximum(points.std(axis=0), 1e-4 * np.abs(centre) + 1e-9)
    )


@dataclass
class Adaptation:
    """Watches the sweeps in windows, and changes the tuning or the population between them."""

    tune_gamma: bool
    window: int
    climbing: bool = True  # the search for the mode is still on
    settled: bool = False  # the diagnostics say that burn-in can end
    scale_reduction: float = math.inf
    _level: float = -math.inf  # of the log density
    _windows: int = 0
    _points: list[np.ndarray] = field(default_factory=list)
    _densities: list[np.ndarray] = field(default_factory=list)
    _previous: np.ndarray | None = None  # the last window's draws, if it was not climbing
    _wide: list[np.ndarray] = field(default_factory=list)  # the draws of the heated windows

    def update(
        self,
        generator: np.random.Generator,
        population: Population,
        tuning: Tuning,
        info: SweepInfo,
    ) -> tuple[Population, Tuning]:
        def nudged(value: float, accepted: np.ndarray, most: float) -> float:
            factor = math.exp(_LEARNING_RATE * (accepted.mean() - _ACCEPTANCE))
            return min(max(value * factor, 1e-3), most)

        gamma = nudged(tuning.gamma, info.evolved, 2.0) if self.tune_gamma else tuning.gamma
        tuning = replace(tuning, gamma=gamma, renewal=nudged(tuning.renewal, info.renewed, 1.0))
        self._points.append(tuning.straightening.bend(population.straight))
        self._densities.append(population.log_density)
        if len(self._points) < self.window:
            return population, tuning
        return self._close_window(generator, tuning)

    def _close_window(
        self, generator: np.random.Generator, tuning: Tuning
    ) -> tuple[Population, Tuning]:
        draws, densities = np.stack(self._points, axis=1), np.stack(self._densities, axis=1)
        self._points, self._densities = [], []
        self._windows += 1
        source = np.arange(len(draws))
        if tuning.temperature > 1:
            self._wide.append(draws)
            fitted = fit_straightening(np.hstack(self._wide))
        else:
            stuck = self._judge(draws, densities)
            source[stuck] = generator.choice(source[~stuck], stuck.sum())
            fitted = self._fit(draws, stuck)
        fitted = fitted or first_scaling(draws[:, -1])
        population = Population(fitted.straighten(draws[source, -1]), densities[source, -1])

        ready = not self.climbing and self.scale_reduction < _R_BEFORE_WIDENING
        widen = ready and len(self._wide) < _WIDE_WINDOWS
        if widen:
            self.window = max(self.window, _SHORTEST_LAST_WINDOW)
        temperature = _TEMPERATURE if widen else 1.0
        return population, replace(tuning, straightening=fitted, temperature=temperature)

    def _judge(self, draws: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """Update the verdicts from a window's draws. Returns which chains are stuck."""
        late = slice(draws.shape[1] // 2, None)
        levels = densities[:, late].mean(axis=1)
        stuck = _stuck(draws[:, late], levels)
        self.climbing = bool(abs(np.median(levels) - self._level) > 1 or stuck.any())
        self._level = float(np.median(levels))
        diagnostic = brooks_gelman(draws)
        self.scale_reduction = diagnostic.R
        if self._wide and self._previous is not None and not self.climbing:
            before = brooks_gelman(self._previous).V
            change = np.linalg.slogdet(diagnostic.V)[1] - np.linalg.slogdet(before)[1]
            self.settled = diagnostic.R < _R_LIMIT and abs(change) < _V_CHANGE * len(before)
        return stuck

    def _fit(self, draws: np.ndarray, stuck: np.ndarray) -> Straightening | None:
        if self.climbing:
            self._previous, self._wide = None, []
            # The first windows are still a cloud from the prior, with no ridge to follow.
            return fit_straightening(draws[~stuck, self.window // 2 :], curved=self._windows > 2)
        recent = draws if self._previous is None else np.hstack([self._previous, draws])
        self._previous = draws
        self.window = min(round(self.window * _WINDOW_GROWTH), _LONGEST_WINDOW)
        fitted = fit_straightening(np.hstack([*self._wide, recent]))
        return fitted and fitted.recentred(recent.reshape(-1, recent.shape[2]))


def _stuck(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The chains to replace. At most a quarter go at once, so that the search stays broad."""
    chains, _, dimension = draws.shape
    trailing = levels < np.quantile(levels, 0.75) - _STUCK_GAP - dimension
    frozen = (draws == draws[:, :1]).all(axis=(1, 2)) & (levels < levels.max())
    worst_first = [chain for chain in np.argsort(levels) if trailing[chain] or frozen[chain]]
    return np.isin(np.arange(chains), worst_first[: chains // 4])
