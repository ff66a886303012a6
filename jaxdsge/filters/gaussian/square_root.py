"""Prediction and updating on square roots, as in section 3 of Andreasen (2008).

A state is its mean plus its factor times a standard normal vector, its *coordinates*. A step can
also say how the old coordinates depend on the new, which is all that a smoother needs.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import apply, diagonal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.triangular import standardised, triangular

# Differences of a function's values carry rounding errors in proportion to those values.
_SHARE_OF_MEAN = 1e-15
# This factor on `ROUNDING` gives the finer share of a variance that a square root can still follow.
FINE = 1e-7
# A state is known exactly once an update leaves less than this share of its variance.
_VANISHED = 1e-26


class SquareRootGaussian(NamedTuple):
    """N(mean, factor factor'), with a lower triangular factor."""

    mean: Array
    factor: Array

    @classmethod
    def of(cls, state: Gaussian) -> "SquareRootGaussian":
        covariance = state.covariance
        return cls(state.mean, semidefinite_cholesky(covariance, diagonal(covariance))[0])


class Linearised(NamedTuple):
    """A function's value, as its mean plus these columns times independent standard normals."""

    mean: Array
    on_state: Array  # on the state's coordinates
    on_noise: Array
    residual: Array  # on further draws, which stand for what the slopes miss

    @property
    def columns(self) -> Array:
        return jnp.hstack(self[1:])


class Link(NamedTuple):
    """Old coordinates = offset + gain times the new ones + residual times a standard normal."""

    offset: Array
    gain: Array
    residual: Array


class Update(NamedTuple):
    """The estimate given one more period's data, and the log density of those data."""

    estimate: Any
    log_density: Array
    variances: Array  # of the observables
    singular: Array  # whether the observables' covariance was singular
    clipped: Array  # whether the negative part of a covariance was dropped


def predict(
    following: Linearised, linked: bool = False, coarseness: float = 1.0
) -> tuple[SquareRootGaussian, Link]:
    """The next state, and how the old coordinates depend on its own.

    The link is empty unless `linked`. It then gives the last state's coordinates, followed by the
    noise's. `coarseness` multiplies the share of a variance that is taken for rounding.
    """
    columns, order = following.columns, len(following.mean)
    links = (following.on_state.shape[1] + following.on_noise.shape[1]) * linked
    scale = coarseness * jnp.sum(columns**2, axis=1) + _SHARE_OF_MEAN * following.mean**2
    lower = triangular(
        jnp.vstack([columns, jnp.eye(links, columns.shape[1])]),
        jnp.concatenate([scale, min(coarseness, 1.0) * jnp.ones(links)]),
    )
    link = Link(jnp.zeros(links), lower[order:, :order], lower[order:, order:])
    return SquareRootGaussian(following.mean, lower[:order, :order]), link


def update(
    state: SquareRootGaussian,
    measured: Linearised,
    observed: Array,
    scale: Array,
    linked: bool = False,
    coarseness: float = 1.0,
) -> tuple[Update, Link]:
    """Condition the state on one period's data. `linked` and `coarseness` are as in `predict`.

    One triangular form holds the observables' factor, the gain and the state's new factor. `scale`
    holds the observables' last variances, by which rounding errors are judged.
    """
    count, order, seen = len(observed), len(state.mean), ~jnp.isnan(observed)
    columns, links, end = measured.columns, order * linked, count + order
    variances, before = jnp.sum(columns**2, axis=1), jnp.sum(state.factor**2, axis=1)
    rows = [
        jnp.where(seen[:, None], columns, 0.0),
        jnp.pad(state.factor, ((0, 0), (0, columns.shape[1] - order))),
        jnp.eye(links, columns.shape[1]),
    ]
    # A square root can follow a variance that an update shrinks by far more than a covariance can.
    shrinks = jnp.where(diagonal(state.factor) == 0, coarseness, FINE)
    observed_scale = jnp.maximum(coarseness * variances, FINE * scale)
    scales = [observed_scale, shrinks * before, coarseness * jnp.ones(links)]
    lower = triangular(jnp.vstack(rows), jnp.concatenate(scales))
    pivots, factor = diagonal(lower[:count, :count]), lower[count:end, count:end]
    surprise = standardised(lower[:count, :count], jnp.where(seen, observed - measured.mean, 0.0))
    terms = log(jnp.where(seen, pivots, 1.0)) + (seen * math.log(math.tau) + surprise**2) / 2
    shift = apply(lower[count:, :count], surprise)
    known = jnp.sum(factor**2, axis=1) < _VANISHED * before
    root = SquareRootGaussian(state.mean + shift[:order], jnp.where(known[:, None], 0.0, factor))
    result = Update(root, -terms.sum(), variances, (seen & (pivots == 0)).any(), jnp.asarray(False))
    return result, Link(shift[order:], lower[end:, count:end], lower[end:, end:])
