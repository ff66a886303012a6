"""The eigenvalues of a square matrix, without leaving the device."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.serial import one_at_a_time
from jaxdsge.backend.machine import machine

_STEPS_FOR_A_ROOT = 200


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of a finite matrix, in no particular order. Do not differentiate them."""
    if not machine().is_accelerator:
        return one_at_a_time(lambda a: jnp.linalg.eigvals(a))(matrix)
    return _by_shifted_qr(matrix)  # JAX's own would send the matrix to the host.


def _by_shifted_qr(matrix: Array) -> Array:
    """The QR algorithm with Rayleigh's shift (Golub and Van Loan 2013, section 7.5).

    The leading block shrinks by one whenever its last row is zero but for the diagonal.
    """
    order = len(matrix)
    identity, places = jnp.eye(order), jnp.arange(order)
    rounding = jnp.finfo(float).eps * jnp.linalg.norm(matrix)

    def step(state: tuple) -> tuple:
        table, last, count = state
        rest = jnp.linalg.norm(jnp.where(places < last, table[last], 0.0))
        # A real shift would never reach a complex root, and a fixed rule could cycle.
        shift = (table[last, last] + 0.3 * rest * jnp.exp(1j * (1 + count))) * identity
        block = jnp.maximum(places, places[:, None]) <= last
        q, r = jnp.linalg.qr(jnp.where(block, table - shift, identity))
        found = rest <= rounding
        return jnp.where(block & ~found, r @ q + shift, table), last - found, count + 1

    def unfinished(state: tuple) -> Array:
        return (state[1] > 0) & (state[2] < _STEPS_FOR_A_ROOT * order)

    return jnp.diag(lax.while_loop(unfinished, step, (matrix.astype(complex), order - 1, 0))[0])
