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
from jaxdsge.backend.keys import as_key, split
from jaxdsge.errors import SolveError, require_count, require_number
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.population.burn_in import first_population
from jaxdsge.samplers.proposals.laplace import find_modes
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.status import Status

_DRAWS_PER_CALL = 25
# Shares of the warm-up. The mass matrix is fitted anew after each window but the first and last.
_WINDOWS = (0.1, 0.1, 0.2, 0.45, 0.15)
_DRAWS_FOR_A_SCALE = 16  # They give the first mass matrix, if the mode cannot.
_CANDIDATES_PER_CHAIN = 10
# A posterior is a curved ridge if a curved map's log Jacobian is this far below a linear one's.
_CURVED = 1.0
_FEWEST_FOR_A_CURVE = 10  # draws for each parameter


class _Averaging(NamedTuple):
    """blackjax's state of the step size's adaptation, under names that a saved run can rely on."""

    log_step_size: Any
    log_step_size_avg: Any
    step: Any
    avg_error: Any
    mu: Any


class _Chain(NamedTuple):
    """The state of one chain; or of all, with a row for each."""

    position: Any
    log_density: Any
    gradient: Any
    number: Any  # which sets its random numbers apart from the other chains'
    averaging: _Averaging


@dataclass(frozen=True)
class Trajectories(State):
    """The state of `NUTS`."""

    chains: _Chain
    covariance: np.ndarray  # the inverse of the mass matrix
    discarded: int  # draws of each chain in the warm-up so far
    positions: tuple[np.ndarray, ...]  # of the warm-up, from its second window
    # If the warm-up found a curved ridge, the map that was fitted to it. The chains and the
    # covariance are then in its standardised coordinates.
    transport: TransportMap | None = None


class _Settings(NamedTuple):
    """What all chains share in one call of `_Runner`."""

    covariance: Any  # the inverse of the mass matrix
    adapting: Any
    keys: Any  # one for each of a call's draws
    draws: Any  # how many of them to make
    transport: TransportMap
    density: LogDensity


class _Draws(NamedTuple):
    """One call's draws, in arrays that are padded to `_DRAWS_PER_CALL`."""

    position: Any
    log_density: Any
    acceptance: Any
    divergent: Any
    at_edge: Any  # The trajectory met values with no solution. Turning back there is unbiased.
    edge: Any  # the point at which it met them
    steps: Any  # of the leapfrog integrator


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
    uses_gradients = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 2)
        require_count("burn_in", self.burn_in, 20)
        require_number(
            "target_acceptance", self.target_acceptance, "in (0, 1)", lambda x: 0 < x < 1
        )
        require_count("max_depth", self.max_depth, 1)

    def batch_size(self, draws: int) -> int:
        return 32

    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> Trajectories:
        """Start the chains around the user's fit or the heaviest mode, with its covariance."""
        for_mode, for_chains = split(key, 2)
        normal = starts.normal or find_modes(for_mode, density, starts, True)[0].normal
        try:
            chains = self._first_chains(for_chains, density, normal)
        except SolveError:  # The search may have run down a funnel, whose density has no top.
            points = first_population(for_mode, density, starts, _DRAWS_FOR_A_SCALE).points
            normal = Gaussian(points.mean(axis=0), jnp.diag(points.var(axis=0)))
            chains = self._first_chains(for_chains, density, normal)
        return Trajectories(chains, np.asarray(normal.covariance), 0, ())

    def step(
        self, keys: np.ndarray, state: Trajectories, density: LogDensity
    ) -> tuple[Trajectories, Draws]:
        """Make up to `_DRAWS_PER_CALL` draws. A step never passes the end of a warm-up window."""
        ends = np.round(np.cumsum(_WINDOWS) * self.burn_in)
        window = int(np.searchsorted(ends, state.discarded, side="right"))
        left = int(ends[window]) - state.discarded if state.burning else len(keys)
        size, keys = min(_DRAWS_PER_CALL, left), np.resize(keys, (_DRAWS_PER_CALL, 2))
        transport = state.transport or TransportMap.identity(density.dimension)
        settings = _Settings(state.covariance, state.burning, keys, size, transport, density)
        runner = _Runner(self.target_acceptance, self.max_depth)
        chains, padded = over_devices(runner, settings, state.chains)
        seen = _Draws._make(part[:, :size] for part in padded)
        status = np.zeros(seen.at_edge.shape, int) if state.burning else _statuses(density, seen)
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
            state = _refitted(state, density, int(ends[window] - ends[window - 1]))
        return state, draws

    def _first_chains(self, key: Any, density: LogDensity, normal: Gaussian) -> _Chain:
        """Chains at draws from `normal`, passing over those whose density is far too low."""
        count = _CANDIDATES_PER_CHAIN * self.chains
        gaps = np.asarray(jax.random.normal(as_key(key), (count, density.dimension)))
        # On a curved ridge most of a normal's draws fall far off, so some keep nearer the mode.
        gaps = np.geomspace(1, 0.03, count)[:, None] * gaps @ np.linalg.cholesky(normal[1]).T
        points = np.asarray(normal.mean) + gaps
        values, _, gradients, _ = density.gradients(points)
        usable = np.flatnonzero(
            np.isfinite(values) & (values > values.max() - 10 - 2 * density.dimension)
        )
        if not len(usable):
            raise SolveError(
                "No vector near the start has a finite posterior density and gradient."
            )
        chosen = np.resize(usable, self.chains)
        numbers = np.arange(self.chains)
        averaging = _restarted(np.full(self.chains, 0.5 / math.sqrt(density.dimension)))
        return _Chain(points[chosen], values[chosen], gradients[chosen], numbers, averaging)


def _refitted(state: Trajectories, density: LogDensity, window: int) -> Trajectories:
    """The state after a warm-up window, with a new metric and the step size's tuning restarted.

    On a curved ridge, a transport map is fitted to all the stored draws. Otherwise the covariance
    is that of the last `window` draws.
    """
    positions, chains = np.concatenate(state.positions, axis=1), state.chains
    chains = chains._replace(averaging=_restarted(np.exp(chains.averaging.log_step_size_avg)))
    curved = linear = None
    if positions[..., 0].size >= _FEWEST_FOR_A_CURVE * density.dimension:
        curved, linear = (fit_transport_map(in_segments(positions), c) for c in (True, False))
    if (
        curved
        and linear
        and (state.transport or linear.log_jacobian - curved.log_jacobian > _CURVED)
    ):
        standardised = curved.standardised(positions[:, -1])
        gradient = _pulled_back(curved, standardised, density.gradients(positions[:, -1]).gradient)
        chains = chains._replace(position=standardised, gradient=np.asarray(gradient))
        return replace(state, chains=chains, covariance=np.eye(density.dimension), transport=curved)
    if state.transport:
        return replace(state, chains=chains)
    covariance = _pooled(positions[:, -window:], state.covariance)
    return replace(state, chains=chains, covariance=covariance)


_pulled_back = jax.jit(jax.vmap(TransportMap.pull_back, (None, 0, 0)))


def _statuses(density: LogDensity, draws: _Draws) -> np.ndarray:
    """For each trajectory, the status of the point with no solution that stopped it, or zero."""
    status = np.zeros(draws.at_edge.shape, dtype=int)
    if draws.at_edge.any():
        causes = density.gradients(draws.edge[draws.at_edge]).status
        status[draws.at_edge] = np.where(
            causes > Status.COVARIANCE_CLIPPED, causes, Status.OUTSIDE_PRIOR
        )
    return status


def _averaging(target: float = 0.8) -> tuple[Callable, ...]:
    from blackjax.adaptation import step_size  # Here, because it is slow to import.

    return step_size.dual_averaging_adaptation(target)


def _restarted(step_sizes: np.ndarray) -> _Averaging:
    """The first state of dual averaging, for each of these step sizes."""
    return _Averaging._make(map(np.asarray, jax.vmap(_averaging()[0])(step_sizes)))


def _pooled(positions: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The covariance of all chains' draws, pulled towards the last one if they are few."""
    flat = positions.reshape(-1, positions.shape[-1])
    seen, weight = np.atleast_2d(np.cov(flat, rowvar=False)), len(last) + 2
    return (len(flat) * seen + weight * last) / (len(flat) + weight)


@dataclass(frozen=True)
class _Runner:
    """Makes some draws of one chain. Warm-up and sampling share it, so it compiles once."""

    target_acceptance: float
    max_depth: int

    def __call__(self, settings: _Settings, chain: _Chain) -> tuple[_Chain, _Draws]:
        from blackjax.mcmc import hmc, nuts

        kernel, adapt = nuts.build_kernel(), _averaging(self.target_acceptance)[1]

        def draw(i: Array, last: tuple[_Chain, _Draws]) -> tuple[_Chain, _Draws]:
            chain, draws = last
            averaging = chain.averaging
            state, info = kernel(
                jax.random.fold_in(as_key(settings.keys[i]), chain.number),
                hmc.HMCState(*chain[:3]),
                lambda position: settings.density(settings.transport.point(position))[0],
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
            return _Chain(state[0], state[1], state[2], chain.number, averaging), draws

        blank = jnp.zeros(_DRAWS_PER_CALL)
        positions = jnp.zeros((_DRAWS_PER_CALL, len(chain.position)))
        empty = _Draws(positions, blank, blank, blank > 0, blank > 0, positions, blank.astype(int))
        chain, draws = lax.fori_loop(0, settings.draws, draw, (chain, empty))
        points, edges = points_of(settings.transport, jnp.stack([draws.position, draws.edge]))
        return chain, draws._replace(position=points, edge=edges)
