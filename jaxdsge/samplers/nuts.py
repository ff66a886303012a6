"""The No-U-Turn sampler of Hoffman and Gelman (2014), from blackjax."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.batching import over_devices
from jaxdsge.backend.keys import as_key
from jaxdsge.errors import SolveError, require_count, require_number
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap, fit_transport_map, traced_inverse
from jaxdsge.status import Status

_DRAWS_PER_CALL = 25
# Shares of the warm-up. The mass matrix is fitted anew after each window but the first and last.
_WINDOWS = (0.1, 0.1, 0.2, 0.45, 0.15)
_CANDIDATES_PER_CHAIN = 10
# A posterior is a curved ridge if a curved map holds it in e to this power times less volume.
_CURVED, _FEWEST_FOR_A_CURVE = 1.0, 10  # the second in draws for each parameter


class _Averaging(NamedTuple):
    """blackjax's state of the step size's adaptation, under names that a saved run can rely on."""

    log_step_size: Any
    log_step_size_avg: Any
    step: Any
    avg_error: Any
    mu: Any


class _Chain(NamedTuple):
    position: Any
    log_density: Any
    gradient: Any
    key: Any  # its data
    averaging: _Averaging


@dataclass(frozen=True)
class Trajectories(State):
    chains: _Chain
    covariance: np.ndarray
    discarded: int
    positions: tuple[np.ndarray, ...]  # of the warm-up, from its second window
    # Along a curved ridge. The chains and the covariance are then in its standardised coordinates.
    transport: TransportMap | None = None


class _Settings(NamedTuple):
    covariance: Any  # the inverse of the mass matrix
    adapting: Any
    draws: Any  # how many of a call's draws to make
    transport: Any  # its arrays
    shared: Any


class _Draws(NamedTuple):
    position: Any
    log_density: Any
    acceptance: Any
    divergent: Any
    at_edge: Any  # It ran into values with no solution. Turning back there biases nothing.
    edge: Any  # where
    steps: Any


@dataclass(frozen=True)
class NUTS(Sampler):
    """Hamiltonian Monte Carlo on exact gradients, with a dense mass matrix. It starts at the mode.

    It follows the Hamiltonian -log p(x) + v' M^-1 v / 2 by leapfrog steps until the path turns back
    (Hoffman and Gelman, 2014), in blackjax's implementation.

    No mass matrix suits a curved ridge. If the warm-up finds one, the trajectories run in the
    coordinates of a transport map that is fitted to it (Parno and Marzouk, 2018).

    Args:
        chains: How many. They are spread over the devices.
        burn_in: The draws that tune the step size and the mass matrix, and are discarded.
        target_acceptance: Raise it towards 1 to cure divergences, at the cost of shorter steps.
        max_depth: A draw takes at most 2 to this power steps.
    """

    chains: int = 4
    _: KW_ONLY
    burn_in: int = 500
    target_acceptance: float = 0.8
    max_depth: int = 10

    state_type = Trajectories
    uses_gradients = needs_guide = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 2)
        require_count("burn_in", self.burn_in, 20)
        require_number(
            "target_acceptance", self.target_acceptance, "in (0, 1)", lambda x: 0 < x < 1
        )
        require_count("max_depth", self.max_depth, 1)

    @property
    def batch_size(self) -> int:
        return 32

    def init(self, target: Target, generator: np.random.Generator, draws: int) -> Trajectories:
        assert target.guide is not None
        chains = self._first_chains(target, generator)
        return Trajectories(chains, np.asarray(target.guide.covariance), 0, ())

    def step(
        self, state: Trajectories, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[Trajectories, Draws]:
        density, ends = target.differentiable(), np.round(np.cumsum(_WINDOWS) * self.burn_in)
        window = int(np.searchsorted(ends, state.discarded, side="right"))
        size = min(_DRAWS_PER_CALL, int(ends[window]) - state.discarded if state.burning else most)
        runner = _Runner(density.function, self.target_acceptance, self.max_depth)
        transport = state.transport or TransportMap.identity(target.dimension)
        settings = _Settings(
            state.covariance, state.burning, size, transport.arrays, density.shared
        )
        chains, padded = over_devices(runner, self.chains)(state.chains, settings)
        seen = _Draws._make(part[:, :size] for part in padded)
        if state.transport:
            # Draw by draw, so that rounding does not depend on how many were made at once.
            points, edges = (
                np.stack([transport.inverse(part[:, i]) for i in range(size)], axis=1)
                for part in (seen.position, seen.edge)
            )
            seen = seen._replace(position=points, edge=edges)
        status = np.zeros(seen.at_edge.shape, int) if state.burning else _statuses(target, seen)
        draws = Draws(
            seen.position,
            seen.log_density,
            seen.acceptance,
            status[..., None],
            seen.divergent,
            seen.steps >= 2**self.max_depth - 1,
        )
        if not state.burning:
            return replace(state, chains=chains), draws
        discarded = state.discarded + size
        burning, learning = discarded < self.burn_in, 0 < window < len(_WINDOWS) - 1
        positions = (*state.positions, seen.position) if learning else ()
        state = replace(
            state, chains=chains, discarded=discarded, positions=positions, burning=burning
        )
        if learning and discarded == ends[window]:
            state = _refitted(state, target, int(ends[window] - ends[window - 1]))
        return state, draws

    def _first_chains(self, target: Target, generator: np.random.Generator) -> _Chain:
        assert target.guide is not None
        centre, gaps = (
            np.asarray(target.guide.mean),
            target.draw_starts(generator, _CANDIDATES_PER_CHAIN * self.chains),
        )
        # On a curved ridge most of a normal's draws fall far off, so some keep nearer the mode.
        points = centre + (gaps - centre) * np.geomspace(1, 0.03, len(gaps))[:, None]
        values, _, gradients, _ = target.gradients(points)
        usable = np.flatnonzero(
            np.isfinite(values) & (values > values.max() - 10 - 2 * target.dimension)
        )
        if not len(usable):
            raise SolveError(
                "No vector near the start has a finite posterior density and gradient."
            )
        chosen = np.resize(usable, self.chains)
        keys = generator.integers(2**32, size=(self.chains, 2), dtype=np.uint32)
        averaging = _restarted(np.full(self.chains, 0.5 / math.sqrt(target.dimension)))
        return _Chain(points[chosen], values[chosen], gradients[chosen], keys, averaging)


def _refitted(state: Trajectories, target: Target, window: int) -> Trajectories:
    """With the shape of the last `window` draws, or a curved map of all of them."""
    positions, chains = np.concatenate(state.positions, axis=1), state.chains
    chains = chains._replace(averaging=_restarted(np.exp(chains.averaging.log_step_size_avg)))
    curved = straight = None
    if positions[..., 0].size >= _FEWEST_FOR_A_CURVE * target.dimension:
        curved, straight = (fit_transport_map(in_segments(positions), c) for c in (True, False))
    if (
        curved
        and straight
        and (state.transport or straight.log_jacobian - curved.log_jacobian > _CURVED)
    ):
        points = positions[:, -1]
        gradient = curved.pull_back(points, target.gradients(points).gradient)
        chains = chains._replace(position=curved.forward(points), gradient=gradient)
        return replace(state, chains=chains, covariance=np.eye(target.dimension), transport=curved)
    if state.transport:
        return replace(state, chains=chains)
    covariance = _pooled(positions[:, -window:], state.covariance)
    return replace(state, chains=chains, covariance=covariance)


def _statuses(target: Target, draws: _Draws) -> np.ndarray:
    """What became of each trajectory."""
    status = np.zeros(draws.at_edge.shape, dtype=int)
    if draws.at_edge.any():
        causes = target.gradients(draws.edge[draws.at_edge]).status
        status[draws.at_edge] = np.where(
            causes > Status.COVARIANCE_CLIPPED, causes, Status.OUTSIDE_PRIOR
        )
    return status


def _averaging(target: float = 0.8) -> tuple[Callable, ...]:
    from blackjax.adaptation import step_size  # Here, because it is slow to import.

    return step_size.dual_averaging_adaptation(target)


def _restarted(step_sizes: np.ndarray) -> _Averaging:
    return _Averaging._make(map(np.asarray, jax.vmap(_averaging()[0])(step_sizes)))


def _pooled(positions: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The covariance of all chains' draws, pulled towards the last one if they are few."""
    flat = positions.reshape(-1, positions.shape[-1])
    seen, weight = np.atleast_2d(np.cov(flat, rowvar=False)), len(last) + 2
    return (len(flat) * seen + weight * last) / (len(flat) + weight)


@dataclass(frozen=True)
class _Runner:
    """Some draws of one chain. Warm-up and sampling share it, so the gradient compiles once."""

    function: Callable[[Array, Any], Array]
    target_acceptance: float
    max_depth: int

    def __call__(self, chain: _Chain, settings: _Settings) -> tuple[_Chain, _Draws]:
        from blackjax.mcmc import hmc, nuts

        kernel, adapt = nuts.build_kernel(), _averaging(self.target_acceptance)[1]

        def draw(i: Array, last: tuple[_Chain, _Draws]) -> tuple[_Chain, _Draws]:
            chain, draws = last
            key, draw_key = jax.random.split(as_key(chain.key))
            averaging = chain.averaging
            state, info = kernel(
                draw_key,
                hmc.HMCState(*chain[:3]),
                lambda point: self.function(
                    traced_inverse(point, settings.transport), settings.shared
                ),
                jnp.exp(
                    jnp.where(
                        settings.adapting, averaging.log_step_size, averaging.log_step_size_avg
                    )
                ),
                settings.covariance,
                self.max_depth,
            )
            choose = functools.partial(jnp.where, settings.adapting)
            averaging = _Averaging._make(
                map(choose, adapt(averaging, info.acceptance_rate), averaging)
            )
            ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
            at_edge = info.is_divergent & ~jnp.isfinite(ends[0].logdensity + ends[1].logdensity)
            edge = jnp.where(jnp.isfinite(ends[0].logdensity), ends[1].position, ends[0].position)
            flags = info.is_divergent & ~at_edge, at_edge, edge
            new = (*state[:2], info.acceptance_rate, *flags, info.num_integration_steps)
            draws = _Draws(*(all.at[i].set(one) for all, one in zip(draws, new, strict=True)))
            return _Chain(state[0], state[1], state[2], jax.random.key_data(key), averaging), draws

        blank = jnp.zeros(_DRAWS_PER_CALL)
        positions = jnp.zeros((_DRAWS_PER_CALL, len(chain.position)))
        empty = _Draws(positions, blank, blank, blank > 0, blank > 0, positions, blank.astype(int))
        return lax.fori_loop(0, settings.draws, draw, (chain, empty))
