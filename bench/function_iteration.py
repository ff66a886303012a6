"""Winschel and Kraetzig's function iteration for their multi-country model, in plain NumPy.

This is the baseline for `large.py`, and an oracle for the tests: it shares no code with jaxdsge.
Every step is vectorised over the grid's points. It serves levels 2 and 3.
"""

import itertools
from collections.abc import Callable

import numpy as np

ALPHA, BETA, DELTA, RHO, THETA, TAU, KAPPA, SIGMA = 0.4, 0.99, 0.02, 0.95, 0.357, 2.0, 0.01, 0.007


def sparse_grid(dimension: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and each polynomial as two factors: polynomials x (axis, degree) x 2."""
    second = [(-1.0, 1), (1.0, 2)]
    third = [(-(0.5**0.5), 3), (0.5**0.5, 4)] if level == 3 else []
    constant = (0, 0.0, 0)
    rows = [(constant, constant)]
    rows += [(constant, (i, *new)) for i in range(dimension) for new in second + third]
    for i, j in itertools.combinations(range(dimension if level == 3 else 0), 2):
        rows += [((i, *a), (j, *b)) for a in second for b in second]
    points = np.zeros((len(rows), dimension))
    for point, row in zip(points, rows, strict=True):
        for axis, value, _ in row:
            point[axis] += value
    return points, np.array([[(axis, degree) for axis, _, degree in row] for row in rows]).T


def quadrature(dimension: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Smolyak's rule from the three-point Gauss-Hermite one."""
    axes = [sign * 3**0.5 * row for row in np.eye(dimension) for sign in (-1, 1)]
    if level == 2:
        nodes, weights = axes, [1 / 6] * len(axes)
    else:
        pairs = [a + b for a, b in itertools.combinations(axes, 2) if not a @ b]
        nodes = axes + pairs
        weights = [1 / 6 - (dimension - 1) / 18] * len(axes) + [1 / 36] * len(pairs)
    return np.array([np.zeros(dimension), *nodes]), np.array([1 - sum(weights), *weights])


def economy(k: np.ndarray, a: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Output, investment and marginal utility. `x` is all hours, then the others' investment."""
    hours, others = x[:, : k.shape[1]], x[:, k.shape[1] :]
    y = np.exp(a) * k**ALPHA * hours ** (1 - ALPHA)
    c = THETA / (1 - THETA) * (1 - ALPHA) * y / hours * (1 - hours)
    investment = np.column_stack([(y - c).sum(axis=1) - others.sum(axis=1), others])
    return y, investment, c ** ((1 - TAU) * THETA - 1) * (1 - hours) ** ((1 - TAU) * (1 - THETA))


def solve_points(k: np.ndarray, a: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Newton's method at every point, with the expectations held fixed."""

    def conditions(x: np.ndarray) -> np.ndarray:
        _, investment, marginal = economy(k, a, x)
        euler = marginal / (1 - KAPPA * investment) - BETA * z
        return np.hstack([euler, marginal[:, 1:] - marginal[:, :1]])

    for _ in range(50):
        residual = conditions(x)
        slopes = [(conditions(x + 1e-7 * row) - residual) / 1e-7 for row in np.eye(x.shape[1])]
        step = np.linalg.solve(np.stack(slopes, axis=-1), residual[..., None])[..., 0]
        x = x - step
        if np.abs(step).max() < 1e-8:
            return x
    raise RuntimeError("Newton's method did not converge.")


def solve(
    countries: int,
    level: int,
    start: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tolerance: float = 1e-5,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Capital, productivity and the policies on the grid, and the number of sweeps."""
    points, (axes, degrees) = sparse_grid(2 * countries, level)
    nodes, weights = quadrature(countries, level)
    k, a = 23 + 3 * points[:, :countries], 0.06 * points[:, countries:]

    def basis(k: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Polynomials x points."""
        table = np.polynomial.chebyshev.chebvander(np.hstack([(k - 23) / 3, a / 0.06]), 4).T.copy()
        return table[degrees[0], axes[0]] * table[degrees[1], axes[1]]

    inverse, x = np.linalg.inv(basis(k, a).T), start(k, a)
    for sweep in itertools.count(1):
        coefficients, investment = inverse @ x, economy(k, a, x)[1]
        k_next, z = investment + (1 - DELTA) * k - KAPPA / 2 * investment**2, np.zeros_like(k)
        for node, weight in zip(nodes, weights, strict=True):
            a_next = RHO * a + SIGMA * node
            y, i_next, marginal = economy(k_next, a_next, basis(k_next, a_next).T @ coefficients)
            z += weight * marginal * (ALPHA * y / k_next + (1 - DELTA) / (1 - KAPPA * i_next))
        x, before = solve_points(k, a, x, z), x
        if np.abs(x - before).max() < tolerance:
            return k, a, x, sweep
    raise AssertionError


def policies_of(solution: object) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A jaxdsge solution of the bundled model, as a function in this file's layout."""

    def policies(k: np.ndarray, a: np.ndarray) -> np.ndarray:
        numbers = range(1, k.shape[1] + 1)
        states = {f"K{n}": k[:, n - 1] for n in numbers} | {f"A{n}": a[:, n - 1] for n in numbers}
        values = solution.policy(states)
        names = [f"L{n}" for n in numbers] + [f"I{n}" for n in numbers[1:]]
        return np.column_stack([values[name] for name in names])

    return policies
