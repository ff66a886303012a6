"""Sequential Monte Carlo: from a simple distribution to the posterior, in stages."""

import functools
import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdsge.backend.keys import as_key, split
from jaxdsge.errors import Error, SolveError, require_count, require_flag, require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts, draw_finite, reasons
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.noise import acceptance_ceiling, noise_at
from jaxdsge.samplers.population import moves
from jaxdsge.samplers.population.burn_in import Population, first_scaling
from jaxdsge.samplers.population.chains import accept_or_reject, chains_at, draw_numbers, labelled
from jaxdsge.samplers.proposals.laplace import (
    TOLERATED_SHARE,
    find_modes,
    missed_regions,
    mixture_of,
)
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.sampler import Draws, Sampler, State

_MOST_ROUNDS_OF_DRAWS = 200  # At most this many draws are tried for each particle that is needed.
_ACCEPTANCE = 0.3  # The Crank-Nicolson step size is tuned towards this acceptance rate.
_LEARNING_RATE = 1.5  # Its log changes by this times the acceptance rate's excess.
_MOVES_PER_JUMP = 4  # With several modes, one move in this many is a jump between them.
# A stage ends when the particles' correlation with their points at its start is below this.
_MIXED = 0.3
_MIXED_AT_LAST = 0.1  # The last stage has this stricter limit.


@dataclass(frozen=True)
class Particles(State):
    """The state of `SMC`. The arrays by particle begin with chains x particles."""

    points: np.ndarray
    log_density: np.ndarray
    log_origin: np.ndarray  # the log density of the distribution that they were drawn from
    origin: Mixture | None  # that distribution, unless it is the prior
    power: float  # of the posterior in the tempered target, from 0 to 1
    log_evidence: np.ndarray  # by chain, up to this power
    mixtures: tuple[Mixture, ...] = ()  # for the even chains' proposals, and for the odd ones'
    at_stage_start: np.ndarray | None = None  # the points, if a stage is under way
    moves: int = 0  # in this stage
    renewal: float = 0.7  # the step size of the Crank-Nicolson moves
    ceiling: float = 1.0  # the highest acceptance rate that the density's noise allows

    @property
    def phase(self) -> str:
        return f"tempering, power {self.power:.2g}" if self.burning else "sampling"

    @property
    def pooled(self) -> Population:
        return Population.pooled(self.points, self.log_density)

    @property
    def mode(self) -> np.ndarray | None:
        return self.origin and self.origin.maps.centre[np.argmax(self.origin.weights)]

    @property
    def proposal_mixture(self) -> Mixture:
        return self.mixtures[0]

    def groups(self, points: np.ndarray) -> np.ndarray:
        return self.mixtures[0].groups(points)


@dataclass(frozen=True)
class SMC(Sampler):
    """Adaptive tempering. It gives the marginal likelihood, and evaluates thousands at once.

    Stage n targets origin(theta)^(1 - power_n) x posterior(theta)^power_n: it reweights, resamples
    and moves the particles (Herbst and Schorfheide, 2014). Each chain is an independent population
    of `draws` particles. Their disagreement gives the standard error.

    Args:
        chains: How many populations.
        origin: "prior" needs no mode and no Hessian. "modes" searches as `MixtureMH` does, and
            starts from a mixture of Student t's around the modes, which takes far fewer stages.
        gradients: Whether that search uses exact gradients. By default as in `MixtureMH`.
        target_ess: The share of the effective sample that each rise in the power leaves.
        max_moves: Metropolis steps after each rise, if the particles have not mixed sooner.
    """

    chains: int = 4
    _: KW_ONLY
    origin: Literal["prior", "modes"] = "prior"
    gradients: bool | None = None
    target_ess: float = 0.6
    max_moves: int = 30

    state_type = Particles
    can_draw_more = False
    searches_for_missed_mass = True

    def __post_init__(self) -> None:
        require_count("chains", self.chains, 2)
        if self.origin not in ("prior", "modes"):
            raise Error(f"origin must be 'prior' or 'modes', not {self.origin!r}.")
        if self.gradients is not None:
            require_flag("gradients", self.gradients)
        require_number("target_ess", self.target_ess, "in (0, 1)", lambda x: 0 < x < 1)
        require_count("max_moves", self.max_moves, 1)

    @property
    def uses_gradients(self) -> bool:  # type: ignore[override]
        return bool(self.gradients)

    def batch_size(self, draws: int) -> int:
        return self.chains * draws

    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> Particles:
        """Draw the particles from the prior, or from a mixture around the modes."""
        for_modes, for_draws = split(key, 2)
        if self.origin == "modes" and density.criterion.is_random:
            raise Error("A particle filter has no modes to search for. Use origin='prior'.")
        if self.origin == "modes":
            modes = find_modes(for_modes, density, starts, self.uses_gradients)
            return self.drawn_from(for_draws, mixture_of(modes), density, draws)
        if starts.normal is not None:
            raise Error("SMC starts from the prior, so it takes no start. Pass origin='modes'.")
        return self.drawn_from(for_draws, None, density, draws)

    def drawn_from(
        self, key: Any, origin: Mixture | None, density: LogDensity, draws: int
    ) -> Particles:
        """The first state: draws from `origin`, or else the prior, that have a finite density.

        The share of the draws that have one is the first factor of the marginal likelihood.
        """
        size, draw = self.chains * draws, functools.partial(_draw, origin, density)
        at_once = min(max(density.batch_size, draws), size)  # A few failures cost one more batch.
        rounds = _MOST_ROUNDS_OF_DRAWS * size // at_once
        found = draw_finite(key, density, draw, size, at_once, rounds=rounds)
        tried = len(found.points) + len(found.failures)
        if len(found.points) < size:
            draws_from = "draws around the modes" if origin else "prior draws"
            raise SolveError(
                f"Only {len(found.points):,} of {tried:,} {draws_from} have a likelihood, too few "
                f"for SMC. Keep the priors off the values that fail.\n{reasons(found.failures)}"
            )
        points = found.points[:size].reshape(self.chains, draws, -1)
        log_density = found.log_density[:size].reshape(self.chains, draws)
        log_share = np.full(self.chains, math.log(len(found.points) / tried))
        log_origin, mixtures = _log_origin(origin, density, points), (origin,) * 2 if origin else ()
        return Particles(points, log_density, log_origin, origin, 0.0, log_share, mixtures)

    def step(
        self, keys: np.ndarray, state: Particles, density: LogDensity
    ) -> tuple[Particles, Draws]:
        """Move every particle once, after beginning a new stage if the last one has ended."""
        for_stage, for_move, for_search = split(keys[0], 3)
        if state.burning and state.at_stage_start is None:
            state = self._next_stage(for_stage, state, density)
        jumps = len(state.mixtures[0].weights) > 1 and state.moves % _MOVES_PER_JUMP == 1
        jumps = jumps and state.burning
        moved, draws = _moved(for_move, state, density, jumps)
        if state.at_stage_start is None:
            return moved, draws
        last, count = state.power == 1, state.moves + 1
        mixed = _correlation(moved, state.at_stage_start) < (_MIXED_AT_LAST if last else _MIXED)
        if mixed or count >= self.max_moves:
            moved = replace(moved, at_stage_start=None, burning=not last)
        can_search = self.searches_for_missed_mass and not density.criterion.is_random
        if state.origin and can_search and not moved.burning:
            # Tempering cannot reach what the origin does not cover.
            points = np.concatenate(moved.points)
            share = missed_regions(
                for_search, density, moved.mixtures[0], points, self.uses_gradients
            )[1]
            moved = replace(moved, misses_mass=share > TOLERATED_SHARE)
        change = _LEARNING_RATE * (draws.accepted.mean() / state.ceiling - _ACCEPTANCE)
        renewal = min(max(state.renewal * math.exp(0.0 if jumps else change), 1e-3), 1.0)
        # Until tempering ends, a step reports only one particle of each chain.
        shown = jax.tree.map(lambda part: part[:, :1], draws)
        return replace(moved, moves=count, renewal=renewal), shown._replace(
            accepted=draws.accepted.mean(axis=1, keepdims=True)
        )

    def _next_stage(self, key: Any, state: Particles, density: LogDensity) -> Particles:
        """Raise the power, resample each chain, and fit the proposals."""
        log_ratio, room = state.log_density - state.log_origin, 1 - state.power
        keys = split(key, self.chains + 1)
        rise, parents = map(np.asarray, _temper(log_ratio, self.target_ess, room, keys[1:]))
        power = 1.0 if rise >= room else state.power + float(rise)
        if not power > state.power:
            raise SolveError(
                f"SMC cannot raise the likelihood's power above {state.power:.3g}: its values "
                "differ too much between particles. Narrow the priors, or lower target_ess."
            )
        gain = special.logsumexp(rise * log_ratio, axis=1) - math.log(parents.shape[1])
        chosen = np.arange(self.chains)[:, None], parents
        points = state.points[chosen]
        # A proposal fitted to the very particles that it moves would bias the evidence.
        others = points[1::2], points[::2]
        earlier = state.mixtures if state.origin else (None, None)
        return replace(
            state,
            points=points,
            log_density=state.log_density[chosen],
            log_origin=state.log_origin[chosen],
            power=power,
            log_evidence=state.log_evidence + gain,
            mixtures=tuple(map(_fitted, earlier, others)),
            at_stage_start=points,
            moves=0,
            ceiling=acceptance_ceiling(power * noise_at(keys[0], density, np.concatenate(points))),
        )


def _draw(origin: Mixture | None, density: LogDensity, key: Any, count: int) -> np.ndarray:
    if origin is None:
        return density.support.points(density.prior.draw(key, count))
    return moves.points_from(key, origin, count)


def _log_origin(origin: Mixture | None, density: LogDensity, points: np.ndarray) -> np.ndarray:
    if origin is None:
        return np.asarray(_log_marginal_priors(density.prior, density.support, points))
    return np.asarray(_log_mixture(origin, points))


@functools.partial(jax.jit, static_argnums=0)
def _log_marginal_priors(prior: Any, support: Any, points: Array) -> Array:
    # Only the marginals can be drawn from. Tempering brings in a joint prior with the likelihood.
    marginals = jax.vmap(jax.vmap(prior.log_marginals))(support.values(points))
    return marginals + support.log_jacobian(points)


@jax.jit
def _log_mixture(mixture: Mixture, points: Array) -> Array:
    """The log density, with its constant, of what `moves.draw_from_mixture` draws."""
    dimension = points.shape[-1]
    degrees = moves.independence_degrees(dimension)
    constant = math.lgamma((degrees + dimension) / 2) - math.lgamma(degrees / 2)
    constant -= dimension / 2 * math.log(degrees * math.pi)
    standardised = jax.vmap(lambda one: one.standardised(points), out_axes=-2)(mixture.maps)
    return jax.nn.logsumexp(mixture.log_joint(standardised, degrees), axis=-1) + constant


@jax.jit
def _temper(log_ratio: Array, ess: float, room: float, keys: Array) -> tuple[Array, Array]:
    """The rise in the power, at most `room`, that leaves the share `ess` of the effective sample.

    It also returns each particle's parent, resampled within its chain.
    """
    from blackjax import smc  # Here, because it is slow to import.
    from blackjax.smc import resampling, solver

    pooled = log_ratio.ravel()
    rise = smc.ess.ess_solver(lambda x: x, pooled - pooled.max(), ess, room, solver.dichotomy)

    # Systematic resampling puts copies side by side, so the diagnostics see their correlation.
    def resample(key: Array, values: Array) -> Array:
        weights = jax.nn.softmax(rise * values)
        return resampling.systematic(as_key(key), weights, len(values))

    return rise, jax.vmap(resample)(keys, log_ratio)


def _fitted(earlier: Mixture | None, points: np.ndarray) -> Mixture:
    """A proposal for these particles: the earlier mixture refitted, or else a single map."""
    if earlier is not None:
        return earlier.refitted(points, None, curved=True, reweigh=True)
    return Mixture.of(
        [fit_transport_map(in_segments(points)) or first_scaling(np.concatenate(points))]
    )


def _moved(key: Any, state: Particles, density: LogDensity, jumps: bool) -> tuple[Particles, Draws]:
    """One Metropolis step for every particle: to another mode, or else a Crank-Nicolson move."""

    def tempered(log_density: np.ndarray, log_origin: np.ndarray) -> np.ndarray:
        solved = np.isfinite(log_density)
        return state.power * log_density + (1 - state.power) * np.where(solved, log_origin, 0.0)

    keys, populations = split(key, 2 * len(state.points)).reshape(-1, 2, 2), []
    for i, current in enumerate(tempered(state.log_density, state.log_origin)):
        mixture, numbers = state.mixtures[i % 2], draw_numbers(keys[i, 0], *state.points[i].shape)
        chains = labelled(keys[i, 1], mixture, state.points[i], current)
        if jumps:
            proposal = moves.jump_proposal(mixture.weights, chains, numbers)
        else:
            proposal = moves.crank_nicolson_proposal(state.renewal, chains, numbers)
        populations.append((chains, chains_at(mixture, *proposal[:2]), proposal.hastings, numbers))
    chains, proposed, hastings, numbers = _concatenated(populations)
    shape = state.log_density.shape
    log_density, status = (
        p.reshape(shape) for p in density.batch(proposed.points, numbers.key)[:2]
    )
    log_origin = _log_origin(state.origin, density, proposed.points.reshape(state.points.shape))
    proposed = proposed._replace(log_density=tempered(log_density, log_origin).ravel())
    chains, accepted, _ = accept_or_reject(1.0, chains, proposed, hastings, numbers.threshold)
    accepted = np.asarray(accepted).reshape(shape)
    state = replace(
        state,
        points=np.asarray(chains.points).reshape(state.points.shape),
        log_density=np.where(accepted, log_density, state.log_density),
        log_origin=np.where(accepted, log_origin, state.log_origin),
    )
    return state, Draws(state.points, state.log_density, 1.0 * accepted, status[..., None])


@jax.jit
def _concatenated(trees: list) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)


def _correlation(state: Particles, earlier: np.ndarray) -> float:
    """The particles' correlation with their earlier points, averaged over standardised axes."""
    shape = state.mixtures[0].component(np.argmax(state.mixtures[0].weights))
    now, before = (shape.standardised(np.concatenate(points)) for points in (state.points, earlier))
    together = np.mean((now - now.mean(axis=0)) * (before - before.mean(axis=0)), axis=0)
    return float(np.mean(together / np.maximum(now.std(axis=0) * before.std(axis=0), 1e-300)))
