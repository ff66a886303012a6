"""The one recursion of the Gaussian filters. They differ only in how they integrate."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.state_space import Filter, Filtered, StateSpace
from jaxdsge.numerics.gaussian import Gaussian, condition, with_noise
from jaxdsge.numerics.linalg import diagonal
from jaxdsge.status import Status, first_problem, unless


class _Running(NamedTuple):
    state: Gaussian
    state_scale: Array  # variances before the last update
    observed_scale: Array
    total: Array
    singular: Array
    clipped: Array
    lowest: Array
    highest: Array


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
        def step(last: _Running, row: tuple[Array, Array]) -> tuple[_Running, Gaussian]:
            period, observed = row
            predicted, clipped_before = self._predict(space, last.state, last.state_scale)
            if space.first is not None:
                choose = functools.partial(jnp.where, period == 0)
                predicted = jax.tree.map(choose, space.first, predicted)
            joint, clipped_after = self._measure(space, predicted)
            joint = with_noise(joint, space.noise_covariance)
            # What the last update left of a variance may be rounding, so its old size counts too.
            variances = diagonal(joint.covariance)[: len(observed)]
            scale = jnp.maximum(variances, last.observed_scale)
            update = condition(joint, observed, scale)
            return _Running(
                update.rest,
                diagonal(predicted.covariance),
                jnp.where(jnp.isnan(observed), scale, variances),
                last.total + update.log_density * (period >= presample),
                last.singular | update.singular,
                last.clipped | clipped_before | clipped_after,
                jnp.minimum(last.lowest, update.rest.mean),
                jnp.maximum(last.highest, update.rest.mean),
            ), update.rest

        initial, no = space.initial, jnp.asarray(False)
        scales = diagonal(initial.covariance), jnp.zeros(observations.shape[1])
        far = jnp.full_like(initial.mean, jnp.inf)
        first = _Running(initial, *scales, jnp.asarray(0.0), no, no, far, -far)
        end, states = lax.scan(step, first, (jnp.arange(len(observations)), observations))
        status = first_problem(
            unless(~end.singular, Status.SINGULAR_COVARIANCE),
            unless(jnp.isfinite(end.total), Status.UNDEFINED_IN_FILTER),
            unless(~end.clipped, Status.COVARIANCE_CLIPPED),
        )
        return Filtered(end.total, status, end.lowest, end.highest, states)
