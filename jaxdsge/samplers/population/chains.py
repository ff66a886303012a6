"""Chains in the coordinates of a mixture, and the Metropolis step that ends each of their moves.

Each function is written for one chain, and vmapped. The density is called between them, and not
inside them, so that it is compiled once for all the moves, and spread over the devices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.keys import as_key
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.optimize.log_density import Gradients
from jaxdsge.samplers.proposals.mixture import DEGREES_OF_FREEDOM, Mixture

_UNIFORMS = 7  # This is the length of each chain's `Numbers.uniforms`.


class Density(Protocol):
    """What the moves need of a `LogDensity`. A surrogate for one serves them too."""

    def batch(self, points: Any, keys: Any = None) -> Evaluation: ...

    def gradients(self, points: Any) -> Gradients: ...


class Chains(NamedTuple):
    """Arrays with a row for each chain, in the notation of `proposals.mixture`."""

    labels: Any  # k
    standardised: Any  # z
    points: Any  # x
    log_factor: Any  # log r_k(x) |det T_k'|
    log_density: Any  # log p(x)


class Numbers(NamedTuple):
    """The random numbers of one move, with a row for each chain."""

    normals: Any  # one for each parameter
    chi_square: Any  # with the components' degrees of freedom plus the number of parameters
    masks: Any  # a uniform for each parameter
    uniforms: Any  # a few more, for the move's other choices
    threshold: Any  # A proposal is accepted if its log odds exceed this.
    key: Any  # the data of a key, for a noisy density


class Proposal(NamedTuple):
    """A proposed (k, z) for each chain."""

    labels: Any
    standardised: Any
    hastings: Any  # log q(current | proposed) - log q(proposed | current)


def for_each_chain(shared: int) -> Callable[[Callable], Callable]:
    """Compiles a function of one chain for all. Its first `shared` arguments are not by chain."""

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def for_all(*arguments: Any) -> Any:
            return jax.vmap(functools.partial(function, *arguments[:shared]))(*arguments[shared:])

        return jax.jit(for_all)

    return decorate


@functools.partial(jax.jit, static_argnums=(1, 2))
def draw_numbers(key: Array, chains: int, dimension: int) -> Numbers:
    """The random numbers for one move of any kind.

    All come from one call of the generator, since each call is slow to compile.
    """
    squares = DEGREES_OF_FREEDOM + dimension
    ends = [dimension, dimension + squares, 2 * dimension + squares]
    bits = jax.random.bits(as_key(key), (chains, ends[-1] + _UNIFORMS + 2), jnp.uint64)
    uniforms = ((bits[:, :-1] >> 12) + 0.5) / 2**52
    normals = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * uniforms[:, : ends[1]] - 1)
    return Numbers(
        normals[:, :dimension],
        jnp.sum(normals[:, dimension:] ** 2, axis=1),
        uniforms[:, ends[1] : ends[2]],
        uniforms[:, ends[2] : -1],
        jnp.log(uniforms[:, -1]),
        jax.lax.bitcast_convert_type(bits[:, -1], jnp.uint32),
    )


def category(probabilities: Array, uniform: Array) -> Array:
    """Draw an index by inverting the cumulative probabilities, which need not sum to 1."""
    cumulative = jnp.tril(jnp.ones(2 * probabilities.shape)) @ probabilities
    return jnp.sum(cumulative[:-1] < uniform * cumulative[-1])


def _responsibilities(mixture: Mixture, point: Array) -> tuple[Array, Array]:
    """For each component k: the point's z, and its log responsibility, log r_k(x)."""
    standardised = jax.vmap(lambda one: one.standardised(point))(mixture.maps)
    return standardised, jax.nn.log_softmax(mixture.log_joint(standardised))


@for_each_chain(shared=1)
def _labelled(mixture: Mixture, point: Array, log_density: Array, numbers: Numbers) -> Chains:
    """Draw one chain's label k by its responsibilities, and find its z under that component."""
    standardised, log_shares = _responsibilities(mixture, point)
    label = category(jnp.exp(log_shares), numbers.uniforms[0])
    log_factor = (log_shares + mixture.maps.log_jacobian)[label]
    return Chains(label, standardised[label], point, log_factor, log_density)


def labelled(key: Any, mixture: Mixture, points: Any, log_density: Any) -> Chains:
    """Chains at these points, each with a label k that is drawn with probability r_k(x)."""
    return _labelled(mixture, points, log_density, draw_numbers(key, *points.shape))


@for_each_chain(shared=1)
def chains_at(mixture: Mixture, label: Array, standardised: Array) -> Chains:
    """Chains at these (k, z). Their log density is NaN, since it is still to be evaluated."""
    component = mixture.component(label)
    point = component.point(standardised)
    log_share = _responsibilities(mixture, point)[1][label] if len(mixture.weights) > 1 else 0.0
    return Chains(label, standardised, point, log_share + component.log_jacobian, jnp.nan)


@for_each_chain(shared=1)
def accept_or_reject(
    temperature: Array, current: Chains, proposed: Chains, hastings: Array, threshold: Array
) -> tuple[Chains, Array, Array]:
    """The chain after the decision, whether it moved, and the log odds. NaN is a rejection."""
    log_odds = (proposed.log_density - current.log_density) / temperature
    log_odds += proposed.log_factor - current.log_factor + hastings
    accepted = threshold < log_odds
    return (
        jax.tree.map(functools.partial(jnp.where, accepted), proposed, current),
        accepted,
        log_odds,
    )


def metropolis(
    chains: Chains,
    proposal: Proposal,
    numbers: Numbers,
    mixture: Mixture,
    density: Density,
    temperature: float = 1.0,
) -> tuple[Chains, Any, Any]:
    """Evaluate the proposals and decide. Gives the chains, which moved, and the statuses."""
    proposed = chains_at(mixture, proposal.labels, proposal.standardised)
    found = density.batch(proposed.points, numbers.key)
    proposed = proposed._replace(log_density=found.value)
    chains, moved, _ = accept_or_reject(
        temperature, chains, proposed, proposal.hastings, numbers.threshold
    )
    return chains, moved, found.status
