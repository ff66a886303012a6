"""The likelihood where there are no more shocks and errors than observables.

If z were known once, the data would reveal every later shock. So P = 0 solves the Riccati equation,
H = 0 in `constant_gain`, and only the start needs a correction: a regression of all the errors on
d_1, with one determinant and one solve.

Where the shocks cannot be recovered from the past of the data, as in a moving average that is not
invertible, that filter's loop explodes. The result then is not trusted.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.gaussian.linear.constant_gain import MOST_MAGNIFICATION, constant_gain, size_of
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.probability.gaussian import Gaussian

# Of the closed loop over the whole sample; and of the data's precision about d_1, over its prior's.
_MOST_GROWTH, _MOST_INFORMATION = 1e3, 1e7


def deviance(space: LinearSpace, start: Gaussian, observations: Array) -> tuple[Array, Array]:
    """-2 times the log-likelihood, from this z before the first row; and whether it is trusted."""
    A, C, _, errors, constant, regular = constant_gain(space, start.mean, None, observations)
    At, P = A.T, start.covariance
    G, power = _gram(A, C.T @ C, len(errors))
    information, _ = lax.scan(
        lambda later, given: (At @ later + given, None),
        jnp.zeros(len(A)),
        errors @ C,
        reverse=True,
    )
    matrix = jnp.eye(len(P)) + G @ P
    inverse, log_determinant = inverse_and_log_determinant(matrix)
    weights = inverse @ information
    gap = P @ weights
    # The least sum of squares, in a form in which an error of the solution counts only squared.
    squares = jnp.sum(errors**2)
    least = squares + gap @ (G @ gap + weights - 2 * information)
    terms = squares + jnp.abs(gap) @ jnp.abs(G) @ jnp.abs(gap)
    trusted = regular & (terms < MOST_MAGNIFICATION * (jnp.abs(least) + errors.size))
    # These do not look at the result, which an exploding loop makes huge enough to pass that test.
    trusted &= (size_of(power) < _MOST_GROWTH) & (jnp.sum(jnp.abs(G * P)) < _MOST_INFORMATION)
    return constant + least + log_determinant, trusted


def _gram(A: Array, first: Array, periods: int) -> tuple[Array, Array]:
    """The sum of (A^t)' first A^t over t < periods, and A^periods, by binary digits."""
    total, power = first, A
    for digit in f"{periods:b}"[1:]:
        total, power = (
            total + power.T @ (total @ power),
            power @ power,
        )
        if digit == "1":
            total, power = first + A.T @ (total @ A), power @ A
    return total, power
