"""The moves of a population of chains: pure functions of a key and the chains.

With fixed tuning, each leaves the density of (k, z) invariant, and so the posterior. Here k is a
chain's component and z its standardised point, as `proposals.mixture` defines them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.keys import split
from jaxdsge.samplers.population.chains import (
    Chains,
    Density,
    Numbers,
    Proposal,
    accept_or_reject,
    category,
    chains_at,
    draw_numbers,
    for_each_chain,
    metropolis,
)
from jaxdsge.samplers.proposals.mixture import DEGREES_OF_FREEDOM, Mixture, log_student_t

# Now and then a whole difference is added, which carries a chain from one mode to another.
_JUMP_PROBABILITY = 0.05
# This share of the steps is shortened, for the places where the posterior's ridge is narrow.
_SHORT_PROBABILITY = 0.2
_SHORTEST = 0.05  # A shortened step keeps at least this share of its length.
# For a standard normal, a Hamiltonian trajectory of duration pi / 2 ends at an independent draw.
# Heavier tails need a little longer.
_DURATION = 1.8
_MOST_LEAPS = 24  # A trajectory has at most this many leapfrog steps.
_JITTER = 0.3  # Each trajectory's step size is raised or lowered at random, by up to this share.


class Tuning(NamedTuple):
    """The settings of a sweep's two moves."""

    gamma: float  # the multiple of the difference between two chains
    innovation: float  # the standard deviation of the noise added to it
    mutation: float  # the probability that a coordinate takes part
    renewal: float  # from 0 to 1: the step size of a Crank-Nicolson move
    temperature: float = 1.0  # above 1 only during burn-in


class SweepInfo(NamedTuple):
    """What became of two proposals of each chain."""

    accepted: Any  # chains x 2: in a sweep, the differential-evolution move and the Crank-Nicolson
    statuses: Any  # chains x proposals


def sweep(
    key: Any, chains: Chains, tuning: Tuning, mixture: Mixture, density: Density
) -> tuple[Chains, SweepInfo]:
    """Make a differential-evolution move and a Crank-Nicolson move with every chain.

    First the even chains move by differences of the odd ones, and then the odd by differences of
    the even. Moving all at once, by each other's old points, would not leave the posterior
    invariant. The half that supplies the differences makes its Crank-Nicolson move in the same
    batch. That move reads no other chain, so this is the same as making it just afterwards.
    """
    seen = []
    for parity, half_key in enumerate(split(key, 2)):
        numbers = draw_numbers(half_key, *chains.points.shape)
        proposal = _half_sweep(parity, tuning, chains, numbers)
        chains, *info = metropolis(chains, proposal, numbers, mixture, density, tuning.temperature)
        seen.append(info)
    return chains, _sweep_info(*seen)


@jax.jit
def _half_sweep(parity: Array, tuning: Tuning, chains: Chains, numbers: Numbers) -> Proposal:
    """Propose differential evolution for chains of this parity, and Crank-Nicolson for the rest."""
    count = len(chains.labels)
    resting = (count + parity) // 2

    def propose(index: Array, own: Array, numbers: Numbers) -> tuple[Array, Array]:
        first, offset = jnp.floor(numbers.uniforms[:2] * jnp.array([resting, resting - 1]))
        pair = 2 * jnp.array([first, (first + 1 + offset) % resting]).astype(int) + 1 - parity
        evolved = _evolved(own, chains.standardised[pair], tuning, numbers)
        autoregressive, hastings = _crank_nicolson(own, tuning.renewal, numbers)
        evolves = index % 2 == parity
        return jnp.where(evolves, evolved, autoregressive), jnp.where(evolves, 0.0, hastings)

    proposed = jax.vmap(propose)(jnp.arange(count), chains.standardised, numbers)
    return Proposal(chains.labels, *proposed)


@jax.jit
def _sweep_info(first: list, second: list) -> SweepInfo:
    """Combine the two half sweeps, with the acceptances sorted by the kind of move."""
    moved, statuses = map(jnp.column_stack, zip(first, second, strict=True))
    is_even = jnp.arange(len(moved))[:, None] % 2 == 0
    return SweepInfo(jnp.where(is_even, moved, moved[:, ::-1]), statuses)


def _shortening(uniform: Array) -> Array:
    """A random factor on a step's length: mostly 1, and else log-uniform down to `_SHORTEST`."""
    return jnp.exp(math.log(_SHORTEST) * jnp.maximum(1 - uniform / _SHORT_PROBABILITY, 0))


def _evolved(own: Array, others: Array, tuning: Tuning, numbers: Numbers) -> Array:
    """The point, plus gamma times the difference of two others, plus noise (ter Braak, 2006)."""
    jumps, length, forced = numbers.uniforms[2:5]
    gamma = jnp.where((jumps < _JUMP_PROBABILITY) & (tuning.gamma > 0), 1.0, tuning.gamma)
    step = gamma * _shortening(length) * (others[0] - others[1])
    mutates = numbers.masks < tuning.mutation
    # A proposal that changed nothing would waste an evaluation.
    mutates |= ~mutates.any() & (jnp.arange(len(own)) == jnp.floor(forced * len(own)))
    return own + mutates * (step + tuning.innovation * numbers.normals)


def _crank_nicolson(own: Array, renewal: Any, numbers: Numbers) -> tuple[Array, Array]:
    """An autoregressive proposal that is reversible for the Student t, and its Hastings term.

    At renewal 1 it is an independent draw; near 0, a random walk.
    """
    scale = jnp.sqrt((DEGREES_OF_FREEDOM + own @ own) / numbers.chi_square)
    share = renewal * _shortening(numbers.uniforms[5])
    proposal = jnp.sqrt(1 - share**2) * own + share * scale * numbers.normals
    return proposal, log_student_t(own) - log_student_t(proposal)


@for_each_chain(shared=1)
def crank_nicolson_proposal(renewal: Array, chain: Chains, numbers: Numbers) -> Proposal:
    """A Crank-Nicolson proposal within each chain's own component."""
    return Proposal(chain.labels, *_crank_nicolson(chain.standardised, renewal, numbers))


def jump(key: Any, chains: Chains, mixture: Mixture, density: Density) -> Chains:
    """Propose another label with the same z: the point that lies alike in another mode.

    What the modes share, skewness included, then cancels from the acceptance ratio, as it would
    not for an independent draw. This is the warp-U move of Wang, Jones and Meng (2022).
    """
    numbers = draw_numbers(key, *chains.points.shape)
    proposal = jump_proposal(mixture.weights, chains, numbers)
    return metropolis(chains, proposal, numbers, mixture, density)[0]


@for_each_chain(shared=1)
def jump_proposal(weights: Array, chain: Chains, numbers: Numbers) -> Proposal:
    """Propose the same z under another label, which is drawn by the components' weights."""
    label = category(weights * (jnp.arange(len(weights)) != chain.labels), numbers.uniforms[0])
    balance = jnp.log(weights * (1 - weights))
    return Proposal(label, chain.standardised, balance[chain.labels] - balance[label])


def independence_degrees(dimension: int) -> int:
    """The degrees of freedom of independent draws from a component.

    They grow with the dimension, or most draws would lie too near the centre or too far from it.
    """
    return DEGREES_OF_FREEDOM + dimension


@for_each_chain(shared=1)
def draw_from_mixture(weights: Array, numbers: Numbers) -> tuple[Array, Array]:
    """Draw a label by the weights, and a Student t's z with `independence_degrees`."""
    scale = jnp.sqrt(independence_degrees(len(numbers.normals)) / numbers.chi_square)
    return category(weights, numbers.uniforms[0]), scale * numbers.normals


def points_from(key: Any, mixture: Mixture, count: int) -> np.ndarray:
    """Rows of independent draws from the mixture, by `draw_from_mixture`."""
    numbers = draw_numbers(key, count, mixture.maps.centre.shape[-1])
    return np.asarray(chains_at(mixture, *draw_from_mixture(mixture.weights, numbers)).points)


def independent(
    key: Any, chains: Chains, mixture: Mixture, density: Density, tries: int
) -> tuple[Chains, SweepInfo]:
    """Several steps of the independence sampler (Tierney, 1994), with the mixture as proposal.

    They take one batch, since no proposal depends on the chain. The info covers the first two.
    """
    count, dimension = chains.points.shape
    numbers = draw_numbers(key, count * tries, dimension)
    drawn = chains_at(mixture, *draw_from_mixture(mixture.weights, numbers))
    found = density.batch(drawn.points, numbers.key)
    drawn = drawn._replace(log_density=found.value)
    chains, accepted = _after_tries(mixture.weights, chains, drawn, numbers.threshold)
    return chains, SweepInfo(np.asarray(accepted)[:2].T, found.status.reshape(tries, count)[:2].T)


@jax.jit
def _after_tries(
    weights: Array, chains: Chains, drawn: Chains, thresholds: Array
) -> tuple[Chains, Array]:
    """Accept or reject each chain's evaluated draws in turn. Also gives which were accepted."""

    def log_proposal(rows: Chains) -> Array:
        degrees = independence_degrees(rows.points.shape[1])
        return jnp.log(weights[rows.labels]) + log_student_t(rows.standardised, degrees)

    def attempt(current: Chains, one_try: tuple[Chains, Array]) -> tuple[Chains, Array]:
        proposed, threshold = one_try
        hastings = log_proposal(current) - log_proposal(proposed)
        return accept_or_reject(1.0, current, proposed, hastings, threshold)[:2]

    shape = -1, len(chains.labels)
    by_try = jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), (drawn, thresholds))
    return lax.scan(attempt, chains, by_try)


def hamiltonian(
    key: Any, chains: Chains, mixture: Mixture, density: Density, step_size: float
) -> tuple[Chains, np.ndarray]:
    """A Hamiltonian Monte Carlo move of z (Neal, 2011), and each chain's probability of accepting.

    All chains take as many leapfrog steps, so that they share each batch. The steps follow the
    posterior's gradient alone: r_k enters only the acceptance ratio.
    """
    numbers = draw_numbers(key, *chains.points.shape)
    leaps = min(math.ceil(_DURATION / step_size), _MOST_LEAPS)
    moved, momentum = chains, numbers.normals
    for leap in range(leaps + 1):
        found = density.gradients(moved.points)
        shares = step_size, 0.5 if leap in (0, leaps) else 1.0, float(leap < leaps)
        position, momentum, hastings = _leapfrog(
            mixture, shares, moved, momentum, found.value, found.gradient, numbers
        )
        moved = chains_at(mixture, chains.labels, position) if leap < leaps else moved
    moved = moved._replace(log_density=found.value)
    chains, _, log_odds = accept_or_reject(1.0, chains, moved, hastings, numbers.threshold)
    return chains, np.nan_to_num(np.exp(np.minimum(np.asarray(log_odds), 0.0)))


@for_each_chain(shared=2)
def _leapfrog(
    mixture: Mixture,
    shares: tuple[Array, Array, Array],
    chain: Chains,
    momentum: Array,
    value: Array,
    gradient: Array,
    numbers: Numbers,
) -> tuple[Array, Array, Array]:
    """Update the momentum and then the position, each by its share of a leapfrog step.

    `shares` holds the step size and those two shares. It returns the position, the momentum, and
    the kinetic energy that was lost since the trajectory began.
    """
    step_size, kick, drift = shares
    size = step_size * (1 + _JITTER * (2 * numbers.uniforms[0] - 1))
    size *= jnp.sqrt(_shortening(numbers.uniforms[1]))
    force = mixture.component(chain.labels).pull_back(chain.standardised, gradient)
    # Where there is no solution, a trajectory coasts. That is reversible too.
    momentum += kick * size * jnp.where(jnp.isfinite(value), force, 0.0)
    lost = (numbers.normals @ numbers.normals - momentum @ momentum) / 2
    return chain.standardised + drift * size * momentum, momentum, lost
