"""The search for modes from many starts, which serves point estimates and samplers alike."""

from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import split
from jaxdsge.optimize.curvature import Curvature, curvature
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import Optimizer, ParameterBounds, SearchResult
from jaxdsge.optimize.starts import Starts, draw_finite

_CANDIDATES_PER_START = 8
_NEAR_A_BOUND = 1e-2  # in units of a parameter's size
_NO_LOSS = 1e-4  # a negligible difference in log density
_MOST_HESSIANS, _NEWTON_STEPS = 6, 4
# Two modes are separate if the log density dips by this much at one of these places between them.
_DIP, _SHARES_OF_THE_WAY = 0.05, np.array([0.05, 0.2, 0.4, 0.6, 0.8])


class Mode(NamedTuple):
    """The end of a search, with the bounds that bind there and the Hessian."""

    values: np.ndarray
    log_density: float
    on_bound: np.ndarray  # by parameter
    curvature: Curvature | None  # None where no Hessian could be measured
    converged: bool


def search(
    key: Any,
    density: LogDensity,
    optimizer: Optimizer,
    box: ParameterBounds,
    starts: Starts,
    count: int,
) -> list[SearchResult]:
    """Climb from `count` points: the given ones, then draws.

    Half of the draws are the best of many. The others are taken as they come, since the best tend
    to lie on the slopes of one mode.
    """
    for_starts, for_optimizer = split(key, 2)
    exact = optimizer.uses_gradients and density.difference_steps is None
    evaluate = density.gradients if exact else density.batch
    chosen = starts.given[:count]
    if len(chosen):
        chosen = chosen[np.isfinite(evaluate(chosen).value)]
    if wanted := count - len(chosen):
        at_once = _CANDIDATES_PER_START * count
        drawn = draw_finite(for_starts, density, starts.draw, wanted, at_once, by_gradients=exact)
        if not len(chosen):
            drawn.require_any()
        best = np.argsort(-drawn.log_density)[: -(-wanted // 2)]
        order = dict.fromkeys([*best, *range(len(drawn.points))])
        chosen = np.vstack([chosen, drawn.points[list(order)[:wanted]]])
    return optimizer.run(density, box, chosen, for_optimizer)


def highest(ends: list[SearchResult]) -> SearchResult:
    return max(ends, key=lambda end: end.log_density)


def is_separate_mode(density: LogDensity, end: SearchResult | Mode, higher: list[Mode]) -> bool:
    """Whether the density dips on the way from where a search ended to each higher mode."""
    if not higher:
        return True
    others = np.array([mode.values for mode in higher])
    between = end.values + _SHARES_OF_THE_WAY[:, None, None] * (others - end.values)
    lowest = density.batch(np.concatenate(between)).value.reshape(-1, len(higher)).min(axis=0)
    return bool((lowest < end.log_density - _DIP).all())


def polished(
    density: LogDensity, box: ParameterBounds, end: SearchResult, tolerance: float = 1e-7
) -> Mode:
    """Find the bounds that bind, and finish with Newton's method on the other parameters.

    It stops when a new Hessian gains less than `tolerance` in log density.
    """
    values, log_density = end.values, end.log_density
    on_bound = _on_bound(density, box, values, log_density)
    if end.flat:
        return Mode(values, log_density, on_bound, None, False)
    if density.criterion.is_random or on_bound.all():
        return Mode(values, log_density, on_bound, None, end.finished)
    hessian: Curvature | None = None
    for _ in range(_MOST_HESSIANS):
        hessian, before = curvature(density, box, values, ~on_bound), log_density
        if hessian is None:
            return Mode(values, log_density, on_bound, None, False)
        gradient = density.gradients(values[None]).gradient[0]
        for _ in range(_NEWTON_STEPS):
            trials = values + np.array([[1.0], [0.25]]) * hessian.newton_step(gradient)
            found = density.gradients(trials)
            heights = np.where(box.holds(trials), found.value, -np.inf)
            if not heights.max() > log_density:
                break
            best = heights.argmax()
            values, log_density, gradient = trials[best], heights[best], found.gradient[best]
        if log_density - before < tolerance:
            break
    assert hessian is not None
    is_level = np.abs(gradient @ hessian.axes[:, hessian.flat]).max(initial=0.0) < 1e-2
    is_peak = (
        gradient @ hessian.newton_step(gradient) < _NO_LOSS
        and (hessian.determined | hessian.flat).all()
    )
    return Mode(values, log_density, on_bound, hessian, bool(is_level and is_peak))


def _on_bound(
    density: LogDensity, box: ParameterBounds, values: np.ndarray, log_density: float
) -> np.ndarray:
    """Which parameters are on a bound: near it, and with nothing lost by moving nearer still."""
    nearer = np.where(values - box.lower < box.upper - values, box.lower, box.upper)
    near = np.abs(nearer - values) < _NEAR_A_BOUND * box.sizes
    is_random = density.criterion.is_random
    if near.any():
        trials = values + 0.99 * np.diag(np.where(near, nearer - values, 0.0))[near]
        heights = (density.batch if is_random else density.gradients)(trials).value
        touching = (np.abs(nearer - values) <= 1e-13 * np.abs(nearer))[near]
        near[near] = touching | (heights > log_density - (0.1 if is_random else _NO_LOSS))
    return near
