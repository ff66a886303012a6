"""The likelihood where there are no more shocks and errors than observables.

If z were known once, the data would reveal every later shock. So P = 0 solves the Riccati equation,
H = 0 in `constant_gain`, and only the start needs a correction: a regression of all the errors on
d_1, with one determinant and one solve. A missing value adds a dummy to that regression. Its
coefficient has a flat prior, which integrates the value out of the density.

Where the shocks cannot be recovered from the past of the data, as in a moving average that is not
invertible, that filter's loop explodes. The result then is not trusted.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdsge.filters.gaussian.linear.constant_gain import (
    MOST_MAGNIFICATION,
    ConstantGain,
    Deviance,
    constant_gain,
    size_of,
)
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.linalg import times_powers
from jaxdsge.numerics.probability.gaussian import Gaussian

# The result is trusted only below these limits: on the closed loop's growth over all the periods,
# and on the data's precision about d_1, relative to that of its prior.
_MOST_GROWTH, _MOST_INFORMATION = 1e3, 1e7


def deviance(
    space: LinearSpace, start: Gaussian, observations: Array, gaps: np.ndarray
) -> Deviance:
    """The deviance of the observations, where `start` is z before their first row.

    `gaps` marks the entries that are missing. They must hold a finite number.
    """
    filtered = constant_gain(space, start.mean, None, observations)
    A, C, errors = filtered.A, filtered.C, filtered.errors
    At, P, order, dummies = A.T, start.covariance, len(A), int(gaps.sum())
    G, power = _gram(A, C.T @ C, len(errors))
    information, _ = lax.scan(
        lambda later, given: (At @ later + given, None),
        jnp.zeros(order),
        errors @ C,
        reverse=True,
    )
    # These do not look at the result, which an exploding loop makes huge enough to pass its test.
    trusted = (size_of(power) < _MOST_GROWTH) & (jnp.sum(jnp.abs(G * P)) < _MOST_INFORMATION)
    on_end = power
    if dummies:
        regressors, moves = _dummy_effects(filtered, gaps)
        cross = regressors @ times_powers(C, A, len(errors)).reshape(-1, order)
        G = jnp.block([[G, cross.T], [cross, regressors @ regressors.T]])
        information = jnp.concatenate([information, regressors @ errors.ravel()])
        P, on_end = block_diag(P, jnp.eye(dummies)), jnp.hstack([power, moves.T])
    # The prior precision is P^-1 diag(proper), so that neither a zero nor a flat prior is inverted.
    proper = 1.0 * (np.arange(len(P)) < order)
    inverse, log_determinant = inverse_and_log_determinant(np.diag(proper) + G @ P)
    weights = inverse @ information
    estimate = P @ weights
    # The least sum of squares, in a form in which an error of the solution counts only squared.
    squares = jnp.sum(errors**2)
    least = squares + estimate @ (G @ estimate + proper * weights - 2 * information)
    terms = squares + jnp.abs(estimate) @ jnp.abs(G) @ jnp.abs(estimate)
    trusted &= filtered.regular & (terms < MOST_MAGNIFICATION * (jnp.abs(least) + errors.size))
    value = filtered.constant - dummies * math.log(math.tau) + least + log_determinant
    end = Gaussian(filtered.last_mean + on_end @ estimate, on_end @ P @ inverse @ on_end.T)
    return Deviance(value, trusted, end)


def _dummy_effects(filtered: ConstantGain, gaps: np.ndarray) -> tuple[Array, Array]:
    """What an excess of 1 in each gap's value adds to the errors, flattened, and to the last d.

    All the gaps of one series have the same effects, but for a shift in time.
    """
    (periods, count), (when, series) = gaps.shape, np.nonzero(gaps)
    series, which = np.unique(series, return_inverse=True)
    at_once = filtered.whitening.T[series]
    # By lag and series: the excess moves the filter's mean, and so moves d the other way.
    on_d = times_powers(-at_once @ filtered.gain.T, filtered.A.T, periods)
    later = (on_d[:-1] @ filtered.C.T).swapaxes(0, 1).reshape(len(series), -1)
    padded = jnp.hstack([jnp.zeros((len(series), periods * count)), at_once, later])
    regressors = jax.vmap(lambda *corner: lax.dynamic_slice(padded, corner, (1, periods * count)))
    return regressors(which, (periods - when) * count)[:, 0], on_d[periods - 1 - when, which]


def _gram(A: Array, first: Array, periods: int) -> tuple[Array, Array]:
    """The sum of (A^t)' first A^t over t < periods, and A^periods, by binary digits."""
    total, power = first, A
    for digit in f"{periods:b}"[1:]:
        total, power = total + power.T @ (total @ power), power @ power
        if digit == "1":
            total, power = first + A.T @ (total @ A), power @ A
    return total, power
