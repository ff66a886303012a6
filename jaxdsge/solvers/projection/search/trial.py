"""A candidate solution put to the test: simulated, with its Euler errors along the way."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.numerics.probability.distributions import from_normal
from jaxdsge.numerics.projectors import UNIT_ABOVE
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.equation_errors import equation_errors
from jaxdsge.status import Status

_PATHS = 256  # This many paths cost little more than one, since the cost is that of calling NumPy.
_PERIODS_AT_ONCE = 32  # One call simulates this many periods.
_KEPT_EVERY = 4  # One period in this many is kept.
_FEWEST_PERIODS, _MOST_PERIODS = 64, 512
_POINTS_FOR_ERRORS = 256
QUADRATURE_LEVEL = 3
_EXPLODED = 1e6  # A path has exploded once a state is this many times the steady state's size.


class Trial(NamedTuple):
    """How a candidate fared in a simulation. The defaults are those of one without a solution.

    `error` is also infinite if the equations are undefined along the simulation.
    """

    error: float = np.inf  # the mean Euler error
    outside: float = 1.0  # the share of the simulation outside the domain
    exploded: float = 1.0  # the share of the paths that exploded
    states: np.ndarray | None = None  # the model's states, along the paths that did not explode
    points: np.ndarray | None = None  # the same in the grid's states
    is_defined: bool = False  # whether the equations are defined even at the most extreme states


def trial(dynamics: Dynamics | None) -> Trial:
    """Simulate a candidate, and measure its errors and how much of the simulation is outside."""
    if dynamics is None or dynamics.status != Status.OK:
        return Trial()
    states, points, outside = simulated(dynamics)
    limit = _EXPLODED * (1 + np.abs(dynamics.equations.steady_states).max())
    sane = (np.abs(points) < limit).all(axis=(0, 2))
    exploded, share = 1 - sane.mean(), float(np.mean(outside | ~sane))
    if exploded > 0.5:
        return Trial()
    states, points = (np.concatenate(each[:, sane]) for each in (states, points))
    in_tails = _mean_error_at(dynamics, states[_extremes(points)])
    error = mean_error(dynamics, states)
    return Trial(error, share, exploded, states, points, bool(np.isfinite(in_tails + error)))


def _extremes(points: np.ndarray) -> np.ndarray:
    """The rows that lie furthest from the mean, by Mahalanobis distance."""
    leverages = np.sum(np.linalg.qr(points - points.mean(axis=0))[0] ** 2, axis=1)
    return np.argsort(-leverages)[:_POINTS_FOR_ERRORS]


def simulated(dynamics: Dynamics) -> list[np.ndarray]:
    """Simulate the solution under fixed shocks, and discard the first half as burn-in.

    It returns three arrays that begin with periods x paths: the model's states, the same in the
    grid's states, and whether they are outside the domain. The slower the linear solution's slowest
    stable root, the longer the paths.
    """
    roots = np.abs(np.linalg.eigvals(dynamics.linear.transition))
    slowest = roots[roots < UNIT_ABOVE].max(initial=0.0)
    periods = np.clip(4 / (1 - slowest), _FEWEST_PERIODS, _MOST_PERIODS)
    generator, equations = np.random.RandomState(0), dynamics.equations
    states, parts = np.tile(equations.steady_states, (_PATHS, 1)), []
    for _ in range(int(np.ceil(periods / _PERIODS_AT_ONCE))):
        size = _PERIODS_AT_ONCE, _PATHS, len(equations.structure.shocks)
        states, *kept = _advance.on_host(dynamics, states, generator.standard_normal(size))
        parts.append(kept)
    return [np.concatenate(each) for each in zip(*parts[len(parts) // 2 :], strict=True)]


def mean_error(dynamics: Dynamics, states: np.ndarray) -> float:
    """The mean absolute Euler error at a fixed random sample of these states."""
    rows = np.random.RandomState(0).randint(len(states), size=_POINTS_FOR_ERRORS)
    return _mean_error_at(dynamics, states[rows])


def _mean_error_at(dynamics: Dynamics, states: np.ndarray) -> float:
    errors = _errors.on_host(dynamics, states, states, QUADRATURE_LEVEL)[0]
    return float(np.nan_to_num(np.abs(errors).mean(), nan=np.inf, posinf=np.inf))


@jit_when_hot
def _advance(dynamics: Dynamics, states: Array, normal: Array) -> tuple[Array, ...]:
    """Simulate all paths from `states`, by standard normal draws of periods x paths x shocks.

    It returns the last states, and then the three arrays of `simulated` for the kept periods.
    """
    equations = dynamics.equations
    laws = equations.distributions_of(equations.structure.shocks)

    def step(states: Array, shocks: Array) -> tuple[Array, Array]:
        return (jax.vmap(lambda s, e: dynamics.transition(s, e))(states, shocks),) * 2

    last, path = lax.scan(step, states, from_normal(laws, normal) @ equations.shock_factor.T)
    kept = path[_KEPT_EVERY - 1 :: _KEPT_EVERY]
    where = jax.vmap(jax.vmap(lambda s: (dynamics.region.point(s), dynamics.region.is_outside(s))))
    return last, kept, *where(kept)


_errors = jit_when_hot(equation_errors, static_argnums=3)
