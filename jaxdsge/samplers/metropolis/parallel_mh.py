"""The parallel Metropolis-Hastings sampler of Winschel and Kraetzig (2008)."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from jaxdsge.errors import require_count, require_number
from jaxdsge.samplers.metropolis.burn_in import (
    Adaptation,
    first_points,
    first_scaling,
    first_window,
    nudged,
)
from jaxdsge.samplers.metropolis.moves import Population, Tuning, sweep
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap

# Burn-in heats the target for a while. It never ends until the chains have had this long to cool.
COOLING = 50
_SWEEPS_BETWEEN_NOISE_CHECKS = 50


@dataclass(frozen=True)
class Evolution(State):
    population: Population
    tuning: Tuning
    adaptation: Adaptation
    sweeps_left: int  # of burn-in, at most
    automatic: bool  # The diagnostics may end it sooner.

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

    def init(self, target: Target, generator: np.random.Generator, draws: int) -> Evolution:
        points, log_density = first_points(target, self.chains, generator)
        gamma = 2.38 / math.sqrt(2 * target.dimension) if self.gamma is None else self.gamma
        scaling = first_scaling(points) if target.guide is None else TransportMap.of(target.guide)
        automatic = self.burn_in is None
        limit = self.max_burn_in if self.burn_in is None else self.burn_in
        return Evolution(
            Population(scaling.forward(points), log_density),
            Tuning(scaling, gamma, self.innovation, self.mutation_probability, 0.3),
            Adaptation(first_window(target.dimension)),
            limit,
            automatic,
            burning=limit > 0,
            cut_short=automatic and limit == 0,
        )

    def step(
        self, state: Evolution, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[Evolution, Draws]:
        population, info = sweep(generator, state.population, state.tuning, target)
        points = state.tuning.straightening.inverse(population.straight)
        accepted = (1.0 * info.evolved + info.renewed) / 2
        draws = Draws._make(
            [part[:, None] for part in (points, population.log_density, accepted, info.statuses)]
            + [None, None]
        )
        if not state.burning:
            return replace(state, population=population), draws

        adaptation, left = replace(state.adaptation), state.sweeps_left - 1
        if target.is_noisy and left % _SWEEPS_BETWEEN_NOISE_CHECKS == 0:
            adaptation.ceiling = acceptance_ceiling(noise_at(target, generator, points))
            if adaptation.climbing and left:
                # Far from the mode the noise is large, and one lucky value would hold a chain.
                fresh = target.afresh(generator, points).log_density
                kept = np.where(np.isfinite(fresh), fresh, population.log_density)
                population = population._replace(log_density=kept)
        tuning = nudged(state.tuning, info, self.gamma is None, adaptation.ceiling)
        population, tuning = adaptation.watch(generator, population, tuning, points)
        settled = state.automatic and adaptation.settled
        if settled or left <= COOLING:
            tuning = replace(tuning, temperature=1.0)
        burning = left > 0 and not settled
        return Evolution(
            population,
            tuning,
            adaptation if burning else Adaptation(adaptation.window, adaptation.ceiling),
            left,
            state.automatic,
            burning=burning,
            cut_short=state.automatic and not (burning or settled),
        ), draws

    def ending_burn_in(self, state: Evolution) -> Evolution:
        left = min(COOLING, state.sweeps_left) if state.tuning.temperature > 1 else 0
        return replace(
            state,
            tuning=replace(state.tuning, temperature=1.0),
            sweeps_left=left,
            automatic=False,
            burning=left > 0,
            cut_short=False,
        )

    def retuned(self, state: Evolution) -> Evolution:
        """The state under these options, which the user has changed."""
        tuning = replace(
            state.tuning,
            gamma=state.tuning.gamma if self.gamma is None else self.gamma,
            innovation=self.innovation,
            mutation=self.mutation_probability,
        )
        return replace(state, tuning=tuning)

    def restarted(self, state: Evolution, worst: np.ndarray) -> Evolution:
        """With these chains moved to the best of the others."""
        straight, log_density = state.population
        source = np.arange(len(log_density))
        best_first = np.argsort(-log_density)
        source[worst] = np.resize(best_first[~np.isin(best_first, worst)], len(worst))
        return replace(state, population=Population(straight[source], log_density[source]))
