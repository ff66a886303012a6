"""Gaussian filters that keep a mean and a covariance."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.gaussian.smoother import as_mixture
from jaxdsge.filters.gaussian.square_root import Linearised, SquareRootGaussian, Update
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import diagonal, matmul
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
    """A filter's estimate of the state, as its mean and covariance."""

    mean: Array
    covariance: Array
    scale: Array  # the variances before any update, by which rounding errors are judged

    def factor(self) -> tuple[Array, Array]:
        """The covariance's Cholesky factor, and whether a negative part had to be dropped."""
        return semidefinite_cholesky(self.covariance, self.scale)


class MomentFilter(GaussianFilter):
    """A Gaussian filter whose subclasses only say how they find an equation's moments."""

    @abc.abstractmethod
    def moments(
        self, equation: StochasticEquation, estimate: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        """The moments of the equation's value, and whether a covariance was clipped.

        If `joint`, they are the moments of that value stacked on top of the state.
        """

    def estimate_of(self, state: Gaussian) -> FilterMoments:
        return FilterMoments(*state, diagonal(state.covariance))

    def predict(
        self, transition: StochasticEquation, estimate: FilterMoments
    ) -> tuple[FilterMoments, Array]:
        following, clipped = self.moments(transition, estimate, False)
        return MomentFilter.estimate_of(self, following), clipped

    def update(
        self,
        measurement: StochasticEquation,
        estimate: FilterMoments,
        observed: Array,
        scale: Array,
    ) -> Update:
        joint, clipped = self.moments(measurement, estimate, True)
        variances = diagonal(joint.covariance)[: len(observed)]
        rest, log_density, singular = condition(joint, observed, jnp.maximum(variances, scale))
        return Update(
            FilterMoments(*rest, estimate.scale), log_density, variances, singular, clipped
        )

    def to_mixture(self, estimate: FilterMoments) -> Mixtures:
        return as_mixture(SquareRootGaussian(estimate.mean, estimate.factor()[0]))


class QuadratureFilter(MomentFilter):
    """A Gaussian filter whose moments are weighted sums over the nodes of a rule."""

    @abc.abstractmethod
    def rule(self, dimension: int) -> Rule:
        """Nodes and weights for a standard normal vector. They must be exact to degree 2."""

    @property
    def centre_weight(self) -> float:
        """The weight that the centre node has in covariances, beyond its weight in means."""
        return 0.0

    def moments(
        self, equation: StochasticEquation, estimate: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        factor, clipped = estimate.factor()
        integrand = equation.integrand(estimate.mean, factor)

        def function(point: Array) -> Array:
            value = integrand.function(point)
            return stack(unstack(value) + unstack(point)[integrand.noises :]) if joint else value

        rule = self.rule(integrand.dimension)
        moments = transformed(function, integrand.mean, integrand.factor, rule, self.centre_weight)
        if equation.linear_slopes is not None:
            slopes = equation.linear_columns(factor)
            if joint:
                slopes = jnp.vstack([slopes, factor[:, equation.curved(len(factor)) :]])
            moments = with_noise(moments, matmul(slopes, slopes.T))
        if equation.additive:
            moments = with_noise(moments, equation.noise_covariance(estimate.mean))
        return moments, clipped

    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        integrand = equation.integrand(mean, factor)
        rule = self.rule(integrand.dimension)
        values = at_nodes(integrand.function, integrand.mean, integrand.factor, rule)
        average, gaps = centred(values, rule)
        slopes = gaps.T @ (rule.weights[:, None] * rule.nodes)
        gaps -= rule.nodes @ slopes.T
        rest = (gaps.T * (rule.weights + self.centre_weight * ~rule.nodes.any(axis=1))) @ gaps
        on_noise, on_state = jnp.split(slopes, [integrand.noises], axis=1)
        if equation.linear_slopes is not None:
            on_state = jnp.hstack([on_state, equation.linear_columns(factor)])
        scale = jnp.sum(slopes**2, axis=1) + jnp.abs(jnp.diag(rest))
        return Linearised(
            average,
            on_state,
            equation.loading(mean) if equation.additive else on_noise,
            semidefinite_cholesky(rest, scale)[0],
        )
