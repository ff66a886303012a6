"""The spectral projector onto a matrix's unit roots."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.eigenvalues import eigenvalues
from jaxdsge.numerics.elimination import eliminate, solve
from jaxdsge.numerics.linalg import solve_stein

# Roots of a larger modulus count as unit roots, as in Dynare.
UNIT_ABOVE = 1 - 1e-6
_MAX_DOUBLINGS = 50


@jax.custom_jvp
def unit_root_projector(matrix: Array) -> Array:
    """The projector onto the unit roots' subspace, along the stable roots'. It is 0 without any.

    It comes from the matrix sign function, by Newton's iteration. The circle that parts the two
    kinds of roots lies halfway between them, since a repeated root near it would cost all digits.
    """
    identity = jnp.eye(len(matrix))
    if not len(matrix):
        return identity
    finite = jnp.where(jnp.isfinite(matrix), matrix, 0.0)
    moduli = jnp.abs(eigenvalues(finite))
    is_unit = moduli > UNIT_ABOVE
    radius = (jnp.where(is_unit, 0.0, moduli).max() + jnp.where(is_unit, moduli, 1.0).min()) / 2

    def unfinished(state: tuple) -> Array:
        _, change, count = state
        return is_unit.any() & (change > 1e-9) & (count < _MAX_DOUBLINGS)

    def double(state: tuple) -> tuple:
        sign, _, count = state
        step = (eliminate(sign, identity)[0] - sign) / 2
        # The trace does not depend on the units, as the entries do.
        change = jnp.maximum(jnp.abs(step).max() / jnp.abs(sign).max(), jnp.abs(jnp.trace(step)))
        return sign + step, change, count + 1

    # The Cayley transform sends the roots inside the circle to where the sign is -1.
    cayley, _ = eliminate(matrix + radius * identity, matrix - radius * identity)
    sign, _, _ = lax.while_loop(unfinished, double, (cayley, jnp.inf, 0))
    return jnp.where(is_unit.any(), (identity + sign) / 2, 0.0)


@unit_root_projector.defjvp
def _projector_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The projector's change, from the fact that it commutes with the matrix.

    That gives a Stein equation for each of the two blocks that lead from one subspace to the other.
    """
    (matrix,), (change,) = primals, tangents
    unit = unit_root_projector(matrix)
    rest = jnp.eye(len(matrix)) - unit
    stable, backwards = matrix @ rest, solve(matrix @ unit + rest, unit)
    to_stable = solve_stein(stable, backwards, rest @ change @ backwards)
    return unit, to_stable + solve_stein(backwards, stable, backwards @ change @ rest)
