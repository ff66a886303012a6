"""The default sampler."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.samplers.metropolis.burn_in import nudged
from jaxdsge.samplers.metropolis.moves import Population, SweepInfo, Tuning, standardised_sweep
from jaxdsge.samplers.metropolis.parallel_mh import COOLING, ParallelMH
from jaxdsge.samplers.mixture import moves, warm_up
from jaxdsge.samplers.mixture.components import Labelled, Mixture, tempered_weights
from jaxdsge.samplers.mixture.mode_search import find_modes
from jaxdsge.samplers.mixture.warm_up import WarmUp
from jaxdsge.samplers.sampler import Draws, State
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap

_FEWEST_CHAINS, _CHAINS_PER_MODE = 16, 6  # in burn-in
_CANDIDATES_PER_CHAIN = 6
_FIRST_WINDOW, _FIRST_WINDOW_WITH_GRADIENTS = 24, 20
_ACCEPTANCE, _LEARNING_RATE = 0.7, 0.5  # of the Hamiltonian moves


@dataclass(frozen=True)
class MixtureChains(State):
    population: Population  # on the target's own scale
    tuning: Tuning  # Its map is the identity, since the mixture has one for each mode.
    mixture: Mixture
    step_size: float
    warm_up: WarmUp | None
    sweeps_left: int  # of burn-in, at most
    automatic: bool  # The diagnostics may end it sooner.

    @property
    def mode(self) -> np.ndarray:
        heaviest = self.mixture.maps[np.argmax(self.mixture.weights)]
        return heaviest.inverse(np.zeros_like(self.population.straight[:1]))[0]

    def retuned(self, points: np.ndarray) -> "MixtureChains | None":
        if not self.automatic:  # The user has fixed the burn-in.
            return None
        return replace(self, mixture=self.mixture.refitted(points, None, curved=True, reweigh=True))

    def groups(self, points: np.ndarray) -> np.ndarray:
        return self.mixture.log_responsibilities(points).argmax(axis=1)


@dataclass(frozen=True)
class MixtureMH(ParallelMH):
    """Searches for the modes by gradient, and samples within and between them. It is the default.

    Mode k has a map x = T_k(z) under which z is near standard, and the share r_k(x) of a mixture of
    Student t's. The moves are Metropolis steps on p(T_k(z)) r_k(T_k(z)) |det T_k'|, whose x follows
    the posterior p (Parno and Marzouk, 2018, for one map). The search has 6 to 32 starts, and the
    six heaviest modes are kept.

    Each mode gets a transport map, first from its Hessian and then from its draws. In a sweep,
    each chain makes the two moves of `ParallelMH` under its mode's map, proposes the corresponding
    point of another mode, makes its `tries`, and with `gradients` a Hamiltonian move.

    Args:
        chains: How many are kept. Burn-in runs at least 16. By default 32; but without a fixed
            number of draws, 8 with `gradients` or for a global solution of over four states.
        gradients: Whether to use the likelihood's exact gradient. By default, if there are more
            than 16 parameters and it costs only a few values. Otherwise the search takes
            differences.
        tries: Independent draws from the mixture that each chain proposes in a sweep. By default 8
            where the default is 8 chains, and otherwise none.
        gamma, innovation, mutation_probability, burn_in, max_burn_in: As for `ParallelMH`.
    """

    chains: int = None  # type: ignore[assignment]  # `jd.sample` fills it in.
    _: KW_ONLY
    gradients: bool | None = None
    tries: int | None = None

    state_type = MixtureChains  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.without_search()  # It checks the options that both have.
        if self.gradients is not None:
            require_flag("gradients", self.gradients)
        if self.tries is not None:
            require_count("tries", self.tries, 0)

    def without_search(self) -> ParallelMH:
        """For a density that has no gradient, not even by differences."""
        options = {name: value for name, value in vars(self).items() if value is not None}
        options.pop("gradients", None)
        options.pop("tries", None)
        return ParallelMH(**options)

    @property
    def uses_gradients(self) -> bool:  # type: ignore[override]
        return bool(self.gradients)

    @property
    def batch_size(self) -> int:
        return self.chains

    @np.errstate(all="ignore")
    def init(self, target: Target, generator: np.random.Generator, draws: int) -> Any:
        if target.is_noisy:
            raise Error("MixtureMH needs a density without noise. Use jd.ParallelMH().")
        modes, dimension = find_modes(target, generator, self.uses_gradients), target.dimension
        mixture = Mixture(
            tuple(TransportMap.of(mode.normal) for mode in modes),
            tempered_weights(np.array([mode.log_mass for mode in modes])),
        )
        gamma = 2.38 / math.sqrt(2 * dimension) if self.gamma is None else self.gamma
        identity = TransportMap.identity(dimension)
        window = _FIRST_WINDOW_WITH_GRADIENTS if self.gradients else _FIRST_WINDOW
        limit = self.max_burn_in if self.burn_in is None else self.burn_in
        count = max(self.chains, _FEWEST_CHAINS, _CHAINS_PER_MODE * len(modes))
        return MixtureChains(
            _first_population(target, mixture, count, generator),
            Tuning(identity, gamma, self.innovation, self.mutation_probability, 0.5),
            mixture,
            0.7 * dimension**-0.25,
            WarmUp(window, heats=not self.gradients),
            limit,
            self.burn_in is None,
            burning=limit > 0,
            cut_short=self.burn_in is None and limit == 0,
        )

    @np.errstate(all="ignore")
    def step(
        self, state: Any, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[Any, Draws]:
        mixture, running = state.mixture, slice(None if state.burning else self.chains)
        chains = mixture.labelled(generator, *(part[running] for part in state.population))
        if len(mixture.maps) > 1 and not (state.burning and _stays_apart(state)):
            chains = moves.jump(generator, chains, mixture, target)
        population, info = standardised_sweep(
            generator,
            Population(chains.standardised, chains.log_density),
            state.tuning,
            lambda standardised: mixture.at(target, chains.labels, standardised),
        )
        chains, acceptance = Labelled(chains.labels, *population), None
        accepted = [info.evolved, info.renewed]
        # Until the mixture has learnt the tails, its draws would only slow the search for them.
        if self.tries and not (state.warm_up and state.warm_up.stage < warm_up.TOGETHER):
            chains = moves.independent(generator, chains, mixture, target, self.tries)
        if self.gradients:
            chains, acceptance = moves.hamiltonian(
                generator, chains, mixture, target, state.step_size
            )
            accepted.append(acceptance)
        points = mixture.points(chains.labels, chains.standardised)
        log_density = chains.log_density - mixture.log_factor(chains.labels, points)
        parts = points, log_density, np.mean(accepted, axis=0), info.statuses
        draws = Draws(*(part[: self.chains, None] for part in parts))
        state = replace(state, population=Population(points, log_density))
        if state.burning:
            state = self._adapted(state, generator, chains, info, acceptance)
        return state, draws

    def _adapted(
        self,
        state: MixtureChains,
        generator: np.random.Generator,
        chains: Labelled,
        info: SweepInfo,
        acceptance: np.ndarray | None,
    ) -> MixtureChains:
        assert state.warm_up is not None
        population, mixture, step_size = state.population, state.mixture, state.step_size
        if acceptance is not None:
            step_size *= math.exp(_LEARNING_RATE * (acceptance.mean() - _ACCEPTANCE))
        window = state.warm_up.having_seen(population.straight, chains)
        if len(window.points) >= window.length:
            window, mixture, source = window.closed(generator, mixture)
            population = Population._make(part[source] for part in population)
        left, settled = state.sweeps_left - 1, state.automatic and window.stage == warm_up.DONE
        if window.stage == warm_up.DONE or (window.stage == warm_up.HEATED and left <= COOLING):
            window = replace(window, stage=warm_up.TOGETHER)
        tuning = nudged(state.tuning, info, self.gamma is None)
        burning = left > 0 and not settled
        return MixtureChains(
            population,
            replace(tuning, temperature=window.temperature),
            mixture,
            min(max(step_size, 1e-3), 1.2),
            window if burning else None,
            left,
            state.automatic,
            burning=burning,
            cut_short=state.automatic and not (burning or settled),
        )


def _stays_apart(state: MixtureChains) -> bool:
    """A short burn-in has no time for that: the chains must share themselves out before it ends."""
    assert state.warm_up is not None
    return state.warm_up.stage < warm_up.TOGETHER and state.sweeps_left > COOLING


def _first_population(
    target: Target, mixture: Mixture, count: int, generator: np.random.Generator
) -> Population:
    """Draws from the Laplace approximations, with chains in every one of them."""
    cumulative = np.cumsum(mixture.weights + 1 / len(mixture.weights)) / 2
    labels = generator.permutation(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count))
    # On a curved ridge most of a normal's draws fall far off. So a chain takes the first that
    # does not, of draws ever nearer the mode.
    shares = np.append(np.geomspace(1, 0.03, _CANDIDATES_PER_CHAIN - 1), 0.0)[:, None, None]
    standardised = shares * generator.standard_normal((len(shares), count, target.dimension))
    points = mixture.points(np.tile(labels, len(shares)), np.concatenate(standardised))
    log_density = target.afresh(generator, points).log_density.reshape(len(shares), count)
    first = np.argmax(log_density > log_density[-1] - 5 - target.dimension, axis=0)
    chosen = first, np.arange(count)
    return Population(points.reshape(standardised.shape)[chosen], log_density[chosen])
