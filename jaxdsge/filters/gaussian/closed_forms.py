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
from jaxdsge.numerics.linalg import INDEFINITE, apply, matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import Polynomial, Quadratic, added_to_last


class PolynomialMoments(NamedTuple):
    """The moments of a polynomial of a normal state."""

    outputs: Gaussian
    cross: Array  # their covariance with the state
    state: Gaussian  # without any negative part of its covariance
    clipped: Array  # whether it had one


class ClosedForm(abc.ABC):
    """The moments of polynomials under one rule of integration.

    In each method, `scale` holds the variances by which rounding in a covariance is judged.
    """

    has_negative_weights = False

    @abc.abstractmethod
    def curvature_variance(self, quadratic: Quadratic, covariance: Array, scale: Array) -> Array:
        """V, from the covariance of the entries that have curvature."""

    @abc.abstractmethod
    def cubic_terms(self, along: Array) -> tuple[Array, Array]:
        """The cubic term's slopes on z and its variance, from along[i, a, b] = C_i[a, b, b]."""

    def moments(self, polynomial: Polynomial, state: Gaussian, scale: Array) -> PolynomialMoments:
        """The moments of the polynomial of this state, by the formulas at the top of the file."""
        quadratic = polynomial.to_second_order(state.mean)
        slopes, clipped = once(quadratic.slopes_at(state.mean)), jnp.asarray(False)
        if polynomial.cubic is not None:
            factor = cholesky(state.covariance, scale)
            if self.has_negative_weights:
                kept = matmul(factor, factor.T)
                clipped = (variances(state.covariance - kept) < -INDEFINITE * scale).any()
                state = Gaussian(state.mean, jnp.where(clipped, kept, state.covariance))
        cross = matmul(slopes, state.covariance)
        mean, covariance = quadratic.value(state.mean), matmul(cross, slopes.T)
        rows, curved, _ = quadratic.curvature.shape
        if rows:
            leading = state.covariance[:curved, :curved]
            mean = added_to_last(
                mean, apply(quadratic.curvature.reshape(rows, -1), leading.ravel())
            )
            variance = self.curvature_variance(quadratic, leading, scale[:curved])
            covariance += jnp.pad(variance, (len(mean) - rows, 0))
        if rows and polynomial.cubic is not None:
            on_z, variance = self.cubic_terms(polynomial.cubic_along(factor))
            first = len(mean) - len(on_z)
            more = matmul(on_z, factor[:, : on_z.shape[1]].T)
            mixed = jnp.pad(matmul(more, slopes.T), ((first, 0), (0, 0)))
            variance += matmul(on_z, on_z.T)
            covariance += mixed + mixed.T + jnp.pad(variance, (first, 0))
            cross = added_to_last(cross, more)
        return PolynomialMoments(Gaussian(mean, covariance), cross, state, clipped)


@dataclass(frozen=True)
class SmolyakForm(ClosedForm):
    """Smolyak's rule: of level 3 or more for a quadratic, and of level 3 for a cubic.

    It integrates the moments of a quadratic exactly.
    """

    has_negative_weights = True

    def curvature_variance(self, quadratic: Quadratic, covariance: Array, scale: Array) -> Array:
        """V_ij = 2 tr(Q_i P Q_j P)."""
        products = quadratic.times(covariance)
        rows = len(products)
        mirrored = once(products.transpose(2, 1, 0)).reshape(-1, rows)
        return 2 * matmul(products.reshape(rows, -1), mirrored)

    def cubic_terms(self, along: Array) -> tuple[Array, Array]:
        """At degree 6 the rule has E a^4 b^2 = 3, but E a^6 = 9 for 15 and E a^2 b^2 c^2 = 0."""
        mixed = once(along * (1 - np.eye(along.shape[1])))
        each, sums = mixed.reshape(len(mixed), -1), mixed.sum(axis=2)
        variance = 27 * matmul(each, each.T) - 9 * matmul(sums, sums.T)
        return 3 * along.sum(axis=2), variance


@dataclass(frozen=True)
class CentralDifferenceForm(ClosedForm):
    """Central differences of h standard deviations along each column of the Cholesky factor L."""

    step: float  # h

    def curvature_variance(self, quadratic: Quadratic, covariance: Array, scale: Array) -> Array:
        """V_ij = (h^2 - 1) sum of (l' Q_i l)(l' Q_j l) over the columns l of L."""
        factor = cholesky(covariance, scale)
        second = once(jnp.sum(quadratic.times(factor) * factor, axis=1))
        return (self.step**2 - 1) * matmul(second, second.T)

    def cubic_terms(self, along: Array) -> tuple[Array, Array]:
        cubes = jnp.sum(along * np.eye(along.shape[1]), axis=2)
        return self.step**2 * cubes, jnp.zeros((len(along),) * 2)


def variances(covariance: Array) -> Array:
    """The diagonal, without derivatives. It only serves as the scale of rounding errors."""
    return lax.stop_gradient(covariance).ravel()[:: len(covariance) + 1]
