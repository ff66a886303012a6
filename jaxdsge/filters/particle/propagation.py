"""One period of a particle filter: look ahead, resample, move and weigh.

A swarm keeps a separate array for each entry of the state, so that all arithmetic vectorises.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.chunks import in_blocks
from jaxdsge.backend.elementwise import once
from jaxdsge.backend.entries import apply_by_entry
from jaxdsge.backend.normals import normals
from jaxdsge.backend.stacking import stack, unstack
from jaxdsge.filters.filter import ParticleDiagnostics
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.genealogy import KEPT_DRAWS, Genealogy
from jaxdsge.filters.particle.resampling import evenly

# (seed, memo, standard normals) -> the draw, and the log of its density over the proposal's.
Draw = Callable[[Any, Any, Array], tuple[Array, Array | float]]


def as_drawn(seed: Any, memo: Any, normal: Array) -> tuple[Array, Array | float]:
    return normal, 0.0


class Proposal(NamedTuple):
    """One period's functions of one particle."""

    draw: Draw = as_drawn
    # seed -> the log of a guess at how well the particle will do, and a memo for `draw`.
    # The guess steers the resampling, and is divided out again after it.
    look_ahead: Callable[[Array], tuple[Array, Any]] | None = None
    spare_normals: int = 0  # that `draw` needs beyond one for each shock
    corrected: bool = True  # If not, the guess is taken as the whole weight.


class Weights(NamedTuple):
    logs: Array  # not normalised
    log_sum: Array
    relative: Array  # to the largest
    ess: Array

    @classmethod
    def of(cls, logs: Array) -> "Weights":
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)  # An undefined particle has no weight.
        top = jnp.maximum(logs.max(), -1e300)
        relative = once(jnp.exp(logs - top))
        total = relative.sum()
        return cls(logs, top + jnp.log(total), relative, total**2 / (relative @ relative + 1e-300))


class Swarm(NamedTuple):
    seeds: list[Array]
    weights: Weights
    mean: Array  # of the last states
    draws: Array  # of the last states, equally weighted


class Record(NamedTuple):
    contribution: Array
    diagnostics: ParticleDiagnostics
    genealogy: Genealogy
    steered: Weights  # those of the period before, times the guesses


def start(motion: DisturbanceForm, draw: Draw, count: int, key: Array) -> tuple[Swarm, Array]:
    """And the states from which it starts."""
    initial = SquareRootGaussian.of(motion.space.initial)

    def one(normal: list[Array]) -> tuple[list[Array], list[Array], Array]:
        drawn, log_ratio = draw(None, None, stack(normal))
        state = initial.mean + apply_by_entry(initial.factor, drawn)
        seed = motion.first_seed(state)
        return unstack(state), unstack(seed), jnp.asarray(log_ratio - math.log(count))

    def block(number: Array, first: Array, size: int) -> tuple:
        drawn = normals(jax.random.fold_in(key, number), len(initial.mean), size)
        return jax.vmap(one, axis_size=size)(drawn)

    entries, seeds, logs = in_blocks(block, count)
    states = _table(entries, count)
    return Swarm(seeds, Weights.of(logs), initial.mean, states[:KEPT_DRAWS]), states


def step(
    motion: DisturbanceForm,
    proposal: Proposal,
    resample: Callable[[Array, Weights], tuple[Array, Array]],
    swarm: Swarm,
    observed: Array,
    key: Array,
) -> tuple[Swarm, Record]:
    """`resample` gives each particle's ancestor, and the normalised log weight to start with."""
    count, (for_ancestors, for_draws) = len(swarm.weights.logs), jax.random.split(key)
    steered, guesses, memos, lost = swarm.weights, None, None, jnp.asarray(0.0)
    if proposal.look_ahead is not None:
        guesses, memos = _look_ahead(proposal.look_ahead, swarm.seeds, count)
        if proposal.corrected:
            guesses = _filled(guesses, swarm.weights.logs)
        else:
            lost = _undefined(guesses, swarm.weights.logs)
        steered = Weights.of(swarm.weights.logs + guesses)
    ancestors, kept = resample(for_ancestors, steered)
    log_density = motion.log_density(observed)

    def move(entries: list[Array], guess: Any, memo: Any, normal: list[Array]) -> tuple:
        seed = stack(entries)
        draw, log_ratio = proposal.draw(seed, memo, stack(normal))
        state = motion.advance(seed, draw)
        gain = 0 * sum(unstack(state), jnp.asarray(0.0))  # NaN if the state is
        if proposal.corrected:
            gain += log_density(state) + log_ratio - (0.0 if guess is None else guess)
        defined = [jnp.where(jnp.isfinite(entry), entry, 0.0) for entry in unstack(state)]
        return defined, unstack(motion.seed(state)), unstack(motion.shock(draw)), gain

    def block(number: Array, first: Array, size: int) -> tuple:
        chosen = lax.dynamic_slice_in_dim(ancestors, first, size)
        seeds, guess, memo = jax.tree.map(
            lambda all: all.at[chosen].get(mode="promise_in_bounds"), (swarm.seeds, guesses, memos)
        )
        rows = motion.shocks + proposal.spare_normals
        drawn = normals(jax.random.fold_in(for_draws, number), rows, size)
        return jax.vmap(move, axis_size=size)(seeds, guess, memo, drawn)

    entries, seeds, shocks, gains = in_blocks(block, count)
    weights = Weights.of(kept + gains)
    shares, states = weights.relative, _table(entries, count)
    mean = stack([shares @ entry for entry in entries])
    ess = weights.ess if guesses is None else jnp.minimum(steered.ess, weights.ess)
    record = Record(
        steered.log_sum - swarm.weights.log_sum + weights.log_sum,
        ParticleDiagnostics(ess, lost + _undefined(gains, kept)),
        Genealogy(states, _table(shocks, count), shares, ancestors),
        steered,
    )
    draws = states[evenly(shares, min(count, KEPT_DRAWS))]
    return Swarm(seeds, weights, mean / shares.sum(), draws), record


def _look_ahead(look_ahead: Callable, seeds: list[Array], count: int) -> tuple[Array, Any]:
    def block(_: Array, first: Array, size: int) -> tuple[Array, Any]:
        own = [lax.dynamic_slice_in_dim(entry, first, size) for entry in seeds]
        return jax.vmap(lambda entries: look_ahead(stack(entries)), axis_size=size)(own)

    return in_blocks(block, count)


def _filled(guesses: Array, log_weights: Array) -> Array:
    """A particle with no guess gets the average one. To drop it would bias the likelihood."""

    def fill() -> Array:
        known = jnp.isfinite(guesses)
        average = jax.nn.logsumexp(log_weights + guesses, where=known)
        average -= jax.nn.logsumexp(log_weights, where=known)
        return jnp.where(known, guesses, jnp.where(jnp.isfinite(average), average, 0.0))

    return lax.cond(jnp.isfinite(guesses.sum()), lambda: guesses, fill)


def _undefined(values: Array, log_weights: Array) -> Array:
    def share() -> Array:
        return jnp.mean(jnp.isnan(values) & (log_weights > -jnp.inf), dtype=float)

    return lax.cond(jnp.isnan(values.sum()), share, lambda: jnp.zeros(()))


def _table(entries: list[Array], count: int) -> Array:
    return jnp.stack(entries, axis=1) if entries else jnp.zeros((count, 0))
