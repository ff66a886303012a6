"""The Rauch-Tung-Striebel smoother, on square roots as in appendix B of Andreasen (2008).

It works in the states' coordinates, where no gain exceeds 1 and no covariance is inverted. The
textbook form blows rounding errors up when the data reveal the state almost exactly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.filter import Mixtures, Smoothed
from jaxdsge.filters.gaussian import square_root
from jaxdsge.filters.gaussian.square_root import Linearised, Link, SquareRootGaussian
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.triangular import standardised, triangular

# Directions too small to matter to the likelihood still carry news about the distant past, so the
# smoother keeps them. But given `filtered` it must invert a factor, and then drops those up to this
# many times the size of rounding.
_COARSE = 1e5


def smooth(
    linearise: Callable[[StochasticEquation, Array, Array], Linearised],
    space: Space,
    observations: Array,
    filtered: SquareRootGaussian | None = None,
    transition_into: Callable[[Array], StochasticEquation] | None = None,
) -> Smoothed:
    """The states and shocks given all the data, by one pass forward and one back.

    Args:
        linearise: The filter's regression of an equation, given the state's mean and factor.
        filtered: By period, estimates to use in place of the results of the linear updates.
        transition_into: Gives each period's transition, in place of the space's own method.
    """
    transition_into = transition_into or space.transition_into

    def forward(
        state: SquareRootGaussian, row: tuple
    ) -> tuple[SquareRootGaussian, tuple[SquareRootGaussian, Link, Link]]:
        period, observed, given = row
        following = linearise(transition_into(period), *state)
        predicted, to_last = square_root.predict(
            following, True, square_root.FINE if given is None else _COARSE
        )
        if given is None:
            measured = linearise(space.measurement_in(period), *predicted)
            no_scale = jnp.zeros_like(observed)
            update, to_predicted = square_root.update(
                predicted, measured, observed, no_scale, True, square_root.FINE
            )
            return update.estimate, (update.estimate, to_predicted, to_last)
        offset = standardised(predicted.factor, given.mean - predicted.mean)
        gain = standardised(predicted.factor, given.factor)
        return given, (given, Link(offset, gain, jnp.zeros((order, 0))), to_last)

    def backward(
        coordinates: SquareRootGaussian, row: tuple
    ) -> tuple[SquareRootGaussian, tuple[SquareRootGaussian, SquareRootGaussian]]:
        period, state, to_predicted, to_last = row
        mean, factor = _through(to_last, _through(to_predicted, coordinates))
        factor = triangular(factor, jnp.sum(factor**2, axis=1))
        size = transition_into(period).factor
        shocks = SquareRootGaussian(size @ mean[order:], size @ factor[order:])
        return SquareRootGaussian(mean[:order], factor[:order, :order]), (
            _placed(state, coordinates),
            shocks,
        )

    initial, order = SquareRootGaussian.of(space.initial), len(space.initial.mean)
    periods = jnp.arange(len(observations))
    _, steps = lax.scan(forward, initial, (periods, observations, filtered))
    standard = SquareRootGaussian(jnp.zeros(order), jnp.eye(order))
    first, by_period = lax.scan(backward, standard, (periods, *steps), reverse=True)
    states, shocks = map(jax.vmap(as_mixture), by_period)
    return Smoothed(states, shocks, _placed(initial, first).mean)


def as_mixture(root: SquareRootGaussian) -> Mixtures:
    return Mixtures(jnp.ones(1), root.mean[None], root.factor[None])


def _through(link: Link, new: SquareRootGaussian) -> SquareRootGaussian:
    """The distribution of the old coordinates, given that of the new."""
    columns = jnp.hstack([link.gain @ new.factor, link.residual])
    return SquareRootGaussian(link.offset + link.gain @ new.mean, columns)


def _placed(state: SquareRootGaussian, coordinates: SquareRootGaussian) -> SquareRootGaussian:
    """The distribution of the state, given that of its coordinates."""
    return SquareRootGaussian(
        state.mean + state.factor @ coordinates.mean, state.factor @ coordinates.factor
    )
