"""A pruned solution with additive shocks, as polynomials in one vector that holds all its parts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdsge.numerics.quadratic import Cubic, Polynomial, PrunedSystem, added_to_last
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.higher_order import Folded


def pruned_system(
    folded: Folded, rest: Array, curved: np.ndarray, places: np.ndarray
) -> PrunedSystem:
    """The system for a vector of the first-order part, then the `curved` states' higher parts.

    `places` are those states' positions among the arguments of the folded expansions.
    """
    (_, moving, _, measuring), combinations = folded
    count, size = len(moving.level), measuring.first.shape[1]
    higher = range(1, len(rest) // count)
    if combinations is not None:
        combinations = block_diag(combinations, np.eye(len(higher) * len(curved)))

    def polynomial(terms: Expansion, constant: Array, slopes: Array, apart: bool) -> Polynomial:
        assert terms.second is not None
        cubic = None
        if terms.third is not None:
            cubic = Cubic.of(terms.third, 2 * terms.second[:, :, places])
            slopes = added_to_last(slopes, terms.risk_slope)
        return Polynomial(constant, slopes, terms.second, cubic, apart, combinations)

    own = jax.tree.map(lambda term: term[curved], moving)
    shifts = [own.risk, own.skew][: len(higher)]
    transition = polynomial(
        own,
        jnp.concatenate([jnp.zeros(count), *shifts]),
        block_diag(moving.first[:, :size], *(own.first[:, places] for _ in higher)),
        True,
    )
    measurement = polynomial(
        measuring,
        sum([measuring.risk, measuring.skew][: len(higher)], measuring.level),
        jnp.hstack([measuring.first, *(measuring.first[:, places] for _ in higher)]),
        False,
    )
    kept = np.concatenate([np.arange(count), *(part * count + curved for part in higher)])
    return PrunedSystem(rest, kept, transition, measurement)
