"""Set a perturbation solution's unit roots aside, and find the variables that inherit them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.projectors import unit_root_projector
from jaxdsge.solvers.perturbation.expansion import Expansion

# A coefficient this small beside the largest of its row is what rounding leaves of a zero.
_RELATIVE_ZERO, _ABSOLUTE_ZERO = 1e-8, 1e-12


@jax.jit  # so that it is traced once for all of a solution's moments
def stable_part(transition: Expansion, variables: Expansion) -> tuple[Expansion, Array]:
    """The transition with its unit roots projected out, and which variables are free of them."""
    count = len(transition.level)
    unit = unit_root_projector(transition.first[:, :count])
    stable = transition.mixed(jnp.eye(count) - unit)
    scaled = unit / jnp.maximum(jnp.abs(unit).max(initial=0.0), 1.0)

    # Above first order, a unit root can also drive a direction whose own root is stable.
    driven, feeds = _moves_with(stable, scaled).any(axis=1), _moves_with(stable, jnp.eye(count))
    driven = lax.fori_loop(0, count, lambda _, rows: rows | (feeds & rows).any(axis=1), driven)
    directions = jnp.hstack([scaled, jnp.diag(driven * 1.0)])
    return stable, ~_moves_with(variables, directions).any(axis=1)


def _moves_with(expansion: Expansion, directions: Array) -> Array:
    """Outputs x directions of the states: whether any term depends on that direction."""
    terms = (expansion.first, expansion.second, expansion.third, expansion.risk_slope)
    effect = size = jnp.zeros((len(expansion.level), 1))
    for term in lax.stop_gradient([term for term in terms if term is not None]):
        others = tuple(range(1, term.ndim - 1))
        moved = jnp.abs(term[..., : len(directions)] @ directions)
        effect = jnp.maximum(effect, moved.max(axis=others, initial=0.0))
        size = jnp.maximum(size, jnp.abs(term).max(axis=(*others, -1), initial=0.0)[:, None])
    return effect > _RELATIVE_ZERO * size + _ABSOLUTE_ZERO
