"""The one recursion of the Gaussian filters. They differ only in how they integrate."""

import abc
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.state_space import Filter, Filtered, StateSpace
from jaxdsge.numerics.gaussian import Gaussian, condition, with_noise
from jaxdsge.numerics.linalg import diagonal
from jaxdsge.status import Status, first_problem, unless


class GaussianFilter(Filter):
    @abc.abstractmethod
    def _predict(self, space: StateSpace, state: Gaussian, scale: Array) -> tuple[Gaussian, Array]:
        """The next state's moments, and whether a covariance was clipped.

        `scale` holds the variances before the last update, by which rounding errors are judged.
        """

    @abc.abstractmethod
    def _measure(self, space: StateSpace, state: Gaussian) -> tuple[Gaussian, Array]:
        """The joint moments of (measurement, state), and whether a covariance was clipped."""

    def _run(self, space: StateSpace, observations: Array, presample: int = 0) -> Filtered:
        def step(carry: tuple, row: tuple[Array, Array]) -> tuple[tuple, Gaussian]:
            period, observed = row
            state, scale, total, singular, clipped, lowest, highest = carry
            predicted, clipped_before = self._predict(space, state, scale)
            if space.first is not None:
                predicted = jax.tree.map(
                    functools.partial(jnp.where, period == 0), space.first, predicted
                )
            joint, clipped_after = self._measure(space, predicted)
            update = condition(with_noise(joint, space.noise_covariance), observed)
            return (
                update.rest,
                diagonal(predicted.covariance),
                total + update.log_density * (period >= presample),
                singular | update.singular,
                clipped | clipped_before | clipped_after,
                jnp.minimum(lowest, update.rest.mean),
                jnp.maximum(highest, update.rest.mean),
            ), update.rest

        initial, no = space.initial, jnp.asarray(False)
        far = jnp.full_like(initial.mean, jnp.inf)
        first = (initial, diagonal(initial.covariance), jnp.asarray(0.0), no, no, far, -far)
        (_, _, total, singular, clipped, lowest, highest), states = lax.scan(
            step, first, (jnp.arange(len(observations)), observations)
        )
        status = first_problem(
            unless(~singular, Status.SINGULAR_COVARIANCE),
            unless(jnp.isfinite(total), Status.UNDEFINED_IN_FILTER),
            unless(~clipped, Status.COVARIANCE_CLIPPED),
        )
        return Filtered(total, status, lowest, highest, states)
