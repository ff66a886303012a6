"""The central difference Kalman filter of Norgaard, Poulsen and Ravn (2000)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import require_number
from jaxdsge.filters import square_root
from jaxdsge.filters.filter import Filter, Mixtures
from jaxdsge.filters.gaussian import GaussianFilter
from jaxdsge.filters.gaussian_smoother import as_mixture
from jaxdsge.filters.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.square_root import Linearised, Root, Update
from jaxdsge.filters.state_space import Channel
from jaxdsge.numerics.gaussian import Gaussian


@dataclass(frozen=True)
class CentralDifferenceKalman(GaussianFilter):
    """Second-order moments from two points for each state, with covariances kept as square roots.

    It uses only the first two moments of the shocks and measurement errors.

    Args:
        step: How many standard deviations out the points lie. Its square is best the kurtosis.
    """

    step: float = math.sqrt(3)

    def __post_init__(self) -> None:
        require_number("step", self.step, "of at least 1", lambda x: x >= 1)

    def _belief(self, state: Gaussian) -> Root:
        return Root.of(state)

    def _predict(self, transition: Channel, belief: Root) -> tuple[Root, Array]:
        return square_root.predict(self._linearise(transition, *belief))[0], jnp.asarray(False)

    def _update(self, measurement: Channel, belief: Root, observed: Array, scale: Array) -> Update:
        return square_root.update(belief, self._linearise(measurement, *belief), observed, scale)[0]

    def _as_mixture(self, belief: Root) -> Mixtures:
        return as_mixture(belief)

    def _linearise(self, channel: Channel, mean: Array, factor: Array) -> Linearised:
        spread, h = channel.spread(mean, factor), self.step
        steps = h * spread.factor[:, : spread.dimension].T
        points = spread.mean + jnp.concatenate([steps, -steps, jnp.zeros((1, len(spread.mean)))])
        values = jax.vmap(spread.function)(points)
        up, down, centre = jnp.split(values, [spread.dimension, 2 * spread.dimension])
        first, second = (up - down).T / (2 * h), (up + down - 2 * centre).T / (2 * h * h)
        on_noise, on_state = jnp.split(first, [spread.noises], axis=1)
        if channel.tail is not None:
            on_state = jnp.hstack([on_state, channel.tail_slopes(factor)])
        return Linearised(
            centre[0] + second.sum(axis=1),
            on_state,
            channel.loading(mean) if channel.additive else on_noise,
            math.sqrt(h * h - 1) * second,
        )

    def _finer(self) -> Filter:
        return SmolyakKalman(3)
