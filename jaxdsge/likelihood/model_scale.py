"""How large a model's observables are, roughly: from its linear solution, with nothing compiled."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.perturbation.first_order import STABLE_BELOW
from jaxdsge.solvers.steady_state.search import linearise_near
from jaxdsge.solvers.steady_state.system import Anchor, Linearisation

_PATHS, _MOST_PERIODS = 25, 400
_DOUBLINGS = 20  # a million periods: stationary if anything is, and very wide for a unit root


class Scale(NamedTuple):
    """By observable."""

    level: np.ndarray  # at the steady state
    spread: np.ndarray  # the standard deviation within a typical sample
    reach: np.ndarray  # the standard deviation over all time
    moves: np.ndarray  # whether shocks have any first-order effect


class ScaleFinder:
    def __init__(self, structure: Structure, near: Anchor, periods: int):
        self._structure, self._near = structure, near
        self._periods = min(periods, _MOST_PERIODS)
        names = structure.states + structure.policies
        shock = symbols.innovation if structure.states_are_lags else symbols.current
        self._shocks = list(map(shock, structure.shocks))
        expected = {symbols.current(z.name): z.expression for z in structure.expectations}
        self._levels = [m.expression.xreplace(expected) for m in structure.measurements]
        both_dates = [*map(symbols.current, names), *map(symbols.lead, names)]
        self._slopes = _jacobian(self._levels, both_dates)
        self._impact = _jacobian([g.expression for g in structure.transitions], self._shocks)

    def at(self, theta: np.ndarray) -> Scale | None:
        """None if there is no unique stable solution."""
        found = linearise_near(self._structure, theta, self._near)
        if found is None:
            return None
        try:
            with np.errstate(all="ignore"):
                solved = _solved(found[1], len(self._structure.states))
                return solved and self._scale(theta, found[0], *solved)
        except (TypeError, ValueError):  # A slope is undefined, or a matrix singular.
            return None

    def _scale(
        self, theta: np.ndarray, steady: np.ndarray, variables: np.ndarray, transition: np.ndarray
    ) -> Scale:
        structure = self._structure
        params = dict(zip(structure.parameters, theta, strict=True))
        point = {symbols.current(name): sympy.Float(value) for name, value in params.items()}
        for name, value in zip(structure.states + structure.policies, steady, strict=True):
            for symbol in (symbols.current, symbols.lead, symbols.steady):
                point[symbol(name)] = sympy.Float(value)
        point |= dict.fromkeys(self._shocks, sympy.S.Zero)

        def numbers(rows: list | tuple, width: int) -> np.ndarray:
            values = [[complex(e.xreplace(point)) if e else 0 for e in row] for row in rows]
            return np.real(values).reshape(len(rows), width)

        errors, shocks = structure.measurement_errors, structure.shocks
        seen = numbers(self._slopes, 2 * len(steady)) @ np.vstack(
            [variables, variables @ transition]
        )
        impact = numbers(self._impact, len(shocks)) @ _root(_covariance(shocks, params))
        noise = numbers(structure.error_loadings, len(errors))
        noise = np.diag(noise @ _covariance(errors, params) @ noise.T)

        covariance, power = impact @ impact.T, transition
        for _ in range(_DOUBLINGS):
            covariance, power = covariance + power @ covariance @ power.T, power @ power
        lasting = np.maximum(np.diag(seen @ covariance @ seen.T), 0.0)

        generator, path = np.random.default_rng(0), []
        state = np.zeros((len(transition), _PATHS))
        for _ in range(self._periods):
            state = transition @ state + impact @ generator.normal(size=(len(shocks), _PATHS))
            path.append(seen @ state)
        within = np.median(np.var(path, axis=0), axis=1)
        level = numbers([self._levels], len(self._levels))[0]
        return Scale(level, np.sqrt(within + noise), np.sqrt(lasting + noise), within > 1e-24)


def _jacobian(values: list[sympy.Expr], by: list[sympy.Symbol]) -> list[list]:
    rows = ((value, value.free_symbols) for value in values)
    return [[value.diff(x) if x in held else 0 for x in by] for value, held in rows]


def _solved(slopes: Linearisation, states: int) -> tuple[np.ndarray, np.ndarray] | None:
    """All variables, and tomorrow's states, as matrices times today's states (Klein, 2000)."""
    if not states:
        return np.zeros((len(slopes.today), 0)), np.zeros((0, 0))
    a, b = slopes.tomorrow, -slopes.today
    size = np.abs(np.hstack([a, b])).max(axis=1, keepdims=True)

    def is_stable(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.abs(alpha) < STABLE_BELOW * np.abs(beta)

    *_, alpha, beta, _, z = scipy.linalg.ordqz(b / size, a / size, sort=is_stable)
    if is_stable(alpha, beta).sum() != states:
        return None
    variables = z[:, :states] @ np.linalg.inv(z[:states, :states])
    return variables, b[:states] @ variables


def _covariance(names: tuple[str, ...], params: dict[str, float]) -> np.ndarray:
    sizes = np.array([params[symbols.stderr_name(name)] for name in names])
    half = [[params.get(symbols.corr_name(a, b), 0.0) for b in names] for a in names]
    upper = np.reshape(half, (len(names), len(names)))
    return (np.eye(len(names)) + upper + upper.T) * np.outer(sizes, sizes)


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0.0))
