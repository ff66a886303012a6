"""What a filter's rule of integration makes of a polynomial of a normal vector, without its nodes.

For x of N(m, P), the quadratic q_i(x) = c_i + a_i' x + x' Q_i x has the mean q_i(m) + tr(Q_i P).
With J its slopes at m, its covariance is P J' with x, and J P J' + V with itself (Kollmann, 2015).
The rules differ only in V, the variance that the curvature adds.

A cubic is its expansion to second order around m, plus C[z, z, z], where x = m + L z for the
Cholesky factor L of P. That term has no mean. It adds slopes on z, and a variance of its own.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.numerics.cholesky import cholesky
from jaxdsge.numerics.linalg import INDEFINITE, apply, row_major_matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import Local, Polynomial, added_to_last, times


class PolynomialMoments(NamedTuple):
    """The moments of a polynomial of a normal state."""

    outputs: Gaussian
    cross: Array  # their covariance with the state
    state: Gaussian  # without any negative part of its covariance
    clipped: Array  # whether it had one


class ClosedForm(abc.ABC):
    """The moments of polynomials under one rule of integration."""

    # Whether a quadratic's moments are exact, and so the same in any coordinates of the state.
    is_exact_for_quadratics = False

    @abc.abstractmethod
    def moments(self, polynomial: Polynomial, state: Gaussian, scale: Array) -> PolynomialMoments:
        """The moments of the polynomial of this state, by the formulas at the top of the file.

        `scale` holds the variances by which rounding in the state's covariance is judged.
        """


@dataclass(frozen=True)
class SmolyakForm(ClosedForm):
    """Smolyak's rule: of level 3 or more for a quadratic, and of level 3 for a cubic.

    It has V_ij = 2 tr(Q_i P Q_j P). At degree 6 it has E a^4 b^2 = 3, but E a^6 = 9 for 15 and
    E a^2 b^2 c^2 = 0. Its negative weights can then make a covariance indefinite.
    """

    is_exact_for_quadratics = True

    def moments(self, polynomial: Polynomial, state: Gaussian, scale: Array) -> PolynomialMoments:
        factor, clipped = None, jnp.asarray(False)
        if polynomial.cubic is not None:
            factor = cholesky(state.covariance, scale)
            kept = row_major_matmul(factor, factor.T)
            clipped = (variances(state.covariance - kept) < -INDEFINITE * scale).any()
            state = Gaussian(state.mean, jnp.where(clipped, kept, state.covariance))
            factor = factor[:, : polynomial.first_order_entries]
        local, curvature = polynomial.around(state.mean, factor), polynomial.curvature(state.mean)
        rows, size, _ = curvature.shape
        leading = polynomial.arguments(polynomial.arguments(state.covariance).T)[:size, :size]
        shift = apply(curvature.reshape(rows, size**2), leading.ravel())
        products = times(curvature, leading)
        mirrored = once(products.transpose(2, 1, 0)).reshape(size**2, rows)
        variance, on_z = 2 * row_major_matmul(products.reshape(rows, size**2), mirrored), None
        if local.twice is not None:
            along = jnp.einsum("ka,ikb->iab", local.u, local.twice)  # C_i[a, b, b]
            count = along.shape[1]
            mixed = once(along * (1 - np.eye(count)))
            each, sums = mixed.reshape(len(mixed), count**2), mixed.sum(axis=2)
            variance = _in_corner(
                variance, 27 * row_major_matmul(each, each.T) - 9 * row_major_matmul(sums, sums.T)
            )
            on_z = 3 * along.sum(axis=2)
        return PolynomialMoments(
            *_combined(local, state, shift, variance, on_z, factor), state, clipped
        )


@dataclass(frozen=True)
class CentralDifferenceForm(ClosedForm):
    """Central differences of h standard deviations along each column of the Cholesky factor L.

    They give V_ij = (h^2 - 1) sum of (l' Q_i l)(l' Q_j l) over the columns l of L. Only the columns
    of the first-order part count, since the others move no term that is not linear.
    """

    step: float  # h

    def moments(self, polynomial: Polynomial, state: Gaussian, scale: Array) -> PolynomialMoments:
        count = polynomial.first_order_entries
        width = count if polynomial.cubic is None else len(scale)
        factor = cholesky(state.covariance[:count, :width], scale[:count])
        local, on_z = polynomial.around(state.mean, once(factor)), None
        if local.twice is not None:
            on_z = once(self.step**2 * jnp.sum(local.twice * local.u, axis=1))
        squares = once(local.squares)
        variance = (self.step**2 - 1) * row_major_matmul(squares, squares.T)
        combined = _combined(local, state, squares.sum(axis=1), variance, on_z, factor)
        return PolynomialMoments(*combined, state, jnp.asarray(False))


def _combined(
    local: Local,
    state: Gaussian,
    shift: Array,
    variance: Array,
    on_z: Array | None,
    factor: Array | None,
) -> tuple[Gaussian, Array]:
    """The outputs' moments, and their covariance with the state.

    The last outputs gain `shift` and `variance` from the curvature, and from any cubic term the
    slopes `on_z`, on the normals that `factor` multiplies.
    """
    cross = doubled = row_major_matmul(local.slopes, state.covariance)
    if on_z is not None and factor is not None:
        more = row_major_matmul(on_z, factor.T)
        cross, doubled = added_to_last(cross, more), added_to_last(cross, 2 * more)
        variance = _in_corner(variance, row_major_matmul(on_z, on_z.T))
    covariance = _in_corner(row_major_matmul(doubled, local.slopes.T), variance)
    return Gaussian(added_to_last(local.value, shift), (covariance + covariance.T) / 2), cross


def _in_corner(whole: Array, part: Array) -> Array:
    """A square matrix, with a smaller one added to its last rows and columns."""
    return whole + jnp.pad(part, (len(whole) - len(part), 0))


def variances(covariance: Array) -> Array:
    """The diagonal, without derivatives. It only serves as the scale of rounding errors."""
    return lax.stop_gradient(covariance).ravel()[:: len(covariance) + 1]
