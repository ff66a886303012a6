"""The parallel Metropolis-Hastings sampler of Winschel and Kraetzig (2008)."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxdsge.backend.keys import split
from jaxdsge.errors import require_count, require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.population.burn_in import (
    Adaptation,
    Population,
    first_population,
    first_scaling,
    first_window,
    tuned_by_acceptance,
)
from jaxdsge.samplers.population.chains import labelled
from jaxdsge.samplers.population.moves import Tuning, sweep
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap
from jaxdsge.samplers.sampler import Draws, Sampler, State

# Burn-in raises the temperature for a while, but never within this many sweeps of its end.
COOLING = 50
_SWEEPS_BETWEEN_NOISE_CHECKS = 50


@dataclass(frozen=True)
class PopulationState(State):
    """What the states of `ParallelMH` and `MixtureMH` share."""

    population: Population
    tuning: Tuning
    mixture: Mixture  # The chains move in its standardised coordinates.
    sweeps_left: int  # the most that burn-in may still take
    automatic: bool  # The diagnostics may end burn-in sooner.


@dataclass(frozen=True)
class Evolution(PopulationState):
    """The state of `ParallelMH`, whose mixture has one component."""

    adaptation: Adaptation

    @property
    def phase(self) -> str:
        return "finding the mode" if self.burning and self.adaptation.climbing else super().phase


@dataclass(frozen=True)
class ParallelMH(Sampler):
    """Differential-evolution Metropolis-Hastings, which finds the mode and tunes itself.

    Chain i proposes x_i + gamma (x_a - x_b) + noise, where a and b are two other chains (ter Braak,
    2006; Winschel and Kraetzig, 2008). It starts from the priors or `$InitDraws`. Burn-in replaces
    chains that are stuck, so it can lose a minor mode.

    Args:
        chains: At least 4. They are evaluated together, at least 4 on each device.
        gamma: The multiple of the difference between two chains. By default it is tuned.
        innovation: The standard deviation of the noise in each move, as a share of the posterior's.
        mutation_probability: The probability that a coordinate takes part in a move.
        burn_in: A fixed number of sweeps to discard. By default the diagnostics decide.
        max_burn_in: When to stop waiting for the diagnostics.
    """

    chains: int = 32
    _: KW_ONLY
    gamma: float | None = None
    innovation: float = 0.01
    mutation_probability: float = 1.0
    burn_in: int | None = None
    max_burn_in: int = 20_000

    state_type = Evolution
    can_end_burn_in = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 4)  # Each half needs two, to form a difference.
        require_count("max_burn_in", self.max_burn_in, 0)
        if self.burn_in is not None:
            require_count("burn_in", self.burn_in, 0)
        if self.gamma is not None:
            require_number("gamma", self.gamma, "of at least 0", lambda x: x >= 0)
        require_number("innovation", self.innovation, "above 0", lambda x: x > 0)
        require_number(
            "mutation_probability", self.mutation_probability, "in (0, 1]", lambda x: 0 < x <= 1
        )

    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> Evolution:
        population = first_population(key, density, starts, self.chains)
        shape = TransportMap.of(starts.normal) if starts.normal else first_scaling(population[0])
        adaptation = Adaptation(first_window(density.dimension))
        parts = self._first_state(population, Mixture.of([shape]), 0.3)
        return Evolution(**vars(parts), adaptation=adaptation)

    def _first_state(
        self, population: Population, mixture: Mixture, renewal: float
    ) -> PopulationState:
        """The state with which burn-in begins. `renewal` is the first Crank-Nicolson step size."""
        gamma = 2.38 / math.sqrt(2 * population.points.shape[1])
        tuning = self._with_options(Tuning(gamma, 0.0, 0.0, renewal))
        automatic = self.burn_in is None
        limit = self.max_burn_in if self.burn_in is None else self.burn_in
        flags = {"burning": limit > 0, "cut_short": automatic and limit == 0}
        return PopulationState(population, tuning, mixture, limit, automatic, **flags)

    def step(self, keys: np.ndarray, state: Any, density: LogDensity) -> tuple[Any, Draws]:
        """Make one sweep. In burn-in, also tune the moves, and refit the map after each window."""
        for_labels, for_sweep, for_noise, for_values = split(keys[0], 4)
        chains = labelled(for_labels, state.mixture, *state.population)
        chains, info = sweep(for_sweep, chains, state.tuning, state.mixture, density)
        population = Population(chains.points, chains.log_density)
        population, info = jax.tree.map(np.asarray, (population, info))
        draws = one_draw(population, info.accepted, info.statuses)
        if not state.burning:
            return replace(state, population=population), draws

        adaptation, left, mixture = replace(state.adaptation), state.sweeps_left - 1, state.mixture
        if density.is_noisy and left % _SWEEPS_BETWEEN_NOISE_CHECKS == 0:
            ceiling = acceptance_ceiling(noise_at(for_noise, density, population.points))
            # One measurement can be off by half, so they are averaged once the chains have arrived.
            weight = 1.0 if adaptation.climbing else 0.25
            adaptation.ceiling += weight * (ceiling - adaptation.ceiling)
            if adaptation.climbing and left:
                # Far from the mode the noise is large, and one lucky value would hold a chain.
                new_values = density.batch(population.points, for_values).value
                kept = np.where(np.isfinite(new_values), new_values, population.log_density)
                population = population._replace(log_density=kept)
        tuning = tuned_by_acceptance(
            state.tuning, info.accepted, self.gamma is None, adaptation.ceiling
        )
        if adaptation.record(population):
            population, tuning, shape = adaptation.close_window(tuning)
            mixture = Mixture.of([shape])
        converged = state.automatic and adaptation.converged
        if converged or left <= COOLING:
            tuning = tuning._replace(temperature=1.0)
        burning = left > 0 and not converged
        return Evolution(
            population,
            tuning,
            mixture,
            left,
            state.automatic,
            adaptation if burning else Adaptation(adaptation.window, adaptation.ceiling),
            burning=burning,
            cut_short=state.automatic and not (burning or converged),
        ), draws

    def ending_burn_in(self, state: Any) -> Any:
        """End burn-in at once; or, if the temperature is raised, after the chains have cooled."""
        left = min(COOLING, state.sweeps_left) if state.tuning.temperature > 1 else 0
        return replace(
            state,
            tuning=state.tuning._replace(temperature=1.0),
            sweeps_left=left,
            automatic=False,
            burning=left > 0,
            cut_short=False,
        )

    def retuned(self, state: PopulationState) -> PopulationState:
        """The state under these options, which the user has changed."""
        return replace(state, tuning=self._with_options(state.tuning))

    def _with_options(self, tuning: Tuning) -> Tuning:
        """The tuning, with the values that the user's options fix."""
        gamma = tuning.gamma if self.gamma is None else self.gamma
        innovation, mutation = float(self.innovation), float(self.mutation_probability)
        return tuning._replace(gamma=float(gamma), innovation=innovation, mutation=mutation)

    def restarted(self, state: PopulationState, worst: np.ndarray) -> PopulationState:
        """The state with the `worst` chains moved to the points of the best of the others."""
        source = np.arange(len(state.population.points))
        best_first = np.argsort(-state.population.log_density)
        source[worst] = np.resize(best_first[~np.isin(best_first, worst)], len(worst))
        return replace(state, population=state.population.taken(source))


def one_draw(population: Population, accepted: np.ndarray, statuses: np.ndarray) -> Draws:
    """The draws of one sweep, for which `accepted` and `statuses` are chains x proposals."""
    return Draws(*(part[:, None] for part in (*population, accepted.mean(axis=1), statuses)))
