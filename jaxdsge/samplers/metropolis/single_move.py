"""What the single-move Metropolis samplers share: a proposal's shape, from a fit or a pilot run."""

import abc
import functools
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.keys import as_key, split
from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.population.burn_in import Population, first_population
from jaxdsge.samplers.population.chains import draw_numbers
from jaxdsge.samplers.population.parallel_mh import Evolution, ParallelMH
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of
from jaxdsge.samplers.sampler import Draws, Sampler, State

_STEPS_BETWEEN_TUNINGS = 20
_STEPS_AFTER_PILOT, _STEPS_PER_PARAMETER, _FEWEST_STEPS = 200, 50, 500
_FEWEST_PILOTS, _MOST_PILOTS = 8, 32


class Walkers(NamedTuple):
    """Where the chains stand, as arrays with a row for each."""

    standardised: Any  # the point, in the coordinates of the proposal's transport map
    log_density: Any


class StepNumbers(NamedTuple):
    """The random numbers of some steps. Arrays begin with steps x chains."""

    moves: Any  # in standardised coordinates: a random walk's steps, or independent proposals
    thresholds: Any  # A proposal is accepted if its log odds exceed this.
    keys: Any  # the data of keys, for a noisy density


class Outcome(NamedTuple):
    """What came of a step, by chain. For several steps, the arrays begin with an axis for them."""

    walkers: Walkers
    accepted: Any
    status: Any


@jax.vmap
def accept_or_reject(
    current: Walkers, proposed: Walkers, status: Array, threshold: Array
) -> Outcome:
    """One Metropolis decision for each chain."""
    moves = proposed.log_density - current.log_density > threshold
    return Outcome(
        jax.tree.map(functools.partial(jnp.where, moves), proposed, current), moves, status
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _draw_steps(
    keys: Array, scale: Array, chains: int, dimension: int, degrees: float | None
) -> StepNumbers:
    """Random numbers for a step from each key. Moves are normal, or Student t with `degrees`."""

    def of_step(key: Array) -> StepNumbers:
        size = scale
        if degrees is not None:
            key, for_size = jax.random.split(as_key(key))
            size *= jnp.sqrt(degrees / jax.random.chisquare(for_size, degrees, (chains, 1)))
        numbers = draw_numbers(key, chains, dimension)
        return StepNumbers(size * numbers.normals, numbers.threshold, numbers.key)

    return jax.vmap(of_step)(keys)


@dataclass(frozen=True)
class Walk(State):
    """The state of a `Metropolis` sampler."""

    pilot: Evolution | None  # the state of the pilot run, until that ends
    walkers: Walkers
    shape: TransportMap  # of the proposal
    scale: float
    ceiling: float  # the highest acceptance rate that the density's noise allows
    steps_left: int  # of burn-in, after the pilot run

    @property
    def phase(self) -> str:
        return self.pilot.phase if self.pilot else super().phase


@dataclass(frozen=True)
class Metropolis(Sampler):
    """The base of samplers whose chains are independent, and make one proposal in each step.

    The proposal's shape comes from the user's fit, or from a pilot run of `ParallelMH`. The rest of
    burn-in may tune its scale. A subclass says in `_walk` how proposals are made and evaluated.
    """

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
    def _first_scale(self, dimension: int) -> float:
        """The multiple of the shape's spread with which the proposals begin."""

    @abc.abstractmethod
    def _walk(
        self,
        start: Walkers,
        steps: StepNumbers,
        scale: float,
        shape: TransportMap,
        density: LogDensity,
    ) -> Outcome:
        """Take a step for each row of `steps`, and return the outcome of each."""

    @property
    @abc.abstractmethod
    def _block(self) -> int:
        """The most steps that it takes at once. Compiled code always has this shape."""

    def _steps_at_once(self, density: LogDensity) -> int:
        return self._block

    @property
    def _degrees_of_freedom(self) -> float | None:
        """Those of the proposal's Student t, or None for a normal one."""
        return None

    def _tuned_scale(self, scale: float, acceptance: float, ceiling: float) -> float:
        """The next scale in burn-in, after steps with this acceptance rate."""
        return scale

    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> Walk:
        """Begin a pilot run; or, without adaptation, take the proposal's shape from the fit."""
        adapt = not starts.is_measured if self.adapt is None else self.adapt
        scale, steps = float(self._first_scale(density.dimension)), self.burn_in
        if adapt:
            pilot = self._pilot(density.dimension).init(key, density, starts, draws)
            steps = min(_STEPS_AFTER_PILOT, self.max_burn_in) if steps is None else steps // 4
            nothing: Any = None
            return self._continued_from(Walk(pilot, nothing, nothing, scale, 1.0, steps), pilot)
        if starts.normal is None or not starts.is_measured:
            raise Error(
                "With adapt=False the proposal comes from start=, which must be a fit with a "
                "standard error for every parameter, such as jd.find_mode(likelihood)."
            )
        for_points, for_noise = split(key, 2)
        population = first_population(for_points, density, starts, self.chains)
        shape = TransportMap.of(starts.normal)
        if steps is None:
            steps = max(_FEWEST_STEPS, _STEPS_PER_PARAMETER * density.dimension)
            steps = min(steps, self.max_burn_in)
        ceiling = acceptance_ceiling(noise_at(for_noise, density, population.points))
        walkers = _walkers(population, shape)
        return Walk(None, walkers, shape, scale, ceiling, steps, burning=steps > 0)

    def step(self, keys: np.ndarray, state: Walk, density: LogDensity) -> tuple[Walk, Draws]:
        """Make a sweep of the pilot run while that lasts, and afterwards a block of steps."""
        if state.pilot:
            pilot, seen = self._pilot(density.dimension).step(keys, state.pilot, density)
            draws = jax.tree.map(lambda part: part[: self.chains], seen)
            return self._continued_from(state, pilot), draws
        count = min(self._steps_at_once(density), len(keys))
        if state.burning:
            count = min(_STEPS_BETWEEN_TUNINGS, state.steps_left, self._block)
        padded = np.minimum(np.arange(self._block), count - 1)
        sizes = self.chains, density.dimension, self._degrees_of_freedom
        steps = _draw_steps(keys[padded], state.scale, *sizes)
        steps = StepNumbers._make(np.asarray(part)[:count] for part in steps)
        outcome = self._walk(state.walkers, steps, state.scale, state.shape, density)
        (standardised, log_density), moved, status = outcome
        state = replace(state, walkers=Walkers(standardised[-1], log_density[-1]))
        if state.burning:
            scale = float(self._tuned_scale(state.scale, moved.mean(), state.ceiling))
            left = state.steps_left - count
            state = replace(state, scale=scale, steps_left=left, burning=left > 0)
        points = np.asarray(points_of(state.shape, standardised[padded]))[:count].swapaxes(0, 1)
        return state, Draws(points, log_density.T, 1.0 * moved.T, status.T[..., None])

    def ending_burn_in(self, state: Walk) -> Walk:
        if state.pilot is None:
            return replace(state, steps_left=0, burning=False)
        pilot = ParallelMH().ending_burn_in(state.pilot)
        return self._continued_from(replace(state, steps_left=0), pilot)

    def _pilot(self, dimension: int) -> ParallelMH:
        """The sampler of the pilot run.

        A few independent chains learn a covariance slowly, and can collapse it. A population
        cannot.
        """
        chains = max(self.chains, _FEWEST_PILOTS, min(2 * dimension, _MOST_PILOTS))
        sweeps = None if self.burn_in is None else self.burn_in - self.burn_in // 4
        return ParallelMH(chains, burn_in=sweeps, max_burn_in=self.max_burn_in)

    def _continued_from(self, state: Walk, pilot: Evolution) -> Walk:
        """The state whose chains and shape are those of the pilot run, as it stands."""
        shape = pilot.mixture.component(0)
        return replace(
            state,
            pilot=pilot if pilot.burning else None,
            walkers=_walkers(pilot.population.taken(slice(self.chains)), shape),
            shape=shape,
            ceiling=pilot.adaptation.ceiling,
            burning=pilot.burning or state.steps_left > 0,
            cut_short=pilot.cut_short,
        )


def _walkers(population: Population, shape: TransportMap) -> Walkers:
    return Walkers(shape.standardised(population.points), population.log_density)
