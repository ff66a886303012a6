"""A pruned solution with additive shocks, as polynomials in one vector that holds all its parts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdsge.numerics.quadratic import Polynomial, PrunedSystem, Quadratic, added_to_last
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.higher_order import Expansions


def pruned_system(expansions: Expansions, rest: Array, curved: np.ndarray) -> PrunedSystem:
    """The system for a vector of the first-order part, then the `curved` states' higher parts."""
    moving, measuring = expansions.transition, expansions.measurement
    count = len(moving.level)
    higher = range(1, len(rest) // count)
    slopes = moving.first[:, :count]
    return PrunedSystem(
        rest,
        np.concatenate([np.arange(count), *(part * count + curved for part in higher)]),
        _transition(
            moving, block_diag(slopes, *(slopes[curved][:, curved] for _ in higher)), curved
        ),
        _measurement(
            measuring,
            jnp.hstack([measuring.first, *(measuring.first[:, curved] for _ in higher)]),
            curved,
        ),
    )


def _transition(moving: Expansion, slopes: Array, curved: np.ndarray) -> Polynomial:
    assert moving.second is not None
    constant = jnp.pad(moving.risk[curved], (len(moving.level), 0))
    if moving.third is None:
        return Polynomial(Quadratic(constant, slopes, moving.second[curved]))
    quadratic = Quadratic(
        jnp.concatenate([constant, moving.skew[curved]]),
        added_to_last(slopes, moving.risk_slope[curved]),
        jnp.concatenate(_curvatures(moving.second[curved], curved)),
    )
    return Polynomial(quadratic, moving.third[curved])


def _measurement(measuring: Expansion, slopes: Array, curved: np.ndarray) -> Polynomial:
    assert measuring.second is not None
    constant = measuring.level + measuring.risk
    if measuring.third is None:
        return Polynomial(Quadratic(constant, slopes, measuring.second))
    quadratic = Quadratic(
        constant + measuring.skew,
        added_to_last(slopes, measuring.risk_slope),
        jnp.add(*_curvatures(measuring.second, curved)),
    )
    return Polynomial(quadratic, measuring.third)


def _curvatures(second: Array, curved: np.ndarray) -> tuple[Array, Array]:
    """Two quadratic forms over the first two parts: the first with itself, and with the second."""
    count, added = second.shape[1], (0, len(curved))
    mixed = jnp.pad(second[:, :, curved], ((0, 0), added, (count, 0)))
    return jnp.pad(second, ((0, 0), added, added)), mixed + mixed.swapaxes(1, 2)
