"""Smoothing by tracing particles back to their ancestors, which needs no transition density.

Far enough back, all particles share a few ancestors. So a period is given only as many later
periods as leave it enough distinct ones: a fixed-lag smoother whose lag adapts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.errors import Error, require_count, warn
from jaxdsge.filters.filter import Filter, Smoothed

KEPT_DRAWS = 10_000  # by period, for means and bands
_ENOUGH_ANCESTORS, _FEW_ANCESTORS = 200, 20
_SHORT_LAG = 12
# Before an outlier, a run may have one ancestor. Cutting the lag there would leave the outlier out
# of the estimate, which does more harm than the noise of this many single paths.
_RUNS_FOR_WHOLE_PATHS = 40


class Genealogy(NamedTuple):
    """One period's particles. The first axis runs over them."""

    states: Any
    shocks: Any
    weights: Any
    ancestors: Any


def smooth(starts: np.ndarray, history: Genealogy, lag: int | None, pooled: int = 1) -> Smoothed:
    """Equally weighted draws of each period's states and shocks, given `lag` later periods.

    Without `lag`, each period gets as many as leave enough distinct ancestors. If `pooled` runs
    will be mixed, each needs only its share of those: the spread between the runs makes up for what
    each run's own spread lacks.
    """
    periods, count = history.weights.shape
    enough, kept = min(_ENOUGH_ANCESTORS / pooled, count / 10), min(count, KEPT_DRAWS)
    if pooled >= _RUNS_FOR_WHOLE_PATHS:
        enough = 0

    def back(weights: np.ndarray, period: int) -> np.ndarray:
        """Sum the weights of a period's particles over their ancestors in the period before."""
        return np.bincount(history.ancestors[period], weights, count)

    def seen_from(horizon: int, period: int) -> np.ndarray:
        weights = history.weights[horizon]
        for later in range(horizon, period, -1):
            weights = back(weights, later)
        return weights

    states, shocks, lags, sizes = [], [], [], []
    horizon, weights = periods - 1, history.weights[-1]
    for period in reversed(range(periods)):
        if lag is not None and horizon > period + lag:
            horizon = period + lag
            weights = seen_from(horizon, period)
        while lag is None and horizon > period and _ess(weights) < enough:
            horizon = period + (horizon - period) * 3 // 4
            weights = seen_from(horizon, period)
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(kept) + 0.5) / kept * weights.sum())
        states.append(history.states[period][chosen])
        shocks.append(history.shocks[period][chosen])
        lags.append(horizon - period)
        sizes.append(_ess(weights))
        weights = back(weights, period)
    forward: list[Any] = [np.array(values[::-1]) for values in (states, shocks, lags, sizes)]
    return Smoothed(forward[0], forward[1], weights @ starts / weights.sum(), *forward[2:])


def check_lag(lag: int | None, filter: Filter) -> None:
    if lag is not None:
        require_count("lag", lag, 0)
        if not filter.is_random:
            raise Error("lag belongs to particle filters. Other smoothers use all the data.")


def warn_about_lags(
    smoothed: Smoothed, asked: int | None, filter: Filter, date: Callable[[int], str], pooled: int
) -> None:
    """Warn if an adaptive lag came out short, or if some estimate rests on few particles."""
    advice = "Use more particles, or jd.TwistedParticle(). The result's diagnostics say more."
    available = np.arange(len(smoothed.lag))[::-1]
    short = np.flatnonzero(smoothed.lag < np.minimum(_SHORT_LAG, available))
    if asked is None and len(short) and not getattr(filter, "aims_at_smoothing", False):
        worst = short[smoothed.lag[short].argmin()]
        warn(
            f"In {len(short)} period(s) the particles had too few ancestors to use {_SHORT_LAG} "
            f"later periods: {date(worst)} uses only {smoothed.lag[worst]}. {advice}"
        )
    elif pooled * smoothed.ess.min() < min(_FEW_ANCESTORS, getattr(filter, "particles", 0) / 10):
        worst = smoothed.ess.argmin()
        warn(
            f"The estimate for {date(worst)} rests on {smoothed.ess[worst]:.1f} particles. {advice}"
        )


def _ess(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights)
