"""A change of variables, fitted to draws, under which a curved posterior looks standard normal.

DSGE posteriors lie along thin, bent ridges, since the data pin down a few functions of the
parameters far better than any one of them. A straight step leaves such a ridge at once. Here each
parameter is a polynomial in the parameters before it, plus a multiple of its standardised
coordinate. The map is triangular with a constant diagonal, so it is one-to-one and its Jacobian
is a constant.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.probability.gaussian import Gaussian

# Curvature stops this many standard deviations out, where no draw has informed it.
_REACH = 5.0
CUBIC_UP_TO = 12  # Up to this many parameters, the polynomials are cubic.
_PRODUCTS_UP_TO = 25  # Up to this many they are quadratic, and beyond it they have no cross terms.
_ROWS_AT_ONCE = 6000


class TransportMap(NamedTuple):
    """x = T(z). The arrays' shapes depend on the dimension alone, so a refit compiles nothing."""

    centre: Any  # The polynomials are in (x - centre) / sizes.
    sizes: Any
    order: Any  # of the parameters, each of which depends on those before it
    # A row for each parameter in that order: its coefficients on the `monomials`, and the standard
    # deviation that is left.
    weights: Any
    spreads: Any

    @classmethod
    def scaling(cls, centre: np.ndarray, sizes: np.ndarray) -> "TransportMap":
        """The map x = centre + sizes z."""
        count = len(centre)
        weights = np.zeros((count, len(monomials(count)[0])))
        return cls(centre, sizes, np.arange(count), weights, np.ones(count))

    @classmethod
    def identity(cls, count: int) -> "TransportMap":
        return cls.scaling(np.zeros(count), np.ones(count))

    @classmethod
    def of(cls, normal: Gaussian) -> "TransportMap":
        """The linear map under which this normal distribution is standard."""
        sizes = np.sqrt(np.diag(normal.covariance))
        factor = np.linalg.cholesky(normal.covariance / np.outer(sizes, sizes))
        linear = cls.scaling(np.asarray(normal.mean), sizes)._replace(spreads=np.diag(factor))
        loadings = -np.diag(factor)[:, None] * np.linalg.inv(factor)
        linear.weights[:, monomials(len(sizes))[1][:-1]] = np.tril(loadings, -1)
        return linear

    @property
    def log_jacobian(self) -> Any:
        """log |det T'|, which is the same everywhere."""
        xp = jnp if isinstance(self.sizes, jax.Array) else np
        return xp.log(self.sizes * self.spreads).sum(axis=-1)

    def point(self, standardised: Array) -> Array:
        """T(z) of one vector, in JAX."""
        weights = jnp.asarray(self.weights)

        def place(i: Array, scaled: Array) -> Array:
            return scaled.at[i].add(weights[i] @ monomial_values(scaled))

        scaled = lax.fori_loop(0, len(standardised), place, self.spreads * standardised)
        return self.centre + self.sizes * jnp.zeros_like(scaled).at[self.order].set(scaled)

    def standardised(self, points: Any) -> Any:
        """The inverse of T, for one point or rows of them, in JAX or in NumPy as they come."""
        if points.ndim == 2 and len(points) > _ROWS_AT_ONCE:
            pieces = np.array_split(points, -(-len(points) // _ROWS_AT_ONCE))
            return np.concatenate([self.standardised(piece) for piece in pieces])
        scaled = ((points - self.centre) / self.sizes)[..., self.order]
        return (scaled - monomial_values(scaled) @ self.weights.T) / self.spreads

    def pull_back(self, standardised: Array, gradient: Array) -> Array:
        """A function's gradient at T(z), as its gradient in z."""
        return jax.vjp(self.point, standardised)[1](gradient)[0]

    def recentred(self, points: np.ndarray) -> "TransportMap":
        """The same curves, shifted and scaled to standardise these points."""
        residuals, weights = self.standardised(points) * self.spreads, self.weights.copy()
        weights[:, 0] += residuals.mean(axis=0)
        return self._replace(weights=weights, spreads=residuals.std(axis=0))


@jax.jit
def points_of(transport: TransportMap, standardised: Array) -> Array:
    """T(z) for an array of any shape, whose last axis is z."""
    rows = standardised.reshape(-1, standardised.shape[-1])
    return jax.vmap(transport.point)(rows).reshape(standardised.shape)


@functools.cache
def monomials(count: int) -> tuple[np.ndarray, list[int]]:
    """The terms of the polynomials in `count` parameters, as a table of terms x 3 factors.

    A factor is a parameter's position, or -1 for none. The terms are sorted by their last
    parameter. It also returns `ends`: the first `ends[i]` terms use only parameters before i, and
    the next term is parameter i itself.
    """
    products = [
        (a, b, c)
        for a, b, c in itertools.combinations_with_replacement(range(-1, count), 3)
        if (a < 0 or count <= CUBIC_UP_TO) and (b in (-1, c) or count <= _PRODUCTS_UP_TO)
    ]
    factors = np.array(sorted(products, key=lambda product: product[::-1]))
    return factors, np.searchsorted(factors[:, 2], np.arange(count + 1)).tolist()


def monomial_values(scaled: Any) -> Any:
    """The `monomials` along the last axis. Factors are clipped, except in the linear terms."""
    xp: Any = jnp if isinstance(scaled, jax.Array) else np
    count = scaled.shape[-1]
    first, second, third = monomials(count)[0].T % (2 * count + 1)
    third[monomials(count)[1][:-1]] += count
    clipped, one = xp.clip(scaled, -_REACH, _REACH), xp.ones_like(scaled[..., :1])
    table = xp.concatenate([clipped, scaled, one], axis=-1)
    values = table[..., second] * table[..., third]
    return values * table[..., first] if count <= CUBIC_UP_TO else values
