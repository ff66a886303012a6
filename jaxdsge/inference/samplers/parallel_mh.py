"""The parallel Metropolis-Hastings sampler of Winschel and Kraetzig (2008)."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from tqdm.auto import tqdm

from jaxdsge.errors import require_count, require_number
from jaxdsge.inference.samplers.burn_in import Adaptation, first_points, first_scaling, first_window
from jaxdsge.inference.samplers.moves import Population, Tuning, sweep
from jaxdsge.inference.samplers.sampler import Chains, Sampler
from jaxdsge.inference.samplers.straightening import Straightening
from jaxdsge.inference.target import Target
from jaxdsge.status import Status


@dataclass(frozen=True)
class ParallelMH(Sampler):
    """Differential-evolution Metropolis-Hastings, which finds the mode and tunes itself.

    Args:
        chains: How many chains. They are evaluated together, spread over the devices.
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

    def _run(self, target: Target, draws: int, generator: np.random.Generator, bar: tqdm) -> Chains:
        population, tuning, sweeps, cut_short = self._burn_in(target, generator, bar)
        bar.reset(draws)
        bar.set_description("sampling")
        points = np.empty((self.chains, draws, target.dimension))
        log_density, accepted = np.empty((self.chains, draws)), np.zeros(self.chains)
        counts = np.zeros(len(Status), dtype=int)
        for draw in range(draws):
            population, info = sweep(generator, population, tuning, target)
            points[:, draw] = tuning.straightening.bend(population.straight)
            log_density[:, draw] = population.log_density
            accepted += (1.0 * info.evolved + info.renewed) / 2
            counts += np.bincount(info.statuses, minlength=len(Status))
            bar.set_postfix_str(f"acceptance {accepted.mean() / (draw + 1):.2f}", refresh=False)
            bar.update()
        return Chains(points, log_density, accepted / draws, counts, sweeps, cut_short)

    def _burn_in(
        self, target: Target, generator: np.random.Generator, bar: tqdm
    ) -> tuple[Population, Tuning, int, bool]:
        points, log_density = first_points(target, self.chains, generator)
        gamma = 2.38 / math.sqrt(2 * target.dimension) if self.gamma is None else self.gamma
        scaling = first_scaling(points) if target.guide is None else Straightening.of(target.guide)
        tuning = Tuning(scaling, gamma, self.innovation, self.mutation_probability, 0.3)
        population = Population(tuning.straightening.straighten(points), log_density)
        adaptation = Adaptation(self.gamma is None, first_window(target.dimension))
        automatic, sweeps = self.burn_in is None, 0
        limit = self.max_burn_in if self.burn_in is None else self.burn_in
        while sweeps < limit and not (automatic and adaptation.settled):
            population, info = sweep(generator, population, tuning, target)
            population, tuning = adaptation.update(generator, population, tuning, info)
            sweeps += 1
            bar.set_description("finding the mode" if adaptation.climbing else "burn-in", False)
            bar.set_postfix_str(
                f"log posterior {np.median(population.log_density):.1f}, "
                f"R {adaptation.scale_reduction:.2f}",
                refresh=False,
            )
            bar.update()
        return population, tuning, sweeps, automatic and not adaptation.settled
