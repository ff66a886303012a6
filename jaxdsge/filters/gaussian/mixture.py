"""Splitting and merging the components of a Gaussian sum.

Both keep the sum's mean and covariance. Both are smooth in the parameters, as picking a best axis
or a nearest pair would not be, so the likelihood has a gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.filters.gaussian.moment_form import FilterMoments
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.probability.gaussian import Gaussian, at_nodes, centred
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule
from jaxdsge.numerics.triangular import standardised

_SPLIT_NODES, _SPLIT_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# A split moves at most this share of a variance into the gaps between the parts. More would leave
# ripples in their sum. It gets halfway there when curvature makes this share of what slopes miss.
_MOST_SPLIT, _HALFWAY = 0.75, 0.1
_NEGLIGIBLE = 1e-3  # curvature below this share of a variance, even where there is no noise
_REACH, _BLUR = 3.0, 0.35  # of the bins: in standard deviations, and in their spacing
_TINY = 1e-12


class Sum(NamedTuple):
    """A weighted sum of Gaussians."""

    log_weights: Array  # normalised
    parts: FilterMoments  # with a first axis for the components

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_weights) @ self.parts.mean


def pooled(weights: Array, means: Array, covariances: Array) -> Gaussian:
    """The mean and covariance of a mixture of these components."""
    mean = weights @ means
    between = ((means - mean).T * weights) @ (means - mean)
    return Gaussian(mean, jnp.tensordot(weights, covariances, 1) + between)


def split(mixture: Sum, equation: StochasticEquation) -> Sum:
    """Split each component into several, along the direction in which the equation curves most."""

    def parts(whole: FilterMoments) -> FilterMoments:
        offset = _offset(equation, whole)
        narrower = whole.covariance - jnp.outer(offset, offset)
        return jax.vmap(
            lambda place: FilterMoments(whole.mean + place * offset, narrower, whole.scale)
        )(_SPLIT_NODES)

    log_weights = mixture.log_weights[:, None] + np.log(_SPLIT_WEIGHTS / _SPLIT_WEIGHTS.sum())
    flat = jax.tree.map(jnp.concatenate, jax.vmap(parts)(mixture.parts))
    return Sum(log_weights.ravel(), flat)


def _offset(equation: StochasticEquation, whole: FilterMoments) -> Array:
    """The step between a component's parts, which is longer the more the equation curves."""
    factor, _ = whole.factor()
    integrand = equation.integrand(whole.mean, factor)
    rule = sparse_normal_rule(integrand.dimension, 3)
    values = at_nodes(integrand.function, integrand.mean, integrand.factor, rule)
    gaps = centred(values, rule)[1].T * rule.weights
    # By Stein's lemma, these are the mean slopes and Hessians in the standardised coordinates.
    slopes = gaps @ rule.nodes
    hessians = jnp.tensordot(gaps, rule.nodes[:, :, None] * rule.nodes[:, None, :], 1)
    missed = jnp.sum(hessians**2, axis=(1, 2)) / 2 + _NEGLIGIBLE * jnp.sum(slopes**2, axis=1)
    missed += (_TINY * values[0]) ** 2 + 1e-100  # Rounding in a constant is no curvature.
    if equation.additive:
        missed += jnp.sum(equation.loading(whole.mean) ** 2, axis=1)
    by_state = hessians[:, integrand.noises :] / jnp.sqrt(2 * missed)[:, None, None]
    direction, share = _main_axis(jnp.einsum("kij,klj->il", by_state, by_state))
    size = jnp.sqrt(_MOST_SPLIT * share / (share + _HALFWAY))
    return size * factor[:, : len(direction)] @ direction


def merge(mixture: Sum, count: int) -> Sum:
    """Pool neighbours into `count` soft bins, along the axis on which the means differ most."""
    weights, (means, covariances, scales) = jnp.exp(mixture.log_weights), mixture.parts
    whole = pooled(weights, means, covariances)
    coarse = 1e5 * jnp.maximum(weights @ scales, jnp.diag(whole.covariance)) + _TINY * whole.mean**2
    gaps = standardised(semidefinite_cholesky(whole.covariance, coarse)[0], (means - whole.mean).T)
    direction, variance = _main_axis((gaps * weights) @ gaps.T)
    places = jnp.tanh(direction @ gaps / jnp.sqrt(variance + 1e-6) / _REACH)
    centres = (2 * np.arange(count) + 1) / count - 1
    closeness = -(((places - centres[:, None]) * count / (2 * _BLUR)) ** 2) / 2
    log_shares = jax.nn.log_softmax(closeness, axis=0) + mixture.log_weights
    shares = jax.nn.softmax(log_shares, axis=1)
    bins = jax.vmap(pooled, in_axes=(0, None, None))(shares, means, covariances)
    scales = jnp.maximum(shares @ scales, jax.vmap(jnp.diag)(bins.covariance))
    return Sum(jax.nn.logsumexp(log_shares, axis=1), FilterMoments(*bins, scales))


def _main_axis(matrix: Array) -> tuple[Array, Array]:
    """Roughly the leading eigenvector and eigenvalue. Powers keep them smooth where roots tie."""
    matrix += _TINY * jnp.eye(len(matrix))
    power = matrix / jnp.trace(matrix)
    for _ in range(3):
        power = power @ power
    direction = power @ np.sqrt(np.arange(2, len(matrix) + 2))
    direction /= jnp.sqrt(jnp.sum(direction**2) + 1e-100)
    return direction, direction @ matrix @ direction
