"""Find a target's modes by BFGS from many starts, each with its Laplace approximation.

The search runs on a scale without bounds, with that scale's Jacobian in the density. So every
mode is interior, even where the posterior is highest at a bound. All starts share each batch.
"""

from typing import NamedTuple

import numpy as np

from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.support import Support
from jaxdsge.samplers.metropolis.burn_in import first_points
from jaxdsge.samplers.target import Target

_MOST_STARTS, _FEWEST_STARTS, _ROWS_OF_DIFFERENCES = 32, 6, 120
_CANDIDATES_PER_START = 8
_ROUNDS, _ROUNDS_PER_PARAMETER = 50, 12
_ENOUGH_RISE = 1e-4  # Armijo's condition
_NEGLIGIBLE_GAIN, _LEAST_PROGRESS = 1e-4, 0.3  # in log density: of a step, and of many
_PATIENCE = 10  # rounds
_LONGEST_STEP = 2.0  # in prior standard deviations, like the next two
_DIFFERENCE, _WIDEST = 1e-5, 2.0
_HESSIAN_STEP = 1e-3  # in posterior standard deviations
_MOST_HESSIANS, _MOST_MODES = 12, 6
_LEAST_LOG_MASS = -9.0  # beside the heaviest mode's. Laplace's approximation may be off by a few.


class Mode(NamedTuple):
    normal: Gaussian  # Laplace's approximation, on the target's scale
    log_mass: float  # its integral


class _End(NamedTuple):
    """Of one search."""

    point: np.ndarray
    log_density: float
    covariance: np.ndarray  # minus the inverse Hessian
    arrived: bool  # and was not stopped on its way


def find_modes(target: Target, generator: np.random.Generator, gradients: bool) -> list[Mode]:
    """The distinct modes that may hold any mass, the heaviest first.

    Without `gradients` it takes central differences of a batch of values.
    """
    density = _Unbounded(target, generator, gradients)
    count = _MOST_STARTS if gradients else _ROWS_OF_DIFFERENCES // (2 * target.dimension)
    starts = _starts(density, generator, int(np.clip(count, _FEWEST_STARTS, _MOST_STARTS)))
    ends = _ascend(density, starts, np.tile(np.eye(target.dimension), (len(starts), 1, 1)))
    ends = _distinct(density, ends)
    if len(ends) > 1:
        # On a curved ridge BFGS crawls, and stops short. From the true Hessian it goes on.
        points, _, covariances, _ = map(np.array, zip(*ends, strict=True))
        ends = _ascend(density, points, covariances)
        best = max(end.log_density for end in ends)
        ends = _distinct(density, [end for end in ends if end.arrived or end.log_density == best])
    modes = [_laplace(density, end) for end in ends]
    modes.sort(key=lambda mode: -mode.log_mass)
    least = modes[0].log_mass + _LEAST_LOG_MASS
    return [mode for mode in modes[:_MOST_MODES] if mode.log_mass >= least]


class _Unbounded:
    """The target on a scale without bounds, in units of the prior's spread."""

    def __init__(self, target: Target, generator: np.random.Generator, gradients: bool):
        self.target, self.support, self._exact = target, Support(target.bounds), gradients
        drawn = self.support.points(target.draw_prior(generator, 400))
        self.units = np.array([_spread(column) for column in drawn.T])

    def from_target(self, points: np.ndarray) -> np.ndarray:
        return self.support.points(points) / self.units

    def values(self, points: np.ndarray) -> np.ndarray:
        free = points * self.units
        log_density = self.target(self.support.values(free), np.zeros(len(free), int)).log_density
        return log_density + self.support.log_jacobian(free)

    def with_gradients(
        self, points: np.ndarray, floors: np.ndarray | float = -np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differences are taken only where the value is above its floor."""
        if self._exact:
            free = points * self.units
            found = self.target.gradients(self.support.values(free))
            gradient = self.support.pull_back(free, found.gradient)
            return found.log_density + self.support.log_jacobian(free), gradient * self.units
        values, gradients = self.values(points), np.zeros_like(points)
        wanted, dimension = values > floors, points.shape[1]
        if wanted.any():
            steps = _DIFFERENCE * np.vstack([np.eye(dimension), -np.eye(dimension)])
            moved = self.values((points[wanted, None] + steps).reshape(-1, dimension))
            sides = moved.reshape(-1, 2, dimension)
            # Beside values with no solution, the difference is taken on the other side alone.
            known = np.isfinite(sides)
            sides = np.where(known, sides, values[wanted, None, None])
            rise = sides[:, 0] - sides[:, 1]
            gradients[wanted] = rise / (np.maximum(known.sum(axis=1), 1) * _DIFFERENCE)
        return values, gradients


def _spread(draws: np.ndarray) -> float:
    """A standard deviation that heavy tails do not inflate."""
    finite = draws[np.isfinite(draws)]
    return float(np.ptp(np.quantile(finite, [0.25, 0.75])) / 1.35) if len(finite) > 3 else 1.0


def _starts(density: _Unbounded, generator: np.random.Generator, count: int) -> np.ndarray:
    """The target's own points; then draws, half of them the best and half as they come."""
    target, size = density.target, _CANDIDATES_PER_START * count
    drawn = [target.draw_starts(generator, size)]
    if target.guide is not None:  # Its draws all lie near one mode.
        drawn = [target.draw_prior(generator, size), np.asarray(target.guide.mean)[None]]
    given = target.starting_points()
    candidates = density.from_target(np.vstack([given, *drawn]))
    values = density.values(np.where(np.isfinite(candidates), candidates, np.nan))
    usable = np.flatnonzero(np.isfinite(values))
    if not len(usable):  # This draws many more, and says why if all of them fail too.
        return density.from_target(first_points(target, count, generator)[0])
    best = usable[np.argsort(-values[usable])][: count // 2]
    chosen = dict.fromkeys([*usable[usable < len(given)], *best, *usable])
    return candidates[list(chosen)[:count]]


def _ascend(density: _Unbounded, starts: np.ndarray, covariances: np.ndarray) -> list[_End]:
    """BFGS with backtracking (Nocedal and Wright, 2006, algorithm 6.1), for all starts at once."""
    points, (count, dimension) = starts.copy(), starts.shape
    values, gradients = density.with_gradients(points)
    lengths, active = np.ones(count), np.isfinite(values)
    if not active.any():  # They have values, but no gradients.
        values = density.values(points)
    earlier = values.copy()
    for turn in range(1, _ROUNDS + _ROUNDS_PER_PARAMETER * dimension):
        if turn % (_PATIENCE + dimension) == 0:
            # Against the edge of where the model solves, a search would creep on for ever.
            active &= values > earlier + _LEAST_PROGRESS
            earlier = values.copy()
        if turn > 2 * dimension:
            active &= ~_follows_another(points, values, covariances)
        directions = np.einsum("nij,nj->ni", covariances, gradients)
        lengths = np.minimum(lengths, _LONGEST_STEP / np.abs(directions).max(axis=1))
        expected = lengths * np.sum(directions * gradients, axis=1)
        active &= expected > _NEGLIGIBLE_GAIN * lengths**0.5
        if not active.any():
            break
        rows = np.flatnonzero(active)
        steps = lengths[rows, None] * directions[rows]
        floors = values + _ENOUGH_RISE * expected
        found = density.with_gradients(points[rows] + steps, floors[rows])
        for i, step, value, gradient in zip(rows, steps, *found, strict=True):
            if not value > floors[i]:
                # To the top of the parabola through both values, within limits.
                share = expected[i] / (2 * (values[i] + expected[i] - value))
                lengths[i] *= np.clip(share, 0.1, 0.5) if np.isfinite(value) else 0.25
                continue
            change = gradients[i] - gradient
            curvature = step @ change
            if curvature > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
                turn = np.eye(dimension) - np.outer(step, change) / curvature
                covariances[i] = turn @ covariances[i] @ turn.T + np.outer(step, step) / curvature
                lengths[i] = min(1.0, 4 * lengths[i])
            else:  # The density is convex here, so a longer step gains more.
                lengths[i] *= 2
            points[i], values[i], gradients[i] = points[i] + step, value, gradient
    return list(map(_End, points, values, covariances, ~active))


def _follows_another(points: np.ndarray, values: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Whether a higher search is within a standard deviation, by the curvature that both see."""
    gaps = points[:, None] - points
    near = np.einsum("ijk,ikj->ij", gaps, np.linalg.solve(covariances, gaps.swapaxes(1, 2))) < 1
    return (near & near.T & (values > values[:, None])).any(axis=1)


def _distinct(density: _Unbounded, ends: list[_End]) -> list[_End]:
    """The highest ends that valleys part from all higher ones, with their Hessians measured."""
    ends, kept = sorted(ends, key=lambda end: -end.log_density), list[_End]()
    lowest = ends[0].log_density + 2 * _LEAST_LOG_MASS - len(ends[0].point)
    for end in ends:
        if end.log_density < lowest or len(kept) == _MOST_HESSIANS:
            break
        if not kept or _valleys(density, end, np.array([one.point for one in kept])).all():
            kept.append(end._replace(covariance=_inverse_hessian(density, end)))
    return kept


def _valleys(density: _Unbounded, end: _End, higher: np.ndarray) -> np.ndarray:
    """For each of the higher points, whether the density dips on the way there."""
    shares = np.array([0.05, 0.2, 0.4, 0.6, 0.8])[:, None, None]
    between = density.values(np.concatenate(end.point + shares * (higher - end.point)))
    return between.reshape(len(shares), -1).min(axis=0) < end.log_density - 0.05


def _inverse_hessian(density: _Unbounded, end: _End) -> np.ndarray:
    """From differences of gradients along the search's own axes, or else its own estimate."""
    variances, axes = np.linalg.eigh(end.covariance)
    variances = np.clip(variances, 1e-12, _WIDEST**2)
    steps = _HESSIAN_STEP * np.sqrt(variances)[:, None] * axes.T
    values, gradients = density.with_gradients(end.point + np.vstack([steps, -steps]))
    if np.isfinite(values).all():
        above, below = np.split(gradients, 2)
        scaled = (below - above) @ steps.T / (2 * _HESSIAN_STEP**2)
        root = axes / np.sqrt(variances)
        curvatures, axes = np.linalg.eigh(root @ (scaled + scaled.T) @ root.T / 2)
        variances = 1 / np.clip(np.abs(curvatures), _WIDEST**-2, 1e12)
    return axes * variances @ axes.T


def _laplace(density: _Unbounded, end: _End) -> Mode:
    free = end.point * density.units
    scales = density.support.slopes(free) * density.units
    normal = Gaussian(density.support.values(free), end.covariance * np.outer(scales, scales))
    volume = np.linalg.slogdet(2 * np.pi * end.covariance)[1] / 2 + np.log(density.units).sum()
    return Mode(normal, end.log_density + volume)
