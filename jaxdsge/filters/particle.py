"""The one recursion of the particle filters. They differ only in their proposals."""

import abc
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, require_count, require_flag, require_number, suggestion
from jaxdsge.filters import resampling
from jaxdsge.filters.filter import Facts, Filter, Filtered, Health, Smoothed
from jaxdsge.filters.genealogy import KEPT_DRAWS, Genealogy, smooth
from jaxdsge.filters.motion import Motion
from jaxdsge.filters.square_root import Root
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.batching import in_blocks
from jaxdsge.numerics.linalg import apply_by_entry
from jaxdsge.numerics.normals import normals
from jaxdsge.status import Status, first_problem, unless


def _as_drawn(seed: Any, memo: Any, normal: Array) -> tuple[Array, Array | float]:
    return normal, 0.0


class Proposal(NamedTuple):
    """One period's functions of one particle."""

    # (seed, memo, standard normals) -> the draw, and the log of its density over the proposal's.
    draw: Callable[[Array, Any, Array], tuple[Array, Array | float]] = _as_drawn
    # seed -> the log of a guess at how well the particle will do, and a memo for `draw`.
    # The guess steers the resampling, and is divided out again after it.
    look_ahead: Callable[[Array], tuple[Array, Any]] | None = None
    spare_normals: int = 0  # that `draw` needs beyond one for each shock
    corrected: bool = True  # If not, the guess is taken as the whole weight.


class Plan(NamedTuple):
    """What a filter works out before the first period."""

    carried: Any = None  # handed from each period's proposal to the next
    by_period: Any = None
    start: Callable[[Any, Any, Array], tuple[Array, Array | float]] = _as_drawn


class _Weights(NamedTuple):
    logs: Array  # not normalised
    log_sum: Array
    relative: Array  # to the largest
    ess: Array

    @classmethod
    def of(cls, logs: Array) -> "_Weights":
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)  # An undefined particle has no weight.
        top = jnp.maximum(logs.max(), -1e300)
        relative = jnp.exp(logs - top)
        total = relative.sum()
        return cls(logs, top + jnp.log(total), relative, total**2 / (relative @ relative + 1e-300))


class _Swarm(NamedTuple):
    seeds: Array  # particles x entries
    weights: _Weights
    mean: Array  # of the last states
    carried: Any
    draws: Array  # of the last states, equally weighted


@dataclass(frozen=True)
class ParticleFilter(Filter):
    particles: int = 10_000
    _: KW_ONLY
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    threshold: float = 0.5
    fixed_random_numbers: bool = False

    _is_random = _learns_volatility = True
    _aims_at_smoothing = False  # so that only the weights with the look-ahead should be even

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2)
        if not isinstance(self.resampling, str) or self.resampling not in resampling.SCHEMES:
            hint = suggestion(self.resampling, resampling.SCHEMES)
            raise Error(f"There is no resampling scheme {self.resampling!r}.{hint}")
        require_number("threshold", self.threshold, "from 0 to 1", lambda x: 0 <= x <= 1)
        require_flag("fixed_random_numbers", self.fixed_random_numbers)

    def _plan(self, motion: Motion, observations: Array) -> Plan:
        return Plan()

    @abc.abstractmethod
    def _propose(
        self, motion: Motion, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        """And what to carry on. `mean` is the last state's, and `plan.by_period` this period's."""

    @property
    def _is_wide(self) -> bool:  # type: ignore[override]
        return self.particles >= 128

    @property
    def _has_fixed_numbers(self) -> bool:
        return self.fixed_random_numbers

    @property
    def _needs_errors(self) -> bool:
        return True

    def _run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        motion, count = Motion(space), self.particles
        plan, initial = self._plan(motion, observations), Root.of(space.initial)
        first_key, key = jax.random.split(key)

        def start(normal: Array) -> tuple[Array, Array, Array]:
            draw, log_ratio = plan.start(None, None, normal)
            state = initial.mean + apply_by_entry(initial.factor, draw)
            return state, motion.first_seed(state), jnp.asarray(log_ratio - math.log(count))

        def step(swarm: _Swarm, row: tuple) -> tuple[_Swarm, tuple]:
            period, observed, planned = row
            own = plan._replace(carried=swarm.carried, by_period=planned)
            proposal, carried = self._propose(motion, period, observed, swarm.mean, own)
            swarm, *records = self._step(
                motion, proposal, swarm, observed, jax.random.fold_in(key, period)
            )
            return swarm._replace(carried=carried), (swarm.mean, swarm.draws, *records)

        starts, seeds, logs = in_blocks(
            lambda block, _, size: jax.vmap(start)(
                normals(jax.random.fold_in(first_key, block), (size, len(initial.mean)))
            ),
            count,
        )
        swarm = _Swarm(
            seeds, _Weights.of(logs), initial.mean, plan.carried, starts[:KEPT_DRAWS]
        )
        periods = jnp.arange(len(observations))
        end, (means, draws, contributions, health, genealogy, steered) = lax.scan(
            step, swarm, (periods, observations, plan.by_period)
        )
        contributions = contributions.at[0].add(swarm.weights.log_sum)
        total = jnp.sum(contributions * (periods >= presample))
        singular = motion.is_singular(observations) if self._needs_errors else jnp.asarray(False)
        extinct = ~jnp.isfinite(contributions)
        status = first_problem(
            unless(~singular, Status.SINGULAR_COVARIANCE),
            unless(
                ~(extinct.any() & (health.undefined[extinct.argmax()] > 0.5)),
                Status.UNDEFINED_IN_FILTER,
            ),
            unless(~extinct.any(), Status.NO_PARTICLE_FITS),
        )
        if self._aims_at_smoothing:
            weights = jnp.concatenate([steered[1:], genealogy.weights[-1:]])
            genealogy = genealogy._replace(weights=weights)
        watched = jax.vmap(space.watched)(means)
        extremes, history = (watched.min(axis=0), watched.max(axis=0)), (starts, genealogy)
        return Filtered(total, status, *extremes, contributions, draws, end.draws, health, history)

    def _step(
        self, motion: Motion, proposal: Proposal, swarm: _Swarm, observed: Array, key: Array
    ) -> tuple[_Swarm, Array, Health, Genealogy, Array]:
        count, (for_ancestors, for_draws) = self.particles, jax.random.split(key)
        steered, guesses, memos, lost = swarm.weights, None, None, jnp.asarray(0.0)
        if proposal.look_ahead is not None:
            look_ahead = jax.vmap(proposal.look_ahead)
            guesses, memos = in_blocks(
                lambda _, first, size: look_ahead(
                    lax.dynamic_slice_in_dim(swarm.seeds, first, size)
                ),
                count,
            )
            steered = _Weights.of(swarm.weights.logs + guesses)
            lost = jnp.mean(jnp.isnan(guesses) & (swarm.weights.logs > -jnp.inf), dtype=float)
        ancestors, kept = self._resample(for_ancestors, steered)
        log_density = motion.log_density(observed)

        def move(seed: Array, guess: Any, memo: Any, normal: Array) -> tuple[Array, ...]:
            draw, log_ratio = proposal.draw(seed, memo, normal)
            state = motion.advance(seed, draw)
            gain = 0 * sum(state, jnp.asarray(0.0))
            if proposal.corrected:
                gain += log_density(state) + log_ratio - (0.0 if guess is None else guess)
            return jnp.where(jnp.isnan(gain), 0.0, state), motion.seed(state), motion.shock(draw), gain

        def move_block(block: Array, first: Array, size: int) -> tuple[Array, ...]:
            chosen = lax.dynamic_slice_in_dim(ancestors, first, size)
            parents = jax.tree.map(
                lambda all: all.at[chosen].get(mode="promise_in_bounds"),
                (swarm.seeds, guesses, memos),
            )
            shape = (size, motion.shocks + proposal.spare_normals)
            return jax.vmap(move)(
                *parents, normals(jax.random.fold_in(for_draws, block), shape)
            )

        states, seeds, shocks, gains = in_blocks(move_block, count)
        weights = _Weights.of(kept + gains)
        contribution = steered.log_sum - swarm.weights.log_sum + weights.log_sum
        mean = (
            weights.relative @ states / weights.relative.sum()
        )
        ess = weights.ess if guesses is None else jnp.minimum(steered.ess, weights.ess)
        health = Health(
            steered.ess if self._aims_at_smoothing else ess,
            lost + jnp.mean(jnp.isnan(gains) & (kept > -jnp.inf), dtype=float),
        )
        draws = states[resampling.evenly(weights.relative, min(count, KEPT_DRAWS))]
        genealogy = Genealogy(states, shocks, weights.relative, ancestors)
        return (
            _Swarm(seeds, weights, mean, None, draws),
            contribution,
            health,
            genealogy,
            steered.relative,
        )

    def _resample(self, key: Array, weights: _Weights) -> tuple[Array, Array]:
        """Each particle's ancestor, and the normalised log weight that it starts with."""
        count = self.particles

        def renew() -> tuple[Array, Array]:
            ancestors = resampling.SCHEMES[self.resampling](key, weights.relative)
            return ancestors, jnp.full(count, -math.log(count), dtype=float)

        def keep() -> tuple[Array, Array]:
            return jnp.arange(count, dtype=jnp.int32), weights.logs - weights.log_sum

        if self.threshold == 1:
            return renew()
        return lax.cond(weights.ess < self.threshold * count, renew, keep)

    def _look_back(self, space: Space, observations: Array, filtered: Filtered) -> Any:
        return filtered.history

    def _smoothed(self, looked_back: Any, lag: int | None) -> Smoothed:
        return smooth(*jax.tree.map(np.asarray, looked_back), lag)

    def _suited_to(self, facts: Facts) -> Filter:
        name = type(self).__name__
        if facts.exact_observables:
            raise Error(
                f"{name} weighs particles by the density of the measurement errors, and there is "
                f"none of its own on {', '.join(facts.exact_observables)}. Add measurement errors, "
                "or use jd.SmolyakParticle() or jd.CentralDifferenceKalman(), which need none."
            )
        if facts.no_density:
            raise Error(
                f"{name} needs the density of the measurement errors, but {facts.no_density}. "
                "A Gaussian filter, such as jd.CentralDifferenceKalman(), needs only their moments."
            )
        return self

    def _finer(self) -> Filter:
        return replace(self, particles=4 * self.particles)

    def _kept_bytes(self, states: int, smoothing: bool) -> int:
        return 8 * (states + 2) * (min(self.particles, KEPT_DRAWS) + smoothing * self.particles)

    def _working_bytes(self, states: int) -> int:
        return 8 * self.particles * (3 * states + 12)
