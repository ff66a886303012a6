"""What the single-move Metropolis samplers share: a proposal's shape, from a fit or a pilot run."""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.metropolis.burn_in import first_points
from jaxdsge.samplers.metropolis.moves import Population
from jaxdsge.samplers.metropolis.parallel_mh import Evolution, ParallelMH
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap

_STEPS_BETWEEN_TUNINGS = 20
_STEPS_AFTER_PILOT, _STEPS_BY_PARAMETER, _FEWEST_STEPS = 200, 50, 500
_FEWEST_PILOTS, _MOST_PILOTS = 8, 32

# At straight points of any leading shape, each with its stream.
Evaluate = Callable[[np.ndarray, np.ndarray], Densities]


class Numbers(NamedTuple):
    """The random numbers of some steps. Arrays begin with steps x chains."""

    moves: np.ndarray
    thresholds: np.ndarray  # A proposal is accepted if its log odds exceed this.
    streams: np.ndarray


class Walked(NamedTuple):
    """Arrays begin with steps x chains."""

    straight: np.ndarray
    log_density: np.ndarray
    accepted: np.ndarray
    status: np.ndarray

    @classmethod
    def blank(cls, numbers: Numbers) -> "Walked":
        shape = numbers.thresholds.shape
        return cls(
            np.empty_like(numbers.moves),
            np.empty(shape),
            np.empty(shape, bool),
            np.empty(shape, int),
        )

    def decide(
        self,
        where: tuple,
        current: Population,
        proposal: np.ndarray,
        proposed: Densities,
        threshold: np.ndarray,
    ) -> Population:
        """Take one Metropolis step, and record it at these steps and chains."""
        accepted = proposed.log_density - current.log_density > threshold
        following = Population(
            np.where(accepted[:, None], proposal, current.straight),
            np.where(accepted, proposed.log_density, current.log_density),
        )
        for whole, part in zip(self, (*following, accepted, proposed.status), strict=True):
            whole[where] = part
        return following


@dataclass(frozen=True)
class Walk(State):
    pilot: Evolution | None  # while it runs
    population: Population
    straightening: TransportMap
    scale: float
    ceiling: float  # on the acceptance, from noise in the density
    steps_left: int  # of burn-in, after the pilot run

    @property
    def phase(self) -> str:
        return self.pilot.phase if self.pilot else super().phase


@dataclass(frozen=True)
class Metropolis(Sampler):
    chains: int = 32
    _: KW_ONLY
    adapt: bool | None = None
    burn_in: int | None = None
    max_burn_in: int = 20_000

    state_type = Walk
    can_end_burn_in = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 1)
        require_count("max_burn_in", self.max_burn_in, 0)
        if self.burn_in is not None:
            require_count("burn_in", self.burn_in, 0)
        if self.adapt is not None:
            require_flag("adapt", self.adapt)

    @abc.abstractmethod
    def _first_scale(self, dimension: int) -> float: ...

    @abc.abstractmethod
    def _walk(self, start: Population, numbers: Numbers, scale: float, at: Evaluate) -> Walked: ...

    @abc.abstractmethod
    def _steps_at_once(self, target: Target) -> int: ...

    def _draw_moves(self, generator: np.random.Generator, dimension: int) -> np.ndarray:
        return generator.standard_normal((self.chains, dimension))

    def _tuned_scale(self, scale: float, acceptance: float, ceiling: float) -> float:
        return scale

    def init(self, target: Target, generator: np.random.Generator, draws: int) -> Walk:
        adapt = not target.guide_is_measured if self.adapt is None else self.adapt
        scale, steps = self._first_scale(target.dimension), self.burn_in
        if adapt:
            pilot = self._pilot(target.dimension).init(target, generator, draws)
            steps = min(_STEPS_AFTER_PILOT, self.max_burn_in) if steps is None else steps // 4
            walk = Walk(pilot, pilot.population, pilot.tuning.straightening, scale, 1.0, steps)
            return self._following(walk, pilot)
        if target.guide is None or not target.guide_is_measured:
            raise Error(
                "With adapt=False the proposal comes from start=, which must be a fit with a "
                "standard error for every parameter, such as jd.find_mode(likelihood)."
            )
        points, log_density = first_points(target, self.chains, generator)
        shape = TransportMap.of(target.guide)
        if steps is None:
            steps = max(_FEWEST_STEPS, _STEPS_BY_PARAMETER * target.dimension)
            steps = min(steps, self.max_burn_in)
        ceiling = acceptance_ceiling(noise_at(target, generator, points))
        population = Population(shape.forward(points), log_density)
        return Walk(None, population, shape, scale, ceiling, steps, burning=steps > 0)

    def step(
        self, state: Walk, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[Walk, Draws]:
        if state.pilot:
            pilot, seen = self._pilot(target.dimension).step(state.pilot, target, generator, most)
            shown = Draws._make(None if part is None else part[: self.chains] for part in seen)
            return self._following(state, pilot), shown

        def at(straight: np.ndarray, streams: np.ndarray) -> Densities:
            points = state.straightening.inverse(straight.reshape(-1, target.dimension))
            return Densities._make(
                part.reshape(streams.shape) for part in target(points, streams.ravel())
            )

        steps = min(self._steps_at_once(target), most)
        if state.burning:
            steps = min(_STEPS_BETWEEN_TUNINGS, state.steps_left)
        walked = self._walk(
            state.population, self._numbers(target, generator, steps), state.scale, at
        )
        state = replace(state, population=Population(walked.straight[-1], walked.log_density[-1]))
        if state.burning:
            scale = self._tuned_scale(state.scale, walked.accepted.mean(), state.ceiling)
            left = state.steps_left - steps
            state = replace(state, scale=scale, steps_left=left, burning=left > 0)
        # Step by step, so that rounding does not depend on how many were taken at once.
        points = np.stack([state.straightening.inverse(step) for step in walked.straight], axis=1)
        accepted, status = 1.0 * walked.accepted.T, walked.status.T[..., None]
        return state, Draws(points, walked.log_density.T, accepted, status)

    def ending_burn_in(self, state: Walk) -> Walk:
        if state.pilot is None:
            return replace(state, steps_left=0, burning=False)
        pilot = ParallelMH().ending_burn_in(state.pilot)
        return self._following(replace(state, steps_left=0), pilot)

    def _numbers(self, target: Target, generator: np.random.Generator, steps: int) -> Numbers:
        by_step = [
            (
                self._draw_moves(generator, target.dimension),
                -generator.standard_exponential(self.chains),
                target.streams(generator, self.chains),
            )
            for _ in range(steps)
        ]
        return Numbers._make(map(np.array, zip(*by_step, strict=True)))

    def _pilot(self, dimension: int) -> ParallelMH:
        """A few lone chains learn a covariance slowly, and can collapse it. A population cannot."""
        chains = max(self.chains, _FEWEST_PILOTS, min(2 * dimension, _MOST_PILOTS))
        sweeps = None if self.burn_in is None else self.burn_in - self.burn_in // 4
        return ParallelMH(chains, burn_in=sweeps, max_burn_in=self.max_burn_in)

    def _following(self, state: Walk, pilot: Evolution) -> Walk:
        """The chains take over from the pilot run, where it stands."""
        return replace(
            state,
            pilot=pilot if pilot.burning else None,
            population=Population._make(part[: self.chains] for part in pilot.population),
            straightening=pilot.tuning.straightening,
            ceiling=pilot.adaptation.ceiling,
            burning=pilot.burning or state.steps_left > 0,
            cut_short=pilot.cut_short,
        )
