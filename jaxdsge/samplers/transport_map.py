"""A change of variables, fitted to draws, under which a curved posterior looks standard normal.

DSGE posteriors lie along thin, bent ridges, since the data pin down a few functions of the
parameters far better than any one of them. A straight step leaves such a ridge at once. Here each
parameter is a polynomial in the parameters before it, plus a multiple of its standardised
coordinate. The map is triangular with a constant diagonal, so it is one-to-one and its Jacobian
is a constant.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.probability.gaussian import Gaussian

# Curvature stops this many standard deviations out, where no draw has informed it.
_REACH = 5.0
_MOST_ROWS = 6000
_FOLDS = 4
# Ridge penalties on curvature, tried by cross-validation over chains. The first allows none.
_PENALTIES = (1e12, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_CUBIC_PENALTY = 100.0  # as a multiple of the quadratic terms'
_CUBIC_UP_TO, _PRODUCTS_UP_TO = 12, 25  # parameters; with more, only squares are fitted


@dataclass(frozen=True)
class TransportMap:
    centre: np.ndarray
    sizes: np.ndarray
    order: np.ndarray
    # For each parameter in that order: its coefficients on the leading terms of `_factors`,
    # and the standard deviation that is left.
    coefficients: tuple[np.ndarray, ...]
    spreads: np.ndarray

    @classmethod
    def scaling(cls, centre: np.ndarray, sizes: np.ndarray) -> "TransportMap":
        count = len(centre)
        return cls(centre, sizes, np.arange(count), (np.zeros(1),) * count, np.ones(count))

    @classmethod
    def identity(cls, count: int) -> "TransportMap":
        return cls.scaling(np.zeros(count), np.ones(count))

    @classmethod
    def of(cls, normal: Gaussian) -> "TransportMap":
        """The linear one, under which this distribution is standard."""
        sizes = np.sqrt(np.diag(normal.covariance))
        factor, count = np.linalg.cholesky(normal.covariance / np.outer(sizes, sizes)), len(sizes)
        loadings, ends = -np.diag(factor)[:, None] * np.linalg.inv(factor), _factors(count)[1]
        coefficients = tuple(np.zeros(end) for end in ends[:count])
        for i, row in enumerate(coefficients):
            row[np.array(ends[:i], dtype=int)] = loadings[i, :i]
        return cls(np.asarray(normal.mean), sizes, np.arange(count), coefficients, np.diag(factor))

    @property
    def log_jacobian(self) -> float:
        """Of `inverse`."""
        return float(np.log(self.sizes * self.spreads).sum())

    def recentred(self, points: np.ndarray) -> "TransportMap":
        """The same curves, shifted and scaled to standardise these points."""
        residuals = self.forward(points) * self.spreads
        shifted = (
            np.append(row[0] + shift, row[1:])
            for row, shift in zip(self.coefficients, residuals.mean(axis=0), strict=True)
        )
        return replace(self, coefficients=tuple(shifted), spreads=residuals.std(axis=0))

    def inverse(self, standardised: np.ndarray) -> np.ndarray:
        count = len(self.order)
        factors, ends = _factors(count)
        scaled = self.spreads[:, None] * standardised.T
        clipped, terms = (
            np.ones((count + 1, len(standardised))),
            np.ones((ends[-2], len(standardised))),
        )
        for i, coefficients in enumerate(self.coefficients):
            scaled[i] += coefficients @ terms[: len(coefficients)]
            if i + 1 < count:
                clipped[i] = np.minimum(np.maximum(scaled[i], -_REACH), _REACH)
                terms[ends[i] : ends[i + 1]] = clipped[factors[ends[i] : ends[i + 1]]].prod(axis=1)
                terms[ends[i]] = scaled[i]
        # One layout, since sums round by it, and a resumed run must round as an unbroken one.
        return np.ascontiguousarray(self.centre + self.sizes * scaled[np.argsort(self.order)].T)

    def forward(self, points: np.ndarray) -> np.ndarray:
        scaled = ((points - self.centre) / self.sizes)[:, self.order]
        pieces = np.array_split(scaled, -(-len(scaled) // _MOST_ROWS))
        expected = [
            np.column_stack([terms[:, : len(row)] @ row for row in self.coefficients])
            for terms in map(_terms, pieces)
        ]
        return np.ascontiguousarray((scaled - np.concatenate(expected)) / self.spreads)

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """The coefficients, as parameters x terms."""
        weights = np.zeros((len(self.order), len(_factors(len(self.order))[0])))
        for row, coefficients in zip(weights, self.coefficients, strict=True):
            row[: len(coefficients)] = coefficients
        return weights

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """For `traced_inverse`. Their shapes depend on the dimension alone."""
        return self.centre, self.sizes, np.argsort(self.order), self._weights, self.spreads

    def pull_back(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """A function's gradients at these points, as gradients in the standardised coordinates."""
        scaled = ((points - self.centre) / self.sizes)[:, self.order]
        count, derivatives = len(self.order), _term_derivatives(scaled)
        # The map solves x = spreads z + weights terms(x). Its adjoint is a triangular system.
        system = np.eye(count) - (self._weights @ derivatives).transpose(0, 2, 1)
        adjoint = (gradients * self.sizes)[:, self.order]
        for i in range(count - 1, 0, -1):
            adjoint[:, :i] -= system[:, :i, i] * adjoint[:, i, None]
        return adjoint * self.spreads


def traced_inverse(standardised: Array, arrays: tuple) -> Array:
    """`TransportMap.inverse` of one point, for compiled code."""
    (centre, sizes, places, weights, spreads), count = arrays, len(standardised)
    factors, ends = _factors(count)

    def place(i: Array, scaled: Array) -> Array:
        clipped = jnp.append(jnp.clip(scaled, -_REACH, _REACH), 1.0)
        terms = clipped[factors[:, 0]] * clipped[factors[:, 1]] * clipped[factors[:, 2]]
        return scaled.at[i].add(weights[i] @ terms.at[np.array(ends[:-1])].set(scaled))

    return centre + sizes * lax.fori_loop(0, count, place, spreads * standardised)[places]


def fit_transport_map(
    draws: np.ndarray, curved: bool = True, order: np.ndarray | None = None
) -> TransportMap | None:
    """Fit to chains x draws x parameters. None if the draws do not span every direction."""
    chains, length, count = draws.shape
    thinned = draws[:, :: -(-chains * length // _MOST_ROWS)]
    points = thinned.reshape(-1, count)
    centre, sizes = points.mean(axis=0), points.std(axis=0)
    if not (sizes > 1e-13 * np.abs(centre)).all():
        return None
    scaled = (points - centre) / sizes
    if np.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[0] < 1e-13:
        return None
    fold = np.repeat(np.arange(chains) % _FOLDS, thinned.shape[1])
    if order is None:
        order = _order(_Regressions(scaled, fold)) if curved else np.arange(count)
    regressions = _Regressions(scaled[:, order], fold)
    ends, penalties = _factors(count)[1], _PENALTIES if curved else _PENALTIES[:1]
    fits = [regressions.fit(i, np.arange(ends[i]), penalties) for i in range(count)]
    coefficients, variances, _ = zip(*fits, strict=True)
    if not min(variances) > 0:
        return None
    return TransportMap(centre, sizes, order, coefficients, np.sqrt(variances))


@functools.cache
def _factors(count: int) -> tuple[np.ndarray, list[int]]:
    """The monomials, as three parameters each (-1 for none), sorted by their last parameter.

    Also gives `ends`: the first `ends[i]` use only parameters before i, and the next is i itself.
    """
    monomials = [
        (a, b, c)
        for a, b, c in itertools.combinations_with_replacement(range(-1, count), 3)
        if (a < 0 or count <= _CUBIC_UP_TO) and (b in (-1, c) or count <= _PRODUCTS_UP_TO)
    ]
    factors = np.array(sorted(monomials, key=lambda monomial: monomial[::-1]))
    return factors, np.searchsorted(factors[:, 2], np.arange(count + 1)).tolist()


def _terms(scaled: np.ndarray) -> np.ndarray:
    factors, ends = _factors(scaled.shape[1])
    clipped = np.vstack([scaled.T.clip(-_REACH, _REACH), np.ones(len(scaled))])
    terms = clipped[factors[:, 0]] * clipped[factors[:, 1]] * clipped[factors[:, 2]]
    terms[ends[:-1]] = scaled.T
    return terms.T


def _term_derivatives(scaled: np.ndarray) -> np.ndarray:
    """Of `_terms`, as points x terms x parameters."""
    rows, count = scaled.shape
    factors, ends = _factors(count)
    clipped = np.column_stack([scaled.clip(-_REACH, _REACH), np.ones(rows)])[:, factors]
    inside = np.column_stack([np.abs(scaled) < _REACH, np.zeros(rows)])[:, factors]
    derivatives, terms = np.zeros((rows, len(factors), count + 1)), np.arange(len(factors))
    for i in range(3):
        others = clipped[..., i - 1] * clipped[..., i - 2]
        derivatives[:, terms, factors[:, i]] += inside[..., i] * others
    derivatives[:, ends[:-1], np.arange(count)] = 1.0
    return derivatives[..., :-1]


class _Regressions:
    """Ridge regressions of a parameter on monomials, with whole chains held out in turn."""

    def __init__(self, scaled: np.ndarray, fold: np.ndarray):
        self.factors, self._ends = _factors(scaled.shape[1])
        self.degrees = (self.factors >= 0).sum(axis=1)
        terms = _terms(scaled)
        self._held = np.array([part.T @ part for part in (terms[fold == k] for k in range(_FOLDS))])
        self._held /= len(scaled)
        self._all = self._held.sum(axis=0)

    def fit(
        self, parameter: int, used: np.ndarray, penalties: tuple[float, ...]
    ) -> tuple[np.ndarray, float, float]:
        """Coefficients, residual variance, and how far curvature divided the held-out one."""
        both = np.append(used, self._ends[parameter])
        held, whole = self._held[:, both[:, None], both], self._all[np.ix_(both, both)]
        weights = np.array([0, 0, 1, _CUBIC_PENALTY])[self.degrees[used]]

        def solve(gram: np.ndarray, penalty: float) -> np.ndarray:
            matrix = gram[..., :-1, :-1] + np.diag(penalty * weights + 1e-15)
            return np.linalg.solve(matrix, gram[..., :-1, -1:])

        def error(gram: np.ndarray, coefficients: np.ndarray) -> float:
            residual = np.concatenate(
                [coefficients, -np.ones_like(coefficients[..., :1, :])], axis=-2
            )
            return float(np.sum(residual * (gram @ residual)))

        errors = [error(held, solve(whole - held, penalty)) for penalty in penalties]
        coefficients = solve(whole, penalties[np.argmin(errors)])
        return coefficients[:, 0], error(whole, coefficients), errors[0] / min(errors)


def _order(regressions: _Regressions) -> np.ndarray:
    """From the last place backwards: the parameter that gains most from curving with the rest."""
    factors = regressions.factors
    remaining, order = list(range(factors.max() + 1)), []

    def gain(parameter: int) -> float:
        others = [-1, *(other for other in remaining if other != parameter)]
        used = np.isin(factors, others).all(axis=1) & (regressions.degrees <= 2)
        return regressions.fit(parameter, np.flatnonzero(used), _PENALTIES[::3])[2]

    if len(remaining) > _CUBIC_UP_TO:  # One round of regressions, where many would take too long.
        return np.array(sorted(remaining, key=gain))
    while remaining:
        order.append(max(remaining, key=gain))
        remaining.remove(order[-1])
    return np.array(order[::-1])
