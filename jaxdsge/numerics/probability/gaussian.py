"""Moments of Gaussian vectors: by quadrature, and conditional on some of their entries."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import in_lanes, once
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.backend.machine import machine
from jaxdsge.numerics.linalg import (
    ROUNDING,
    WRITTEN_OUT_ORDER,
    Triangle,
    apply,
    lower_triangle,
    matmul,
    symmetric,
)
from jaxdsge.numerics.probability.quadrature import Rule, sparse_normal_rule

# Up to this many nodes, a small function is faster in a loop over them.
_NODES_IN_TURN = 50


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class Conditioned(NamedTuple):
    """The result of `condition`, with the log density of the values that were seen."""

    rest: Gaussian
    log_density: Array
    singular: Array


def at_nodes(function: Callable[[Array], Array], mean: Array, factor: Array, rule: Rule) -> Array:
    """`function` at each node of the rule, moved to N(mean, factor factor').

    A rule of fewer dimensions than the factor has columns runs along the first ones.
    """
    return jax.vmap(function)(mean + rule.nodes @ factor[:, : rule.nodes.shape[1]].T)


def centred(values: Array, rule: Rule) -> tuple[Array, Array]:
    """The mean of the values at the nodes, and the gaps from it. A constant's are exactly zero."""
    gaps = values - values[0]
    shift = jnp.dot(rule.weights, gaps)
    return values[0] + shift, gaps - shift


def transformed(
    function: Callable[[Array], Array],
    mean: Array,
    factor: Array,
    rule: Rule,
    centre_weight: float = 0.0,
) -> Gaussian:
    """The mean and covariance of `function` of N(mean, factor factor').

    In the covariance, the value at the mean gets `centre_weight` beyond what the rule gives it.
    """
    centre = list(map(once, unstack(function(mean))))
    is_large = max(len(mean), len(centre)) > WRITTEN_OUT_ORDER or len(rule.weights) > _NODES_IN_TURN
    if is_large or machine().is_accelerator:  # There, each turn of a loop launches kernels.
        return _at_all_nodes(function, mean, factor, rule, centre_weight)
    # One node at a time, on single entries. Under vmap every operation then runs along the batch,
    # which vectorises far better than a short axis of nodes.
    placed = _placing(mean, factor)

    def add(sums: tuple, node_and_weight: tuple) -> tuple[tuple, None]:
        (firsts, seconds), (node, weight) = sums, node_and_weight
        # Gaps from the value at the mean are small, so their squares lose nothing to cancellation.
        values = unstack(function(stack(placed(node))))
        gaps = [
            once(value - centre_entry) for value, centre_entry in zip(values, centre, strict=True)
        ]
        firsts = [total + weight * gap for total, gap in zip(firsts, gaps, strict=True)]
        return (firsts, _plus_outer(seconds, weight, gaps)), None

    zeros = [jnp.zeros(())] * len(centre)
    start, away = (zeros, [zeros[: i + 1] for i in range(len(zeros))]), rule.nodes.any(axis=1)
    (shifts, seconds), _ = lax.scan(add, start, (list(rule.nodes[away].T), rule.weights[away]))
    means = [centre_entry + shift for centre_entry, shift in zip(centre, shifts, strict=True)]
    return Gaussian(stack(means), symmetric(_plus_outer(seconds, centre_weight - 1.0, shifts)))


def _at_all_nodes(
    function: Callable[[Array], Array], mean: Array, factor: Array, rule: Rule, centre_weight: float
) -> Gaussian:
    """`transformed`, with the nodes on the last axis, where they fill whole vector registers."""
    spare = in_lanes(len(rule.weights)) - len(rule.weights)
    nodes, weights = np.pad(rule.nodes, ((0, spare), (0, 0))), np.pad(rule.weights, (0, spare))
    # With few entries there is no call of a matrix routine, so a filter compiles to one kernel.
    is_small = 0 < len(mean) <= 2 * WRITTEN_OUT_ORDER
    if is_small:

        def at_node(point: list[Array]) -> list[Array]:
            return list(map(once, unstack(function(stack(point)))))

        values = jnp.stack(jax.vmap(at_node)(_placed_nodes(mean, factor, jnp.asarray(nodes))))
    else:
        points = mean[:, None] + matmul(factor[:, : nodes.shape[1]], jnp.asarray(nodes.T))
        values = jax.vmap(function, 1, 1)(points)
    # From the first node's values, so that a constant's gaps are exactly zero.
    gaps = once(values - values[:, :1])
    shift = apply(gaps, jnp.asarray(weights))
    gaps = once(gaps - shift[:, None])
    weighted = gaps * (weights + centre_weight * np.pad(~rule.nodes.any(axis=1), (0, spare)))
    if is_small and machine().is_accelerator:
        covariance = jnp.sum(weighted[:, None] * gaps, axis=-1)
    elif is_small:
        covariance = lax.map(lambda row: gaps @ row, weighted)
    else:
        covariance = matmul(weighted, gaps.T)
    return Gaussian(values[:, 0] + shift, covariance)


@jax.custom_jvp
def _placed_nodes(mean: Array, factor: Array, nodes: Array) -> list[Array]:
    """For each entry of mean + factor @ node, its values at all the nodes."""
    placed = _placing(mean, factor)(list(jnp.unstack(nodes, axis=1)))
    return [once(jnp.broadcast_to(entry, len(nodes))) for entry in placed]


@_placed_nodes.defjvp
def _placed_nodes_jvp(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    """One product, where reverse mode would sum over the nodes once for each entry."""
    (mean, factor, _), nodes = tangents, primals[2]
    moves = mean[:, None] + matmul(factor[:, : nodes.shape[1]], nodes.T)
    return _placed_nodes(*primals), list(jnp.unstack(moves))


def _placing(mean: Array, factor: Array) -> Callable[[list[Array]], list[Array]]:
    """The function from a node's entries to those of mean + factor @ node."""
    flat, width = unstack(factor), len(mean)
    rows = [(entry, flat[i * width : (i + 1) * width]) for i, entry in enumerate(unstack(mean))]
    return lambda node: [sum(map(operator.mul, row, node), entry) for entry, row in rows]


def _plus_outer(triangle: Triangle, weight: Array | float, vector: list[Array]) -> Triangle:
    """triangle + weight * vector vector', on single entries."""
    weighted = [weight * entry for entry in vector]
    return [
        [entry + weighted[i] * vector[j] for j, entry in enumerate(row)]
        for i, row in enumerate(triangle)
    ]


def propagate(
    transition: Callable[[Array, Array], Array],
    mean: Array,
    factor: Array,
    shock_factor: Array,
    level: int,
    additive_shocks: bool,
) -> Gaussian:
    """The moments of transition(state, shock) for independent Gaussians, by sparse quadrature."""
    states, no_shock = len(mean), jnp.zeros(len(shock_factor))
    if additive_shocks:
        # The joint rule would integrate the shocks exactly, so leaving them out changes nothing.
        rule = sparse_normal_rule(states, level)
        moments = transformed(lambda state: transition(state, no_shock), mean, factor, rule)
        noise = shock_covariance(transition, mean, shock_factor)
        return with_noise(moments, noise)
    rule = sparse_normal_rule(states + len(no_shock), level)
    return transformed(
        lambda both: transition(both[:states], both[states:]),
        jnp.concatenate([mean, no_shock]),
        jax.scipy.linalg.block_diag(factor, shock_factor),
        rule,
    )


def shock_covariance(
    transition: Callable[[Array, Array], Array], state: Array, shock_factor: Array
) -> Array:
    """The covariance that the shocks add, with the transition linearised in them."""
    impact = jax.jacfwd(transition, argnums=1)(state, jnp.zeros(len(shock_factor)))
    loading = matmul(impact, shock_factor)
    return matmul(loading, loading.T)


def with_noise(gaussian: Gaussian, noise_covariance: Array) -> Gaussian:
    """Add independent noise to the leading entries."""
    order, noisy = len(gaussian.mean), len(noise_covariance)
    if order > WRITTEN_OUT_ORDER:
        padded = jnp.pad(noise_covariance, (0, order - noisy))
        return Gaussian(gaussian.mean, gaussian.covariance + padded)
    triangle = lower_triangle(gaussian.covariance)
    for i, row in enumerate(lower_triangle(noise_covariance)):
        triangle[i] = [entry + noise for entry, noise in zip(triangle[i], row, strict=True)]
    return Gaussian(gaussian.mean, symmetric(triangle))


def condition(joint: Gaussian, values: Array, scale: Array) -> Conditioned:
    """The trailing entries, given that the leading ones equal `values`; NaN means not seen.

    Taking the values one at a time needs no factorisation, and a missing one is just skipped.
    A leading variance that is mere rounding beside its entry of `scale` counts as singular.
    """
    order, count = len(joint.mean), len(values)
    written_out = order <= WRITTEN_OUT_ORDER
    mean, covariance = joint
    means, rows = (unstack(mean), lower_triangle(covariance)) if written_out else ([], [])
    log_density, singular = jnp.asarray(0.0), jnp.asarray(False)
    for j, (value, size) in enumerate(zip(unstack(values), unstack(scale), strict=True)):
        variance, expected = (rows[j][j], means[j]) if written_out else (covariance[j, j], mean[j])
        seen = ~jnp.isnan(value)
        vanished = seen & (variance <= ROUNDING * size)
        singular, seen = singular | vanished, seen & ~vanished  # Derivatives then stay finite.
        variance = jnp.where(seen, variance, 1.0)
        precision = jnp.where(seen, 1 / variance, 0.0)
        surprise = once(jnp.where(seen, value - expected, 0.0))
        log_density -= (seen * math.log(2 * math.pi) + log(variance) + precision * surprise**2) / 2
        if written_out:
            for i in range(j + 1, order):
                gain = once(rows[i][j] * precision)
                means[i] += gain * surprise
                for k in range(j + 1, i + 1):
                    rows[i][k] -= gain * rows[k][j]
        else:
            column = covariance[j]
            mean = mean + column * precision * surprise
            covariance = covariance - jnp.outer(column, column) * precision
    if written_out:
        triangle = [list(map(once, row[count:])) for row in rows[count:]]
        rest = Gaussian(stack(list(map(once, means[count:]))), symmetric(triangle))
    else:
        rest = Gaussian(mean[count:], covariance[count:, count:])
    return Conditioned(rest, log_density, singular)
