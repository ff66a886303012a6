"""`SurrogateMH`, which samples an exact posterior of many parameters without its gradient."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxdsge.backend.keys import as_generator, split
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.samplers.population import moves
from jaxdsge.samplers.population.burn_in import Population
from jaxdsge.samplers.population.chains import Chains, chains_at, draw_numbers, labelled
from jaxdsge.samplers.population.mixture_mh import MixtureChains, MixtureMH
from jaxdsge.samplers.population.parallel_mh import one_draw
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.surrogate import Surrogate
from jaxdsge.samplers.sampler import Draws

_POINTS_PER_PARAMETER = 4  # The first fit has this many draws from each component of the mixture.
# In burn-in a move is accepted wherever the surrogate exceeds the target by less than this, in log
# density. Few moves of a surrogate that is still being fitted would pass the exact test.
_LENIENCE = 5.0
_WINDOWS = 2  # A stage of burn-in is short, since the mixture comes from an earlier one.
# This share of the sweeps also moves under the target itself, to reach where a surrogate fails.
_DIRECT_SWEEPS = 1 / 16


@dataclass(frozen=True)
class SurrogateChains(MixtureChains):
    """The state of `SurrogateMH`. Without a surrogate it goes on as `MixtureMH` does."""

    surrogate: Surrogate | None = None
    burn_in_points: np.ndarray | None = None  # rows of draws from burn-in, many in each mode

    @property
    def keeps_adapting(self) -> bool:
        return self.surrogate is not None or super().keeps_adapting

    def retuned(self, points: np.ndarray) -> MixtureChains | None:
        """The state with its surrogate refitted, and its mixture too.

        Chains stick in those parts of a mode that its transport map does not cover.
        """
        if self.surrogate is None or self.burn_in_points is None:
            return super().retuned(points)
        points = np.vstack([self.burn_in_points, *points])[None]
        mixture = self.mixture.refitted(points, None, curved=True, reweigh=True)
        return replace(self, mixture=mixture, surrogate=self.surrogate.refitted())


@dataclass(frozen=True)
class SurrogateMH(MixtureMH):
    """The surrogate transition method (Liu, 2001), with `MixtureMH`'s moves.

    A chain makes jumps and Hamiltonian moves that are reversible for a cheap log density s, from x
    to y. It accepts y with probability min(1, exp(log p(y) - s(y) - log p(x) + s(x))). That leaves
    p invariant however poor s is, and also if p is only an unbiased estimate. A draw costs one
    value of p. If no surrogate is accurate, burn-in is that of `MixtureMH` instead.
    """

    state_type = SurrogateChains

    def started_from(
        self, key: Any, mixture: Mixture, density: LogDensity, sample: Population
    ) -> SurrogateChains:
        """A first state, from a mixture and a `sample` that between them cover the posterior.

        The sample holds the values of `density`.
        """
        for_points, for_chains = split(key, 2)
        labels = np.arange(len(mixture.weights)).repeat(_POINTS_PER_PARAMETER * density.dimension)
        numbers = draw_numbers(for_points, len(labels), density.dimension)
        drawn = np.asarray(chains_at(mixture, labels, numbers.normals).points)
        values = np.append(sample.log_density, density.batch(drawn, numbers.key).value)
        surrogate = Surrogate.cheapest(density, np.vstack([sample.points, drawn]), values)
        return self._started_with(for_chains, surrogate, mixture, density)

    def _started_with(
        self, key: Any, surrogate: Surrogate | None, mixture: Mixture, density: LogDensity
    ) -> SurrogateChains:
        if surrogate is None:
            return SurrogateChains(**vars(self.from_mixture(mixture)))
        first = self._start_burn_in(key, mixture, density, hamiltonian=True)
        assert first.warm_up is not None
        first = replace(first, warm_up=replace(first.warm_up, most_windows=_WINDOWS))
        return SurrogateChains(**vars(first), surrogate=surrogate)

    @np.errstate(invalid="ignore")
    def step(self, keys: np.ndarray, state: Any, density: LogDensity) -> tuple[Any, Draws]:
        """Make one transition. In burn-in, also refit the surrogate and the mixture."""
        if state.surrogate is None:
            return super().step(keys, state, density)
        for_direct, for_moves, for_decision, for_tuning = split(keys[0], 4)
        current = state.population
        if not state.burning:
            current = _moved_directly(for_direct, current.taken(slice(self.chains)), state, density)
        before, chains, hamiltonian = _proposed(for_moves, current.points, state, density)
        numbers = draw_numbers(for_decision, *current.points.shape)
        found = density.batch(chains.points, numbers.key)
        errors, least = found.value - chains.log_density, current.log_density - before
        least = np.minimum(least, -_LENIENCE) if state.burning else least + numbers.threshold
        accepted = np.isfinite(errors) & (errors > np.asarray(least))
        state = replace(
            state,
            population=Population(chains.points, found.value).where(accepted, current),
            surrogate=state.surrogate.with_measured(chains.points, found.value, errors),
        )
        draws = one_draw(state.population, accepted[:, None], found.status[:, None])
        if state.burning:
            state = self._trained(for_tuning, state, hamiltonian, density)
        return state, jax.tree.map(lambda part: part[: self.chains], draws)

    def _trained(
        self, key: Any, state: SurrogateChains, hamiltonian: float, density: LogDensity
    ) -> MixtureChains:
        """The state after a sweep of burn-in, with the surrogate and the mixture refitted if due.

        `hamiltonian` is the mean acceptance probability of the Hamiltonian moves. If burn-in ends
        with an inaccurate surrogate, it begins again with a costlier approximation, or with none.
        """
        assert state.surrogate is not None
        surrogate, (for_labels, for_chains) = state.surrogate.refitted(), split(key, 2)
        chains = jax.tree.map(np.asarray, labelled(for_labels, state.mixture, *state.population))
        if state.warm_up and state.warm_up.recent and not state.warm_up.points:
            state = replace(state, burn_in_points=np.concatenate(np.hstack(state.warm_up.recent)))
        following = self._adapted(replace(state, surrogate=surrogate), chains, hamiltonian)
        if following.burning or surrogate.is_accurate or not following.automatic:
            return following
        known = surrogate.points, surrogate.log_density
        better = Surrogate.cheapest(density, *known, surrogate.approximation + 1)
        return self._started_with(for_chains, better, following.mixture, density)


def _proposed(
    key: Any, points: np.ndarray, state: SurrogateChains, density: LogDensity
) -> tuple[np.ndarray, Chains, float]:
    """Move the chains under the surrogate's log density s.

    It returns s at the old points, the moved chains, and the Hamiltonian moves' mean acceptance.

    Jumps and Hamiltonian moves alternate, in an order that reads the same backwards. Each is
    reversible, and so then is the whole. The cheapest surrogate makes two Hamiltonian moves, and
    any other makes one.
    """
    assert state.surrogate is not None
    mixture, cheap = state.mixture, state.surrogate.density(density)
    for_labels, *for_moves = split(key, 6 if state.surrogate.approximation == 0 else 4)
    before, rates = cheap.batch(points).value, []
    chains = labelled(for_labels, mixture, points, before)
    for number, move_key in enumerate(for_moves):
        if number % 2:
            chains, rate = moves.hamiltonian(move_key, chains, mixture, cheap, state.step_size)
            rates.append(rate)
        elif state.jumps:
            chains = moves.jump(move_key, chains, mixture, cheap)
    return before, jax.tree.map(np.asarray, chains), float(np.mean(rates))


def _moved_directly(
    key: Any, population: Population, state: SurrogateChains, density: LogDensity
) -> Population:
    """The chains as they are or, now and then, after a sweep under the target itself."""
    for_choice, for_labels, for_sweep = split(key, 3)
    if as_generator(for_choice).uniform() >= _DIRECT_SWEEPS:
        return population
    chains = labelled(for_labels, state.mixture, *population)
    chains = moves.sweep(for_sweep, chains, state.tuning, state.mixture, density)[0]
    return Population(np.asarray(chains.points), np.asarray(chains.log_density))
