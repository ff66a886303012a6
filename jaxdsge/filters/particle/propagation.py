"""One period of a particle filter: look ahead, resample, move and weigh.

A "guess" here is the log of a particle's first-stage weight, as in the auxiliary particle filter:
an approximation to the density of the data, given the particle's last state.

The particles have a separate array for each entry of the state, so that all arithmetic vectorises.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.chunks import in_blocks
from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.entries import apply_by_entry
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.normals import normals
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.filter import ParticleDiagnostics
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.genealogy import KEPT_DRAWS, Genealogy
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.numerics.probability.distributions import from_normal

# The square of a smaller weight is a subnormal number, on which a CPU is many times slower.
_NEGLIGIBLE = -300.0

# (predicted state, cached, standard normals) -> the draw, and the log of its importance weight.
Draw = Callable[[Any, Any, Array], tuple[Array, Array | float]]


class Proposal(NamedTuple):
    """How one period's particles are resampled and moved. Each function acts on one particle."""

    draw: Draw | None = None  # By default the shocks come from their own distribution.
    # (predicted state, standard normals) -> guesses, and values cached for `draw`. A guess enters
    # the resampling, and is divided out again after it.
    look_ahead: Callable[[Array, list[Array]], tuple[list[Array], Any]] | None = None
    spare_normals: int = 0  # how many `draw` needs beyond one for each shock
    corrected: bool = True  # If not, the one guess is taken as the whole weight.
    # The share of the resampling that each guess decides. What is left goes by the weights alone,
    # which bounds the factor by which a poor guess can raise a weight.
    guess_shares: tuple[float, ...] = (1.0,)
    early_normals: int = 0  # how many standard normals `look_ahead` needs
    is_ambiguous: Array | bool = False  # whether other shocks than those drawn explain the data too


class Weights(NamedTuple):
    """Importance weights, with their sum and their effective sample size."""

    logs: Array  # not normalised
    log_sum: Array
    relative: Array  # the weights over the largest
    ess: Array

    @classmethod
    def of(cls, logs: Array) -> "Weights":
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)  # An undefined particle has no weight.
        top = jnp.maximum(logs.max(), -1e300)
        relative = once(jnp.where(logs - top > _NEGLIGIBLE, jnp.exp(logs - top), 0.0))
        total = relative.sum()
        return cls(logs, top + jnp.log(total), relative, total**2 / (relative @ relative + 1e-300))


class Particles(NamedTuple):
    """The swarm that one period hands to the next."""

    predicted_states: list[Array]
    weights: Weights
    mean: Array  # the filtered mean of the state
    draws: Array  # equally weighted draws of the state


class Record(NamedTuple):
    """What the filter keeps of one period. `contribution` is its term of the log-likelihood."""

    contribution: Array
    diagnostics: ParticleDiagnostics
    genealogy: Genealogy
    auxiliary: Weights  # those of the period before, times the guesses


def start(
    form: DisturbanceForm, draw: Draw | None, count: int, key: Array
) -> tuple[Particles, Array]:
    """The swarm before the first period, and its states. `draw` gets one spare normal."""
    initial = SquareRootGaussian.of(form.space.initial)

    def one(normal: list[Array]) -> tuple[list[Array], list[Array], Array]:
        drawn, log_ratio = draw(None, None, stack(normal)) if draw else (stack(normal), 0.0)
        state = initial.mean + apply_by_entry(initial.factor, drawn)
        predicted_state = form.first_predicted_state(state)
        return unstack(state), unstack(predicted_state), jnp.asarray(log_ratio - math.log(count))

    def block(number: Array, first: Array, size: int) -> tuple:
        drawn = normals(jax.random.fold_in(key, number), len(initial.mean) + bool(draw), size)
        return jax.vmap(one, axis_size=size)(drawn)

    entries, predicted_states, logs = in_blocks(block, count, form.space.sharding)
    states = _table(entries, count)
    return Particles(predicted_states, Weights.of(logs), initial.mean, states[:KEPT_DRAWS]), states


def step(
    form: DisturbanceForm,
    proposal: Proposal,
    resample: Callable[[Array, Weights], tuple[Array, Array]],
    particles: Particles,
    observed: Array,
    key: Array,
) -> tuple[Particles, Record]:
    """Take the swarm through one period.

    `resample` gives each particle's ancestor, and the normalised log weight to start with.
    """
    count, logs = len(particles.weights.logs), particles.weights.logs
    for_ancestors, for_draws, for_guesses = jax.random.split(key, 3)
    auxiliary, guesses, cached_values, lost = particles.weights, None, None, jnp.asarray(0.0)
    if proposal.look_ahead is not None:
        each, cached_values = _look_ahead(form, proposal, particles, for_guesses)
        if proposal.corrected:
            guesses = _mixed([_filled(one, logs) for one in each], proposal.guess_shares, logs)
        else:
            guesses, lost = each[0], _undefined(each[0], logs)
        auxiliary = Weights.of(logs + guesses)
    ancestors, kept = resample(for_ancestors, auxiliary)
    log_density = form.log_density(observed)

    def move(entries: list[Array], guess: Any, cached: Any, normal: list[Array]) -> tuple:
        predicted_state = stack(entries)
        if proposal.draw is None:
            draw = from_normal(form.transition.distributions, stack(normal))
            log_ratio: Array | float = 0.0
        else:
            draw, log_ratio = proposal.draw(predicted_state, cached, stack(normal))
        state = form.advance(predicted_state, draw)
        measured, following = form.outcomes(state)
        gain = 0 * sum(unstack(state), jnp.asarray(0.0))  # NaN if the state is
        if proposal.corrected:
            gain += log_density(state, measured) + log_ratio - (0.0 if guess is None else guess)
        defined = [jnp.where(jnp.isfinite(entry), entry, 0.0) for entry in unstack(state)]
        return defined, unstack(following), unstack(form.shock(draw)), gain

    def block(number: Array, first: Array, size: int) -> tuple:
        chosen = lax.dynamic_slice_in_dim(ancestors, first, size)
        predicted_states, guess, cached = jax.tree.map(
            lambda all: all.at[chosen].get(mode="promise_in_bounds"),
            (particles.predicted_states, guesses, cached_values),
        )
        rows = form.shocks + proposal.spare_normals
        drawn = normals(jax.random.fold_in(for_draws, number), rows, size)
        return jax.vmap(move, axis_size=size)(predicted_states, guess, cached, drawn)

    entries, predicted_states, shocks, gains = in_blocks(block, count, form.space.sharding)
    weights = Weights.of(kept + gains)
    shares, states = weights.relative, _table(entries, count)
    mean = stack([shares @ entry for entry in entries])
    ess = weights.ess if guesses is None else jnp.minimum(auxiliary.ess, weights.ess)
    record = Record(
        auxiliary.log_sum - particles.weights.log_sum + weights.log_sum,
        ParticleDiagnostics(ess, lost + _undefined(gains, kept)),
        Genealogy(states, _table(shocks, count), shares, ancestors),
        auxiliary,
    )
    draws = states[evenly(shares, min(count, KEPT_DRAWS))]
    return Particles(predicted_states, weights, mean / shares.sum(), draws), record


def _look_ahead(
    form: DisturbanceForm, proposal: Proposal, particles: Particles, key: Array
) -> tuple[list[Array], Any]:
    look_ahead, rows = proposal.look_ahead, proposal.early_normals
    assert look_ahead is not None

    def block(number: Array, first: Array, size: int) -> tuple[list[Array], Any]:
        chosen = [lax.dynamic_slice_in_dim(x, first, size) for x in particles.predicted_states]
        drawn = normals(jax.random.fold_in(key, number), rows, size) if rows else []
        return jax.vmap(lambda x, z: look_ahead(stack(x), z), axis_size=size)(chosen, drawn)

    return in_blocks(block, len(particles.weights.logs), form.space.sharding)


def _mixed(guesses: list[Array], shares: tuple[float, ...], log_weights: Array) -> Array:
    """The log of a mixture of the guesses and a constant, each scaled to a weighted mean of 1."""
    if shares == (1.0,):
        return guesses[0]
    total, mixture = jax.nn.logsumexp(log_weights), jnp.asarray(1 - sum(shares))
    for guess, share in zip(guesses, shares, strict=True):
        scaled = guess - jax.nn.logsumexp(log_weights + guess) + total
        mixture += share * jnp.exp(jnp.clip(scaled, _NEGLIGIBLE, -_NEGLIGIBLE))
    return log(mixture)


def _filled(guesses: Array, log_weights: Array) -> Array:
    """A particle with no guess gets the average one. To drop it would bias the likelihood."""

    def fill() -> Array:
        known = jnp.isfinite(guesses)
        average = jax.nn.logsumexp(log_weights + guesses, where=known)
        average -= jax.nn.logsumexp(log_weights, where=known)
        return jnp.where(known, guesses, jnp.where(jnp.isfinite(average), average, 0.0))

    return lax.cond(jnp.isfinite(guesses.sum()), lambda: guesses, fill)


def _undefined(values: Array, log_weights: Array) -> Array:
    """The share of the particles that have weight, but whose value is NaN."""

    def share() -> Array:
        return jnp.mean(jnp.isnan(values) & (log_weights > -jnp.inf), dtype=float)

    return lax.cond(jnp.isnan(values.sum()), share, lambda: jnp.zeros(()))


def _table(entries: list[Array], count: int) -> Array:
    return jnp.stack(entries, axis=1) if entries else jnp.zeros((count, 0))
