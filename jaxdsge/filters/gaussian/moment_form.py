"""Gaussian filters that keep a mean and a covariance."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.stacking import stack, unstack
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.gaussian.smoother import as_mixture
from jaxdsge.filters.gaussian.square_root import Linearised, SquareRootGaussian, Update
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.linalg import diagonal, matmul, semidefinite_cholesky
from jaxdsge.numerics.probability.gaussian import (
    Gaussian,
    at_nodes,
    centred,
    condition,
    transformed,
    with_noise,
)
from jaxdsge.numerics.probability.quadrature import Rule


class FilterMoments(NamedTuple):
    mean: Array
    covariance: Array
    scale: Array  # the variances before any update, by which rounding errors are judged

    def factor(self) -> tuple[Array, Array]:
        """And whether the covariance had to be clipped."""
        return semidefinite_cholesky(self.covariance, self.scale)


class MomentFilter(GaussianFilter):
    @abc.abstractmethod
    def moments(
        self, channel: StochasticEquation, belief: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        """The moments of the channel's value, then the state's if `joint`; and any clipping."""

    def belief(self, state: Gaussian) -> FilterMoments:
        return FilterMoments(*state, diagonal(state.covariance))

    def predict(
        self, transition: StochasticEquation, belief: FilterMoments
    ) -> tuple[FilterMoments, Array]:
        following, clipped = self.moments(transition, belief, False)
        return MomentFilter.belief(self, following), clipped

    def update(
        self, measurement: StochasticEquation, belief: FilterMoments, observed: Array, scale: Array
    ) -> Update:
        joint, clipped = self.moments(measurement, belief, True)
        variances = diagonal(joint.covariance)[: len(observed)]
        rest, log_density, singular = condition(joint, observed, jnp.maximum(variances, scale))
        return Update(FilterMoments(*rest, belief.scale), log_density, variances, singular, clipped)

    def _as_mixture(self, belief: FilterMoments) -> Mixtures:
        return as_mixture(SquareRootGaussian(belief.mean, belief.factor()[0]))


class QuadratureFilter(MomentFilter):
    """FilterMoments are weighted sums over nodes."""

    @abc.abstractmethod
    def rule(self, dimension: int) -> Rule:
        """For the standard normal. It must be exact to degree 2."""

    @property
    def _centre_weight(self) -> float:
        """What the centre gets in covariances, beyond its weight in means."""
        return 0.0

    def moments(
        self, channel: StochasticEquation, belief: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        factor, clipped = belief.factor()
        spread = channel.spread(belief.mean, factor)

        def function(point: Array) -> Array:
            value = spread.function(point)
            return stack(unstack(value) + unstack(point)[spread.noises :]) if joint else value

        rule = self.rule(spread.dimension)
        moments = transformed(function, spread.mean, spread.factor, rule, self._centre_weight)
        if channel.tail is not None:
            slopes = channel.tail_slopes(factor)
            if joint:
                slopes = jnp.vstack([slopes, factor[:, channel.curved(len(factor)) :]])
            moments = with_noise(moments, matmul(slopes, slopes.T))
        if channel.additive:
            moments = with_noise(moments, channel.noise_covariance(belief.mean))
        return moments, clipped

    def linearise(self, channel: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        spread = channel.spread(mean, factor)
        rule = self.rule(spread.dimension)
        values = at_nodes(spread.function, spread.mean, spread.factor, rule)
        average, gaps = centred(values, rule)
        slopes = gaps.T @ (rule.weights[:, None] * rule.nodes)
        gaps -= rule.nodes @ slopes.T
        rest = (gaps.T * (rule.weights + self._centre_weight * ~rule.nodes.any(axis=1))) @ gaps
        on_noise, on_state = jnp.split(slopes, [spread.noises], axis=1)
        if channel.tail is not None:
            on_state = jnp.hstack([on_state, channel.tail_slopes(factor)])
        scale = jnp.sum(slopes**2, axis=1) + jnp.abs(jnp.diag(rest))
        return Linearised(
            average,
            on_state,
            channel.loading(mean) if channel.additive else on_noise,
            semidefinite_cholesky(rest, scale)[0],
        )
