"""Quasi-Newton ascent, with optax's L-BFGS directions."""

import itertools
from collections.abc import Generator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.errors import require_count, require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import Optimizer, ParameterBounds, SearchResult

_MEMORY = 50
_SUFFICIENT_RISE, _SUFFICIENT_CURVATURE = 1e-4, 0.9  # Wolfe's conditions
_MOST_TRIALS, _LONGEST_STEP = 25, 3.0
_PROBES = 10.0 ** -np.arange(1, 7)  # in units of each parameter's size
_MOST_RESTARTS = 30
# A search slides along the edge of a region with no solution at a margin, which narrows as it goes.
# The edge is located by bisection, within a radius of this many margins.
_WIDEST_MARGIN, _NARROWEST_MARGIN, _SEARCH_RADIUS, _BISECTIONS = 0.05, 1e-4, 30, 9


class _Iterate(NamedTuple):
    """A point on the parameters' own scale, with the log density and its gradient there."""

    values: np.ndarray
    log_density: float
    gradient: np.ndarray


# A search yields the values that it wants evaluated, so that all searches can share each batch.
_Search = Generator[np.ndarray, _Iterate, Any]


@dataclass(frozen=True)
class LBFGS(Optimizer):
    """Climbs by exact gradients, on a scale without bounds.

    The step is along H g, where g is the gradient and H estimates the inverse curvature from recent
    steps (Liu and Nocedal, 1989). All starts share each batch. At the edge of a region with no
    solution, the search slides along that edge.

    Args:
        max_iterations: For each start.
        tolerance: Stop when steps gain less than this in log density.
    """

    _: KW_ONLY
    max_iterations: int = 1_000
    tolerance: float = 1e-8

    uses_gradients = True

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations, 1)
        require_number("tolerance", self.tolerance, "above 0", lambda x: x > 0)

    def run(
        self, density: LogDensity, box: ParameterBounds, starts: np.ndarray, key: Key
    ) -> list[SearchResult]:
        """Advance all searches together, with one batch of gradients for each round."""
        searches = [self._search(box, start) for start in starts]
        wanted = {i: next(search) for i, search in enumerate(searches)}
        results: dict[int, SearchResult] = {}
        rounds = 0
        while wanted:
            rounds, derivatives = rounds + 1, density.gradients(np.array(list(wanted.values())))
            for i, log_density, gradient in zip(
                list(wanted), derivatives.value, derivatives.gradient, strict=True
            ):
                values = wanted.pop(i)
                try:
                    wanted[i] = searches[i].send(
                        _Iterate(values, log_density if box.holds(values) else -np.inf, gradient)
                    )
                except StopIteration as end:
                    iterate, finished = end.value
                    results[i] = SearchResult(iterate.values, iterate.log_density, rounds, finished)
        return [results[i] for i in range(len(starts))]

    def _search(self, box: ParameterBounds, start: np.ndarray) -> _Search:
        """Climb, and restart after sliding along an edge or probing beside the bounds.

        It returns the last iterate, and whether the search ended before its limits.
        """
        best = iterate = yield start
        left, margin = self.max_iterations, _WIDEST_MARGIN
        for _ in range(_MOST_RESTARTS):
            iterate, left, blocked = yield from self._climb(box, iterate, left, None)
            gain = iterate.log_density - best.log_density
            best = iterate if gain > 0 else best
            if left <= 0:
                return best, False
            if blocked is not None and margin > _NARROWEST_MARGIN:
                margin *= 1.0 if gain > 0.1 else 0.1
                iterate, normal = yield from _edge_normal(box, iterate, blocked, margin)
                iterate, left, _ = yield from self._climb(box, iterate, left, normal)
                continue
            iterate = yield from _probe(box, best)
            if iterate.log_density < best.log_density + max(1e-5, self.tolerance):
                return iterate, True
        return best, False

    def _is_high_enough(self, iterate: _Iterate) -> bool:
        return False

    def _climb(
        self, box: ParameterBounds, iterate: _Iterate, left: int, normal: np.ndarray | None
    ) -> _Search:
        """Take L-BFGS steps, for at most `left` iterations, until they stall or meet an edge.

        It returns the last iterate, the iterations left, and the direction in which an edge blocked
        it, if any. With a `normal`, it moves only at right angles to that.
        """
        import optax  # Here, because it is slow to import.

        support, units = box.support, box.units
        memory, stalls, edge_hits = optax.scale_by_lbfgs(_MEMORY).init(iterate.values), 0, 0
        while left > 0 and stalls < 2 and not self._is_high_enough(iterate):
            point = support.points(iterate.values)
            gradient = iterate.gradient * support.slopes(point) * units
            if normal is not None:
                gradient -= normal * (normal @ gradient)
            direction, memory = _direction(-gradient, memory, point / units)
            direction = -np.asarray(direction)
            if normal is not None:
                direction -= normal * (normal @ direction)
            if not direction @ gradient > 0:
                break
            higher, hit_edge = yield from _line_search(box, iterate, point, direction)
            edge_hits = edge_hits + 1 if hit_edge else 0
            if hit_edge and (higher is iterate or edge_hits >= 3):
                return higher, left - 1, direction / np.linalg.norm(direction)
            if higher is iterate:
                break
            enough = self.tolerance if normal is None else max(self.tolerance, 1e-4)
            stalls = stalls + 1 if higher.log_density - iterate.log_density < enough else 0
            iterate, left = higher, left - 1
        return iterate, left, None


@dataclass(frozen=True)
class RoughLBFGS(LBFGS):
    """A cheap climb for many starts, which neither slides along an edge nor probes at a bound."""

    _: KW_ONLY
    max_iterations: int = 300
    tolerance: float = 1e-3
    high_enough: float = np.inf  # a log density at which it stops

    def _is_high_enough(self, iterate: _Iterate) -> bool:
        return iterate.log_density >= self.high_enough

    def _search(self, box: ParameterBounds, start: np.ndarray) -> _Search:
        iterate, left, _ = yield from self._climb(box, (yield start), self.max_iterations, None)
        return iterate, left > 0


@jax.jit
def _direction(gradient: Any, memory: Any, point: Any) -> Any:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).update(gradient, memory, point)


def _line_search(
    box: ParameterBounds, start: _Iterate, point: np.ndarray, direction: np.ndarray
) -> _Search:
    """The best iterate found, and whether a region with no solution cut the step short."""
    support, step = box.support, direction * box.units
    rise = start.gradient * support.slopes(point) @ step
    # A parameter without bounds may be far larger than its start suggested.
    reach = np.where(box.unbounded, np.maximum(np.abs(point) / box.units, 1.0), 1.0)
    longest = _LONGEST_STEP / np.abs(direction / reach).max()
    best, low, high, length = start, 0.0, np.inf, min(1.0, longest)
    hit_edge = False
    for _ in range(_MOST_TRIALS):
        iterate = yield support.values(point + length * step)
        if not iterate.log_density > start.log_density + _SUFFICIENT_RISE * length * rise:
            high, hit_edge = length, np.isinf(iterate.log_density)
        else:
            best, low = iterate, length
            end_slope = iterate.gradient * support.slopes(point + length * step) @ step
            if end_slope < _SUFFICIENT_CURVATURE * rise or length >= longest:
                return best, False
        length = (
            min(2 * length, longest) if np.isinf(high) else low + (high - low) / (2 if low else 4)
        )
        # Stop if only rounding is left to gain, or if the bracket is narrow. It then may end at an
        # edge, and to come closer to that would not help.
        if length * rise < 1e-12 or high - low < 0.3 * low:
            break
    return best, hit_edge


def _edge_normal(
    box: ParameterBounds, iterate: _Iterate, blocked: np.ndarray, margin: float
) -> _Search:
    """Step back from a region with no solution, and find which way its edge faces from there.

    A flat edge at distance t along an axis has a normal with 1 / t in that entry.
    """
    support, point = box.support, box.support.points(iterate.values)
    inner = yield support.values(point - margin * blocked * box.units)
    if np.isfinite(inner.log_density):
        iterate, point = inner, point - margin * blocked * box.units
    normal = np.zeros(len(point))
    for i, side in itertools.product(range(len(point)), (1, -1)):
        axis = side * np.eye(len(point))[i] * box.units
        near, far = margin / 100, _SEARCH_RADIUS * margin
        if np.isinf((yield support.values(point + far * axis)).log_density):
            for _ in range(_BISECTIONS):
                middle = np.sqrt(near * far)
                solved = np.isfinite((yield support.values(point + middle * axis)).log_density)
                near, far = (middle, far) if solved else (near, middle)
            normal[i] += side / far
    return iterate, normal / np.linalg.norm(normal) if normal.any() else blocked


def _probe(box: ParameterBounds, iterate: _Iterate) -> _Search:
    """Move one parameter at a time, in case the change of scale hid its gradient beside a bound."""
    for i in np.argsort(-np.abs(iterate.gradient) * box.sizes):
        for length in _PROBES * box.sizes[i]:
            values = iterate.values.copy()
            values[i] += np.sign(iterate.gradient[i]) * length
            if length * abs(iterate.gradient[i]) > 1e-3 and box.holds(values):
                trial = yield values
                if trial.log_density > iterate.log_density:
                    iterate = trial
                    break
    return iterate
