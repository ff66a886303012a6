"""Independent draws of mean 0 and variance 1: their density, and Gaussians that stand in for it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.numerics.probability.distributions import Distribution, Normal


def log_normal(draw: Any) -> Array:
    """The log density of a sequence of independent standard normal draws."""
    constant = jnp.asarray(-len(draw) * math.log(math.tau) / 2, dtype=float)
    return sum((-entry * entry / 2 for entry in draw), constant)


def log_density(laws: Sequence[Distribution], draw: Iterable[Array]) -> Array:
    """The log density of independent draws, each from its own law."""
    return sum((law.log_pdf(x) for law, x in zip(laws, draw, strict=True)), jnp.zeros(()))


def local_variances(laws: Sequence[Distribution], draw: Iterable[Array]) -> list[Any]:
    """By entry, the variance of a centred normal whose log density has the law's slope there.

    These are the weights of iteratively reweighted least squares (Lange, Little and Taylor, 1989):
    Gaussian updates that take them from their last estimate converge to a mode under the true laws,
    and so let an outlier be one. They are at least 1, so that no proposal is narrowed.
    """

    def variance(law: Distribution, x: Array) -> Array:
        ratio = -x / jax.jvp(law.log_pdf, (x,), (jnp.ones_like(x),))[1]
        return jnp.where(jnp.isfinite(ratio), jnp.clip(ratio, 1.0, 1 + x * x), 1.0)

    return [1.0 if law == Normal() else variance(law, x) for law, x in zip(laws, draw, strict=True)]
