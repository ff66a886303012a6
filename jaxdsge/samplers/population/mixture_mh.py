"""`MixtureMH`, the default sampler: a population that moves within and between modes."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxdsge.backend.batching import SMALLEST_SHARE
from jaxdsge.backend.keys import as_generator, split
from jaxdsge.backend.machine import machine
from jaxdsge.backend.system import processes
from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.population import moves, warm_up
from jaxdsge.samplers.population.burn_in import Population, tuned_by_acceptance
from jaxdsge.samplers.population.chains import Chains, chains_at, draw_numbers, labelled
from jaxdsge.samplers.population.importance import Rounds
from jaxdsge.samplers.population.parallel_mh import COOLING, ParallelMH, PopulationState, one_draw
from jaxdsge.samplers.population.smc import SMC, Particles
from jaxdsge.samplers.population.warm_up import WarmUp
from jaxdsge.samplers.proposals.laplace import (
    TOLERATED_SHARE,
    find_modes,
    missed_regions,
    mixture_of,
    widened,
)
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap
from jaxdsge.samplers.sampler import Draws

_FEWEST_CHAINS = 16  # Burn-in runs at least this many chains.
_CHAINS_PER_MODE = 6  # It also runs at least this many for each mode.
_CANDIDATES_PER_CHAIN = 6  # A chain's first point is chosen from this many.
_MOST_ADDITIONS = 3  # Burn-in begins again, with more components, at most this often.
_FIRST_WINDOW, _FIRST_WINDOW_WITH_GRADIENTS = 24, 20  # in sweeps
_ACCEPTANCE = 0.7  # The Hamiltonian step size is tuned towards this acceptance rate.
_LEARNING_RATE = 0.5  # Its log changes by this times the acceptance rate's excess.
_FEWEST_PARTICLES, _PARTICLES_PER_PARAMETER = 96, 10  # in each of the tempering's populations
# Where Hamiltonian moves or independent draws serve well, only this share of the sweeps makes the
# moves of `ParallelMH`.
_LOCAL_SWEEPS = 0.2


class _Tempering(SMC):
    """The SMC of a burn-in. It can be rough, since chains go on from its particles."""

    searches_for_missed_mass = False  # Its evaluations are too costly for such a search.


_TEMPERING = _Tempering(target_ess=0.5, max_moves=2)


@dataclass(frozen=True)
class MixtureChains(PopulationState):
    """The state of `MixtureMH`."""

    step_size: float  # of the Hamiltonian move
    warm_up: WarmUp | None  # during burn-in, unless that is by importance sampling or tempering
    additions: int = 0  # how often burn-in has begun again with more components
    tempering: Particles | None = None  # the particles, while burn-in tempers them
    tempered: Population | None = None  # the last sample of tempering or of importance sampling
    rounds: Rounds | None = None  # while burn-in is by importance sampling

    @property
    def phase(self) -> str:
        if self.rounds is not None:
            return "importance sampling"
        if self.burning and self.warm_up is None:
            return self.tempering.phase if self.tempering else "tempering"
        return super().phase

    @property
    def proposal_mixture(self) -> Mixture:
        return self.mixture

    @property
    def mode(self) -> np.ndarray:
        return self.mixture.maps.centre[np.argmax(self.mixture.weights)]

    @property
    def keeps_adapting(self) -> bool:
        return self.tempered is not None

    @property
    def explored(self) -> np.ndarray | None:
        """The draws of burn-in's second and third windows, just after the third has ended."""
        window = self.warm_up if self.burning else None
        if window is None or window.points or len(window.recent) != 2:
            return None
        return np.concatenate(np.hstack(window.recent))

    @property
    def is_early(self) -> bool:
        """Whether burn-in is still fitting each mode's own map."""
        return self.burning and self.warm_up is not None and self.warm_up.stage < warm_up.TOGETHER

    @property
    def jumps(self) -> bool:
        """Whether the chains move between modes.

        Near the limit of burn-in they do at any stage, so as to spread over the modes in time.
        """
        return len(self.mixture.weights) > 1 and not (self.is_early and self.sweeps_left > COOLING)

    def retuned(self, points: np.ndarray) -> "MixtureChains | None":
        if not self.automatic:  # The user has fixed the burn-in.
            return None
        if self.tempered is not None:
            points = np.vstack([self.tempered.points, *points])[None]
        return replace(self, mixture=self.mixture.refitted(points, None, curved=True, reweigh=True))

    def groups(self, points: np.ndarray) -> np.ndarray:
        return self.mixture.groups(points)


@dataclass(frozen=True)
class MixtureMH(ParallelMH):
    """Searches for the modes by gradient, and samples within and between them. It is the default.

    Mode k has a map x = T_k(z) under which z is near standard, and the share r_k(x) of a mixture of
    Student t's. The moves are Metropolis steps on p(T_k(z)) r_k(T_k(z)) |det T_k'|, whose x follows
    the posterior p (Parno and Marzouk, 2018, for one map). The search has 6 to 32 starts.

    Each mode gets a transport map, first from its Hessian and then from its draws. In a sweep,
    each chain makes the two moves of `ParallelMH` under its mode's map, proposes the corresponding
    point of another mode, makes its `tries`, and with `gradients` a Hamiltonian move. With `tries`
    and no `gradients`, an automatic burn-in is adaptive importance sampling from the mode. With
    several modes, or if that stalls, it tempers a few hundred particles as `SMC` does.

    Args:
        chains: How many are kept. Burn-in runs at least 16. By default 32, or 4 for each core;
            but without a fixed number of draws, fewer where draws are costly: 8 with `gradients`, 4
            for a global or third-order solution of over four states; or else one for each core.
        gradients: Whether to use the likelihood's exact gradient. By default, if there are more
            than 16 parameters and it costs only a few values. Otherwise the search takes
            differences.
        tries: Independent draws from the mixture that each chain proposes in a sweep. By default 4
            where draws are costly, and otherwise none. Where they or the Hamiltonian moves serve
            well, only a fifth of the sweeps make the moves of `ParallelMH`.
        gamma, innovation, mutation_probability, burn_in, max_burn_in: As for `ParallelMH`.
    """

    chains: int = None  # type: ignore[assignment]  # `jd.sample` fills it in.
    _: KW_ONLY
    gradients: bool | None = None
    tries: int | None = None

    state_type = MixtureChains  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.without_search()  # This checks the options that `ParallelMH` has too.
        if self.gradients is not None:
            require_flag("gradients", self.gradients)
        if self.tries is not None:
            require_count("tries", self.tries, 0)

    def without_search(self) -> ParallelMH:
        """`ParallelMH` with these options, for a density too rough to search for modes."""
        options = {name: value for name, value in vars(self).items() if value is not None}
        options.pop("gradients", None)
        options.pop("tries", None)
        return ParallelMH(**options)

    @property
    def uses_gradients(self) -> bool:  # type: ignore[override]
        return bool(self.gradients)

    def batch_size(self, draws: int) -> int:
        """The chains; or as many of their tries as it takes to occupy every device."""
        filling = SMALLEST_SHARE * len(machine().devices) * processes.count()
        return max(self.chains, min(self.chains * (self.tries or 0), filling))

    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> Any:
        """Find the modes, and begin burn-in from the mixture of their Laplace approximations."""
        if density.is_noisy:
            raise Error("MixtureMH needs a density without noise. Use jd.ParallelMH().")
        for_modes, for_chains = split(key, 2)
        modes = find_modes(for_modes, density, starts, self.uses_gradients)
        if self.tries and not self.gradients and self.burn_in is None:
            # Importance sampling is slow to recover from a first proposal that is too narrow.
            if len(modes) == 1:
                modes = [widened(for_chains, density, modes[0])]
            return self.from_mixture(mixture_of(modes))
        return self._start_burn_in(for_chains, mixture_of(modes), density, self.uses_gradients)

    def _start_burn_in(
        self, key: Any, mixture: Mixture, density: LogDensity, hamiltonian: bool
    ) -> MixtureChains:
        """A first state, with enough chains for every component of the mixture."""
        count = max(self.chains, _FEWEST_CHAINS, _CHAINS_PER_MODE * len(mixture.weights))
        population = _first_population(key, density, mixture, count)
        window = _FIRST_WINDOW_WITH_GRADIENTS if hamiltonian else _FIRST_WINDOW
        return MixtureChains(
            **vars(self._first_state(population, mixture, 0.5)),
            step_size=0.7 * density.dimension**-0.25,
            warm_up=WarmUp(window, heats=not hamiltonian),
        )

    def from_mixture(self, origin: Mixture) -> MixtureChains:
        """A first state, whose burn-in adapts `origin` to a density that may be noisy.

        Importance sampling wastes no evaluation. But it would give a light mode too few draws to
        adapt to, so with several modes particles are tempered instead.
        """
        modes, dimension = origin.maps.centre.shape
        centres = np.resize(origin.maps.centre, (self.chains, dimension))
        first = self._first_state(Population(centres, np.full(self.chains, -np.inf)), origin, 0.5)
        rounds = Rounds.none(dimension) if modes == 1 else None
        return MixtureChains(
            **vars(replace(first, burning=True)), step_size=0.0, warm_up=None, rounds=rounds
        )

    def _importance_step(
        self, key: Any, state: MixtureChains, density: LogDensity
    ) -> tuple[MixtureChains, Draws]:
        """One round of importance sampling. If the rounds stall, tempering takes over."""
        assert state.rounds is not None
        rounds = state.rounds.with_draws(key, state.mixture, density)
        sample, is_enough = rounds.resampled()
        state = replace(state, rounds=None if is_enough or rounds.have_stalled else rounds)
        if sample is not None:
            mixture = state.mixture.refitted(sample.points[None], None, curved=True, reweigh=True)
            state = replace(state, mixture=mixture, population=self._chains_from(sample))
        if is_enough:  # Independent draws have served well, and so will the longest steps.
            tuning = state.tuning._replace(renewal=1.0)
            state = replace(state, tuning=tuning, tempered=sample, burning=False)
        accepted, statuses = np.ones((self.chains, 1)), np.zeros((self.chains, 2), int)
        return state, one_draw(state.population, accepted, statuses)

    def _chains_from(self, sample: Population) -> Population:
        """Evenly spaced particles, since the copies that resampling makes lie side by side."""
        return sample.taken(np.linspace(0, len(sample.points) - 1, self.chains).astype(int))

    def _tempering_step(
        self, keys: np.ndarray, state: MixtureChains, density: LogDensity
    ) -> tuple[MixtureChains, Draws]:
        """One step of the tempering. After the last, the mixture is fitted to the particles."""
        particles = state.tempering
        if particles is None:
            count = max(_FEWEST_PARTICLES, _PARTICLES_PER_PARAMETER * density.dimension)
            particles = _TEMPERING.drawn_from(
                split(keys[0], 1, -1)[0], state.mixture, density, count
            )
        particles, seen = _TEMPERING.step(keys, particles, density)
        state = replace(state, population=self._chains_from(particles.pooled), tempering=particles)
        if not particles.burning:
            mixture = particles.mixtures[0].refitted(particles.points, None, True, True)
            tuning = state.tuning._replace(renewal=particles.renewal)
            last = particles.pooled
            state = replace(
                state, mixture=mixture, tuning=tuning, tempering=None, tempered=last, burning=False
            )
        accepted = np.full((self.chains, 1), seen.accepted.mean())
        return state, one_draw(state.population, accepted, np.zeros((self.chains, 2), int))

    def step(self, keys: np.ndarray, state: Any, density: LogDensity) -> tuple[Any, Draws]:
        """Make one sweep of all the moves. In burn-in, also tune them and refit the mixture."""
        if state.rounds is not None:
            return self._importance_step(keys[0], state, density)
        if state.burning and state.warm_up is None:
            return self._tempering_step(keys, state, density)
        for_labels, for_jump, for_sweep, for_tries, for_leaps, for_search, for_choice = split(
            keys[0], 7
        )
        mixture, running = state.mixture, slice(None if state.burning else self.chains)
        chains = labelled(for_labels, mixture, *state.population.taken(running))
        if state.jumps:
            chains = moves.jump(for_jump, chains, mixture, density)
        if local := self._moves_locally(for_choice, state):
            chains, info = moves.sweep(for_sweep, chains, state.tuning, mixture, density)
        # Until the mixture has learnt the tails, its draws would only slow the search for them.
        if self.tries and not state.is_early:
            chains, tried = moves.independent(for_tries, chains, mixture, density, self.tries)
            info = info if local else tried
        accepted, rate = np.asarray(info.accepted), _ACCEPTANCE
        if self.gradients:
            chains, rates = moves.hamiltonian(for_leaps, chains, mixture, density, state.step_size)
            accepted, rate = np.column_stack([accepted, rates]), rates.mean()
        chains = jax.tree.map(np.asarray, chains)
        state = replace(state, population=Population(chains.points, chains.log_density))
        draws = one_draw(state.population, accepted, np.asarray(info.statuses))
        if state.burning:
            tuning = tuned_by_acceptance(state.tuning, accepted[:, :2], self.gamma is None)
            earlier = state.warm_up
            state = self._adapted(replace(state, tuning=tuning), chains, rate)
            if not state.burning and state.automatic and not state.cut_short:
                state = self._search_for_missed_mass(
                    for_search, state, np.concatenate(np.hstack(earlier.recent)), density
                )
        return state, jax.tree.map(lambda part: part[: self.chains], draws)

    def _moves_locally(self, key: Any, state: MixtureChains) -> bool:
        """Whether this sweep makes the moves of `ParallelMH`.

        They add little where Hamiltonian moves are made, or where independent draws are often
        accepted, as they are if the Crank-Nicolson step is at its longest.
        """
        has_better = (self.tries or 0) > 1 and (self.gradients or state.tuning.renewal == 1)
        return state.burning or not has_better or as_generator(key).uniform() < _LOCAL_SWEEPS

    def _search_for_missed_mass(
        self, key: Any, state: MixtureChains, draws: np.ndarray, density: LogDensity
    ) -> MixtureChains:
        """Burn-in begins again, with more components, if a search finds what the draws miss."""
        if state.mixture.is_nearly_linear(draws):
            return state
        for_search, for_chains = split(key, 2)
        found, share = missed_regions(
            for_search, density, state.mixture, draws, self.uses_gradients
        )
        if not found or state.additions == _MOST_ADDITIONS:
            return replace(state, misses_mass=share > TOLERATED_SHARE)
        mixture = state.mixture.with_components([TransportMap.of(each.normal) for each in found])
        return replace(
            self._start_burn_in(for_chains, mixture, density, self.uses_gradients),
            additions=state.additions + 1,
        )

    @np.errstate(all="ignore")
    def _adapted(self, state: MixtureChains, chains: Chains, rate: float) -> MixtureChains:
        """The state after a sweep of burn-in, with any full window closed.

        The Hamiltonian step is tuned by `rate`, the mean probability of accepting its move.
        """
        assert state.warm_up is not None
        population, mixture = state.population, state.mixture
        step_size = state.step_size * math.exp(_LEARNING_RATE * (rate - _ACCEPTANCE))
        window = state.warm_up.with_sweep(chains)
        if len(window.points) >= window.length:
            window, mixture, source = window.close_window(mixture)
            population = population.taken(source)
        left, converged = state.sweeps_left - 1, state.automatic and window.stage == warm_up.DONE
        if window.stage == warm_up.DONE or (window.stage == warm_up.HEATED and left <= COOLING):
            window = replace(window, stage=warm_up.TOGETHER)
        burning = left > 0 and not converged
        return replace(
            state,
            population=population,
            tuning=state.tuning._replace(temperature=window.temperature),
            mixture=mixture,
            sweeps_left=left,
            step_size=min(max(step_size, 1e-3), 1.2),
            warm_up=window if burning else None,
            burning=burning,
            cut_short=state.automatic and not (burning or converged),
        )

    def ending_burn_in(self, state: Any) -> Any:
        """As for `ParallelMH`, but importance sampling and tempering cannot be ended early."""
        return state if state.warm_up is None else super().ending_burn_in(state)


def _first_population(key: Any, density: LogDensity, mixture: Mixture, count: int) -> Population:
    """Draws from the Laplace approximations, with chains in every one of them."""
    cumulative = np.cumsum(mixture.weights + 1 / len(mixture.weights)) / 2
    # A golden-ratio sequence spreads the first chains, which are those kept, over the modes.
    ranks = np.argsort(np.argsort(np.arange(count) * 0.618034 % 1))
    labels = np.searchsorted(cumulative, (ranks + 0.5) / count)
    # On a curved ridge most of a normal's draws have a very low density. So each chain has
    # candidates ever nearer its mode, and takes the first whose density is near the mode's.
    shares = np.append(np.geomspace(1, 0.03, _CANDIDATES_PER_CHAIN - 1), 0.0)
    normals = (
        np.asarray(draw_numbers(k, count, density.dimension).normals)
        for k in split(key, len(shares))
    )
    drawn = (
        chains_at(mixture, labels, share * z) for share, z in zip(shares, normals, strict=True)
    )
    points = np.array([each.points for each in drawn])
    found = density.batch(np.concatenate(points), split(key, 1, -1)[0])
    log_density = found.value.reshape(len(shares), count)
    first = np.argmax(log_density > log_density[-1] - 5 - density.dimension, axis=0)
    return Population(points, log_density).taken((first, np.arange(count)))
