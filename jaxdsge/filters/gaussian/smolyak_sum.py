"""The Smolyak sum filter of Winschel and Kraetzig (2008), with components that are kept apart."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import require_count
from jaxdsge.filters.filter import Filter, Filtered, Mixtures, Smoothed
from jaxdsge.filters.gaussian.mixture import Sum, merge, pooled, split
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import Linearised, SquareRootGaussian, Update
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.quadrature import require_level

_WEIGHTLESS = -14.0  # a log weight at which a component's clipped covariance is of no account


@dataclass(frozen=True)
class SmolyakSum(GaussianFilter):
    """A weighted sum of Smolyak Kalman filters, which can follow skewed and many-peaked estimates.

    The state's density is sum_i w_i N(m_i, P_i). Each component is filtered, and its weight is
    multiplied by its density of y_t (Alspach and Sorenson, 1972; Winschel and Kraetzig, 2008).

    Before each step the components are split where the model curves, and after it they are merged.
    It uses only the first two moments of the shocks and measurement errors.

    Args:
        components: How many are kept after each merge.
        level: Of each component's quadrature.
    """

    components: int = 10
    _: KW_ONLY
    level: int = 3

    learns_volatility = is_vectorised = True

    def __post_init__(self) -> None:
        require_count("components", self.components, 1)
        require_level("level", self.level, 2)

    @property
    def _component_filter(self) -> SmolyakKalman:
        return SmolyakKalman(self.level)

    def estimate_of(self, state: Gaussian) -> Sum:
        count, one = self.components, self._component_filter.estimate_of(state)
        parts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), one)
        return Sum(jnp.full(count, -jnp.log(count), dtype=float), parts)

    def predict(self, transition: StochasticEquation, estimate: Sum) -> tuple[Sum, Array]:
        log_weights, parts = split(estimate, transition)
        parts, clipped = jax.vmap(partial(self._component_filter.predict, transition))(parts)
        clipped &= log_weights > _WEIGHTLESS
        return merge(Sum(log_weights, parts), self.components), clipped.any()

    def update(
        self, measurement: StochasticEquation, estimate: Sum, observed: Array, scale: Array
    ) -> Update:
        before, parts = split(estimate, measurement)
        update = self._component_filter.update
        each = jax.vmap(lambda part: update(measurement, part, observed, scale))(parts)
        log_density = jax.nn.logsumexp(before + each.log_density)
        after = before + each.log_density - log_density
        return Update(
            merge(Sum(after, each.estimate), self.components),
            log_density,
            jnp.exp(before) @ each.variances,
            each.singular.any(),
            (each.clipped & (after > _WEIGHTLESS)).any(),
        )

    def to_mixture(self, estimate: Sum) -> Mixtures:
        factors, _ = jax.vmap(lambda part: part.factor())(estimate.parts)
        return Mixtures(jnp.exp(estimate.log_weights), estimate.parts.mean, factors)

    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        return self._component_filter.linearise(equation, mean, factor)

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Smoothed:
        """The linear smoother, on the mean and covariance of each period's sum."""

        def one_gaussian(sum: Mixtures) -> SquareRootGaussian:
            return SquareRootGaussian.of(
                pooled(sum.weights, sum.means, sum.factors @ sum.factors.mT)
            )

        assert isinstance(filtered.states, Mixtures)
        return smooth(self.linearise, space, observations, jax.vmap(one_gaussian)(filtered.states))

    def finer(self) -> Filter:
        return replace(self, components=2 * self.components)

    def working_bytes(self, states: int) -> int:
        return 8 * 7 * self.components * 8 * (states + 2) ** 3
