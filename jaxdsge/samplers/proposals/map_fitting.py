"""Fit a transport map to draws, by ridge regressions with a cross-validated penalty."""

import numpy as np
from threadpoolctl import threadpool_limits

from jaxdsge.samplers.proposals.transport_map import (
    CUBIC_UP_TO,
    TransportMap,
    monomial_values,
    monomials,
)

_MOST_ROWS = 6000  # The draws are thinned to about this many.
_FOLDS = 4
# Ridge penalties on curvature, tried by cross-validation over chains. The first allows none.
_PENALTIES = (1e12, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_CUBIC_PENALTY = 100.0  # as a multiple of the quadratic terms'


# On these small matrices BLAS threads only spin, which on a busy machine takes far longer.
@threadpool_limits.wrap(limits=1, user_api="blas")
def fit_transport_map(
    draws: np.ndarray, curved: bool = True, order: np.ndarray | None = None
) -> TransportMap | None:
    """Fit a map to draws, chains x draws x parameters. None if they do not span every direction.

    Each parameter is regressed on monomials in those before it in `order`, which by default is
    chosen to make the most of curvature. Without `curved`, the map is linear.
    """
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
    ends, penalties = monomials(count)[1], _PENALTIES if curved else _PENALTIES[:1]
    fits = [regressions.fit(i, np.arange(ends[i]), penalties) for i in range(count)]
    coefficients, variances, _ = zip(*fits, strict=True)
    if not min(variances) > 0:
        return None
    weights = np.array([np.pad(row, (0, ends[-1] - len(row))) for row in coefficients])
    return TransportMap(centre, sizes, order, weights, np.sqrt(variances))


class _Regressions:
    """Ridge regressions of a parameter on monomials, with whole chains held out in turn."""

    def __init__(self, scaled: np.ndarray, fold: np.ndarray):
        self.factors, self._ends = monomials(scaled.shape[1])
        self.degrees = (self.factors >= 0).sum(axis=1)
        terms = monomial_values(scaled)
        self._held = np.array([part.T @ part for part in (terms[fold == k] for k in range(_FOLDS))])
        self._held /= len(scaled)
        self._all = self._held.sum(axis=0)

    def fit(
        self, parameter: int, used: np.ndarray, penalties: tuple[float, ...]
    ) -> tuple[np.ndarray, float, float]:
        """Regress a parameter on the `used` monomials, with the penalty that predicts best.

        It returns the coefficients, the residual variance, and the factor by which that penalty
        lowers the held-out error below that of a linear fit.
        """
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
    """Order the parameters so that those that curve most with the others come last."""
    factors = regressions.factors
    remaining, order = list(range(factors.max() + 1)), []

    def gain(parameter: int) -> float:
        others = [-1, *(other for other in remaining if other != parameter)]
        used = np.isin(factors, others).all(axis=1) & (regressions.degrees <= 2)
        return regressions.fit(parameter, np.flatnonzero(used), _PENALTIES[::3])[2]

    if len(remaining) > CUBIC_UP_TO:  # One round of regressions, where many would take too long.
        return np.array(sorted(remaining, key=gain))
    while remaining:
        order.append(max(remaining, key=gain))
        remaining.remove(order[-1])
    return np.array(order[::-1])
