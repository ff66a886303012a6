"""Proposals that are mixtures, with a defensive part (Hesterberg, 1995).

If a share a of the draws comes from the shocks' own distribution p, no ratio p / q exceeds 1 / a,
however thick the tails of p are and however poor the other components.

Weights from the whole mixture keep the likelihood unbiased. Drawing again after seeing poor weights
would not.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.standardised_noise import log_density, log_normal
from jaxdsge.numerics.linalg import Triangle
from jaxdsge.numerics.probability.distributions import Distribution, from_normal

DEFENSIVE_SHARE = 0.1


class OwnGaussian(NamedTuple):
    """A Gaussian component whose mean and lower factor belong to one particle.

    They are lists of scalars, so that the arithmetic vectorises across the particles.
    """

    mean: list[Array]
    lower: Triangle

    def placed(self, normal: list[Array]) -> list[Array]:
        return [mean + dot(row, normal) for mean, row in zip(*self, strict=True)]

    def standardised(self, draw: list[Array]) -> list[Array]:
        normal: list[Array] = []
        for value, mean, row in zip(draw, *self, strict=True):
            normal.append((value - mean - dot(row, normal)) / row[-1])
        return normal

    @property
    def log_volume(self) -> Array:
        return log(math.prod(row[-1] for row in self.lower) * jnp.ones(()))


class SharedGaussian(NamedTuple):
    """A component whose triangular factor, and the inverse of that, all particles share."""

    mean: list[Array]
    factor: Array
    inverse: Array

    def placed(self, normal: list[Array]) -> list[Array]:
        return list(map(operator.add, self.mean, times(self.factor, normal)))

    def standardised(self, draw: list[Array]) -> list[Array]:
        return times(self.inverse, list(map(operator.sub, draw, self.mean)))

    @property
    def log_volume(self) -> Array:
        return jnp.log(jnp.abs(jnp.diag(self.factor))).sum()


Mixture = Sequence[tuple[Any, OwnGaussian | SharedGaussian]]  # with shares that sum to 1


def defensive_share(form: DisturbanceForm, least: float = 0.0) -> float:
    """The share of the draws to take from the shocks' own distribution.

    It is at least a tenth if some noise is not normal, since a Gaussian's tails are then too thin.
    """
    return least if form.is_normal else max(least, DEFENSIVE_SHARE)


def draw_from(
    mixture: Mixture, laws: Sequence[Distribution], defence: float, normals: Array
) -> tuple[Array, Array]:
    """A draw from q = (1 - defence) mixture + defence p, and log(p / q) there.

    Args:
        laws: The distribution of each entry of the draw under p.
        normals: A standard normal for each entry, and one more if there is a component to choose.
    """
    normal = unstack(normals)[: len(laws)]
    if len(mixture) == 1 and not defence:
        only = mixture[0][1]
        draw = only.placed(normal)
        return stack(draw), log_density(laws, draw) - log_normal(normal) + only.log_volume
    shares = [(1 - defence) * share for share, _ in mixture]
    uniform = (1 + jax.lax.erf(unstack(normals)[len(laws)] / math.sqrt(2))) / 2
    draw = unstack(from_normal(laws, stack(normal)))
    for start, (_, part) in zip(itertools.accumulate([defence, *shares]), mixture, strict=False):
        pairs = zip(part.placed(normal), draw, strict=True)
        draw = [once(jnp.where(uniform >= start, new, old)) for new, old in pairs]
    own = log_density(laws, draw)
    logs = [once(log_normal(part.standardised(draw)) - part.log_volume) for _, part in mixture]
    if defence:
        shares, logs = [*shares, defence], [*logs, own]
    top = functools.reduce(jnp.maximum, logs)
    return stack(draw), own - top - log(dot(shares, [jnp.exp(each - top) for each in logs]))


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The inner product of two lists, over the length of the shorter."""
    return sum(a * b for a, b in zip(left, right, strict=False))
