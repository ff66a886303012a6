"""The No-U-Turn sampler of Hoffman and Gelman (2014), from blackjax."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from jaxdsge.errors import SolveError, require_count, require_number
from jaxdsge.inference.samplers.sampler import Chains, Sampler
from jaxdsge.inference.target import Differentiable, Target
from jaxdsge.numerics.batching import over_devices
from jaxdsge.status import Status

_DRAWS_PER_CALL = 25
# Shares of the warm-up. The mass matrix is fitted anew after each window but the first and last.
_WINDOWS = (0.1, 0.1, 0.2, 0.45, 0.15)
_CANDIDATES_PER_CHAIN = 10


class _Chain(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array
    key: Array  # its data
    averaging: Any  # the state of the step size's adaptation


class _Settings(NamedTuple):
    covariance: Any  # the inverse of the mass matrix
    adapting: Any
    draws: Any  # how many of a call's draws to make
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

    _uses_gradients = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 2)
        require_count("burn_in", self.burn_in, 20)
        require_number(
            "target_acceptance", self.target_acceptance, "in (0, 1)", lambda x: 0 < x < 1
        )
        require_count("max_depth", self.max_depth, 1)

    def _run(self, target: Target, draws: int, generator: np.random.Generator, bar: tqdm) -> Chains:
        assert target.guide is not None
        density, covariance = target.differentiable(), np.asarray(target.guide.covariance)
        run = over_devices(
            _Runner(density.function, self.target_acceptance, self.max_depth), self.chains
        )

        def advance(chains: _Chain, count: int, adapting: bool) -> tuple[_Chain, _Draws]:
            pieces = []
            for done in range(0, count, _DRAWS_PER_CALL):
                size = min(_DRAWS_PER_CALL, count - done)
                chains, piece = run(chains, _Settings(covariance, adapting, size, density.shared))
                pieces.append([part[:, :size] for part in piece])
                bar.update(size)
            return chains, _Draws(
                *(np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True))
            )

        chains = self._first_chains(target, density, generator)
        ends = np.round(np.cumsum(_WINDOWS) * self.burn_in).astype(int)
        bar.reset(self.burn_in)
        bar.set_description("burn-in")
        for window, count in enumerate(np.diff(ends, prepend=0)):
            chains, seen = advance(chains, count, True)
            if 0 < window < len(_WINDOWS) - 1:
                covariance = _pooled(seen.position, covariance)
                chains = chains._replace(
                    averaging=_restarted(np.exp(chains.averaging.log_step_size_avg))
                )
        bar.reset(draws)
        bar.set_description("sampling")
        _, kept = advance(chains, draws, False)
        return Chains(
            kept.position,
            kept.log_density,
            kept.acceptance.mean(axis=1),
            _status_counts(density, kept),
            self.burn_in,
            False,
            kept.divergent.sum(axis=1),
            float(np.mean(kept.steps >= 2**self.max_depth - 1)),
        )

    def _first_chains(
        self, target: Target, density: Differentiable, generator: np.random.Generator
    ) -> _Chain:
        assert target.guide is not None
        centre, gaps = (
            np.asarray(target.guide.mean),
            target.draw_starts(generator, _CANDIDATES_PER_CHAIN * self.chains),
        )
        # On a curved ridge most of a normal's draws fall far off, so some keep nearer the mode.
        points = centre + (gaps - centre) * np.geomspace(1, 0.03, len(gaps))[:, None]
        values, _, gradients, _ = density.at(points)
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
        return _Chain(points[chosen], values[chosen], gradients[chosen], keys, averaging)  # type: ignore[arg-type]


def _status_counts(density: Differentiable, draws: _Draws) -> np.ndarray:
    """What became of each trajectory."""
    status = np.zeros(draws.at_edge.shape, dtype=int)
    if draws.at_edge.any():
        causes = density.at(draws.edge[draws.at_edge]).status
        status[draws.at_edge] = np.where(
            causes > Status.COVARIANCE_CLIPPED, causes, Status.OUTSIDE_PRIOR
        )
    return np.bincount(status.ravel(), minlength=len(Status))


def _averaging(target: float = 0.8) -> tuple[Callable, ...]:
    from blackjax.adaptation import step_size  # Here, because it is slow to import.

    return step_size.dual_averaging_adaptation(target)


def _restarted(step_sizes: np.ndarray) -> Any:
    return jax.tree.map(np.asarray, jax.vmap(_averaging()[0])(step_sizes))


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
            key, own = jax.random.split(jax.random.wrap_key_data(chain.key))
            averaging = chain.averaging
            state, info = kernel(
                own,
                hmc.HMCState(*chain[:3]),
                lambda point: self.function(point, settings.shared),
                jnp.exp(
                    jnp.where(
                        settings.adapting, averaging.log_step_size, averaging.log_step_size_avg
                    )
                ),
                settings.covariance,
                self.max_depth,
            )
            choose = functools.partial(jnp.where, settings.adapting)
            averaging = jax.tree.map(choose, adapt(averaging, info.acceptance_rate), averaging)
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
