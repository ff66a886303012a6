"""Sequential Monte Carlo: from the prior to the posterior, by powers of the likelihood."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxdsge.backend.keys import as_key
from jaxdsge.errors import Error, SolveError, require_count, require_number
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.metropolis.burn_in import failures, first_scaling
from jaxdsge.samplers.metropolis.moves import renew
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap, fit_transport_map
from jaxdsge.status import Status

_MOST_PRIOR_ROUNDS = 200
_ACCEPTANCE, _LEARNING_RATE = 0.3, 1.5
# A stage ends when the particles' correlation with where they began it has fallen this far.
_MIXED, _MIXED_AT_LAST = 0.3, 0.1


@dataclass(frozen=True)
class Particles(State):
    """Arrays begin with chains x particles."""

    points: np.ndarray
    log_density: np.ndarray
    log_prior: np.ndarray
    power: float  # of the likelihood
    log_evidence: np.ndarray  # by chain, up to this power
    shapes: tuple[TransportMap, ...] = ()  # of the even chains' proposals, and of the odd ones'
    origins: np.ndarray | None = None  # the points at the start of a stage that is under way
    moves: int = 0  # in this stage
    renewal: float = 0.7
    ceiling: float = 1.0

    @property
    def phase(self) -> str:
        return f"tempering, power {self.power:.2g}" if self.burning else "sampling"


@dataclass(frozen=True)
class SMC(Sampler):
    """Adaptive tempering. It needs no mode and no Hessian, and gives the marginal likelihood.

    Stage n targets prior(theta) x likelihood(theta)^power_n: it reweights, resamples and moves the
    particles (Herbst and Schorfheide, 2014). Each chain is an independent population of `draws`
    particles. Their disagreement gives the standard error.

    Args:
        chains: How many populations.
        target_ess: The share of the effective sample that each rise in the power leaves.
        max_moves: Metropolis steps after each rise, if the particles have not mixed sooner.
    """

    chains: int = 4
    _: KW_ONLY
    target_ess: float = 0.6
    max_moves: int = 30

    state_type = Particles
    can_draw_more = False

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 2)
        require_number("target_ess", self.target_ess, "in (0, 1)", lambda x: 0 < x < 1)
        require_count("max_moves", self.max_moves, 1)

    @property
    def batch_size(self) -> int:
        return 1024

    def init(self, target: Target, generator: np.random.Generator, draws: int) -> Particles:
        if target.guide is not None:
            raise Error("SMC starts from the prior, so it takes no start.")
        parts = zip(*(_solvable(target, generator, draws) for _ in range(self.chains)), strict=True)
        points, log_density, shares = map(np.array, parts)
        return Particles(points, log_density, _log_prior(target, points), 0.0, np.log(shares))

    def step(
        self, state: Particles, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[Particles, Draws]:
        if state.burning and state.origins is None:
            state = self._next_stage(state, target, generator)
        moved, draws = _moved(state, target, generator)
        if state.origins is None:
            return moved, draws
        last, moves = state.power == 1, state.moves + 1
        mixed = _correlation(moved, state.origins) < (_MIXED_AT_LAST if last else _MIXED)
        if mixed or moves >= self.max_moves:
            moved = replace(moved, origins=None, burning=not last)
        change = _LEARNING_RATE * (draws.accepted.mean() / state.ceiling - _ACCEPTANCE)
        renewal = min(max(state.renewal * math.exp(change), 1e-3), 1.0)
        # One particle stands for each chain until the end.
        shown = Draws._make(None if part is None else part[:, :1] for part in draws)
        return replace(moved, moves=moves, renewal=renewal), shown._replace(
            accepted=draws.accepted.mean(axis=1, keepdims=True)
        )

    def _next_stage(
        self, state: Particles, target: Target, generator: np.random.Generator
    ) -> Particles:
        """Raise the power, resample each chain, and fit the proposals."""
        log_likelihood, room = state.log_density - state.log_prior, 1 - state.power
        keys = generator.integers(2**32, size=(self.chains, 2), dtype=np.uint32)
        rise, parents = map(np.asarray, _temper(log_likelihood, self.target_ess, room, keys))
        power = 1.0 if rise >= room else state.power + float(rise)
        if not power > state.power:
            raise SolveError(
                f"SMC cannot raise the likelihood's power above {state.power:.3g}: its values "
                "differ too much between particles. Narrow the priors, or lower target_ess."
            )
        gain = special.logsumexp(rise * log_likelihood, axis=1) - math.log(parents.shape[1])
        chosen = np.arange(self.chains)[:, None], parents
        points = state.points[chosen]
        noise = noise_at(target, generator, points.reshape(-1, target.dimension))
        return replace(
            state,
            points=points,
            log_density=state.log_density[chosen],
            log_prior=state.log_prior[chosen],
            power=power,
            log_evidence=state.log_evidence + gain,
            # A proposal fitted to the very particles that it moves would bias the evidence.
            shapes=(_shape(points[1::2]), _shape(points[::2])),
            origins=points,
            moves=0,
            ceiling=acceptance_ceiling(power * noise),
        )


def _solvable(
    target: Target, generator: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Prior draws that have a likelihood, their densities, and the prior mass that they cover."""
    points, densities, counts = [], [], np.zeros(len(Status), int)
    for rounds in range(1, _MOST_PRIOR_ROUNDS + 1):
        drawn = target.draw_prior(generator, count)
        log_density, status = target.afresh(generator, drawn)
        points += list(drawn[np.isfinite(log_density)])
        densities += list(log_density[np.isfinite(log_density)])
        counts += np.bincount(status, minlength=len(Status))
        if len(points) >= count:
            share = len(points) / (rounds * count)
            return np.array(points[:count]), np.array(densities[:count]), share
    raise SolveError(
        f"Only {len(points):,} of {counts.sum():,} prior draws have a likelihood, too few for SMC. "
        f"Change the priors.\n{failures(counts)}"
    )


@jax.jit
def _temper(log_likelihood: Array, ess: float, room: float, keys: Array) -> tuple[Array, Array]:
    from blackjax import smc  # Here, because it is slow to import.
    from blackjax.smc import resampling, solver

    pooled = log_likelihood.ravel()
    rise = smc.ess.ess_solver(lambda x: x, pooled - pooled.max(), ess, room, solver.dichotomy)

    # Systematic resampling keeps relatives side by side, where the diagnostics can see them.
    def resample(key: Array, values: Array) -> Array:
        weights = jax.nn.softmax(rise * values)
        return resampling.systematic(as_key(key), weights, len(values))

    return rise, jax.vmap(resample)(keys, log_likelihood)


def _shape(points: np.ndarray) -> TransportMap:
    fitted = fit_transport_map(in_segments(points))
    return fitted or first_scaling(points.reshape(-1, points.shape[-1]))


def _log_prior(target: Target, points: np.ndarray) -> np.ndarray:
    return target.log_prior(points.reshape(-1, target.dimension)).reshape(points.shape[:2])


def _moved(
    state: Particles, target: Target, generator: np.random.Generator
) -> tuple[Particles, Draws]:
    """One Metropolis step for every particle."""
    proposals, hastings = np.empty_like(state.points), np.empty_like(state.log_density)
    for chain, points in enumerate(state.points):
        shape = state.shapes[chain % 2]
        straight, hastings[chain] = renew(generator, shape.forward(points), state.renewal)
        proposals[chain] = shape.inverse(straight)
    log_density, status = (
        part.reshape(hastings.shape)
        for part in target.afresh(generator, proposals.reshape(-1, target.dimension))
    )
    log_prior = np.where(np.isfinite(log_density), _log_prior(target, proposals), 0.0)
    log_odds = state.power * (log_density - state.log_density) + hastings
    log_odds += (1 - state.power) * (log_prior - state.log_prior)
    accepted = -generator.standard_exponential(hastings.shape) < log_odds
    state = replace(
        state,
        points=np.where(accepted[..., None], proposals, state.points),
        log_density=np.where(accepted, log_density, state.log_density),
        log_prior=np.where(accepted, log_prior, state.log_prior),
    )
    return state, Draws(state.points, state.log_density, 1.0 * accepted, status[..., None])


def _correlation(state: Particles, origins: np.ndarray) -> float:
    """Averaged over the standardised coordinates."""
    now, before = (
        state.shapes[0].forward(points.reshape(-1, points.shape[-1]))
        for points in (state.points, origins)
    )
    together = np.mean((now - now.mean(axis=0)) * (before - before.mean(axis=0)), axis=0)
    return float(np.mean(together / np.maximum(now.std(axis=0) * before.std(axis=0), 1e-300)))
