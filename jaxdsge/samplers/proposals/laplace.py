"""A posterior's modes, each with its Laplace approximation.

The search runs on a scale without bounds, with that scale's Jacobian in the density. So every
mode is interior, even where the posterior is highest at a bound.
"""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import as_generator, split
from jaxdsge.backend.machine import cpu
from jaxdsge.errors import SolveError
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.optimize.curvature import curvature
from jaxdsge.optimize.lbfgs import RoughLBFGS
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import ParameterBounds
from jaxdsge.optimize.search import Mode, is_separate_mode, polished, search
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.proposals.mixture import Mixture, tempered_weights
from jaxdsge.samplers.proposals.transport_map import TransportMap

FEW_PARAMETERS = 16  # Up to here, moves without gradients mix as well for less.
_MOST_STARTS = 32  # A search for the modes has this many starts if it uses gradients.
_FEWEST_STARTS = 6  # Without gradients it has fewer, but at least this many.
_ROWS_OF_DIFFERENCES = 120  # It then has this many, divided by twice the number of parameters.
_LARGEST_BATCH = 256  # A search has no more points at once.
_DIFFERENCE = 1e-5  # The step of a finite difference is this many prior standard deviations.
_WIDEST = 2.0  # A mode's standard deviation is at most this many of the prior's.
# It is this many if the mode has no Hessian, as at the edge of the solvable region.
_AT_AN_EDGE = 0.1
_NEAR_THE_TOP = 0.3  # Newton's method stops when it gains less log density than this.
_WITHIN_REACH = 5.0  # A search for missed regions stops this far below a mode's log density.
_STARTS_WITHOUT_GRADIENTS = 128  # That search has this many starts if it takes differences.
_BASE_ITERATIONS = 15  # Each start has this many iterations, and one more for each parameter.
_MOST_ADDED = 16  # At most this many missed regions, or modes of a cheaper density, are added.
# This share of the searches may end far from the draws without a warning: it can be a thin tail.
TOLERATED_SHARE = 0.02
_FAR = 1.5  # A point is far at this multiple of the distance of the farthest draw.
# A mode is dropped if its log mass is this far below the heaviest one's. The limit is generous,
# since Laplace's approximation may be off by a few units.
_LEAST_LOG_MASS = -9.0
_DRAWS_PER_TERM = 3  # `widened` fits a quadratic to this many draws for each of its terms.
_FITTED_SHARE = 0.8  # Only this share of the draws, those of the highest density, enters the fit.
_MOST_WIDENINGS = 4  # The quadratic is fitted at most this often.
# All the fits together take at most this many draws, so with over 35 parameters none is made.
_MOST_DRAWS = 2_000
_LEAST_CURVATURE = 0.2  # One fit lowers a curvature to no less than this share of what it was.
_WIDE_ENOUGH = 0.5  # The fits end once every curvature keeps more than this share.


class Laplace(NamedTuple):
    """The Laplace approximation at one mode."""

    normal: Gaussian  # on the density's scale
    log_mass: float  # the log of the mass under the mode


def mixture_of(modes: list[Laplace]) -> Mixture:
    """A mixture with a linear map for each mode."""
    maps = [TransportMap.of(mode.normal) for mode in modes]
    return Mixture.of(maps, tempered_weights(np.array([mode.log_mass for mode in modes])))


def find_modes(key: Any, density: LogDensity, starts: Starts, gradients: bool) -> list[Laplace]:
    """The distinct modes that may hold any mass, the heaviest first.

    Without `gradients` it takes forward differences of a batch of values. With many parameters,
    the cheapest of the density's approximations is searched first, by its gradient. Its modes are
    further starts, since even a light one may be heavy here.
    """
    count = _MOST_STARTS if gradients else _ROWS_OF_DIFFERENCES // (2 * density.dimension)
    count, given = int(np.clip(count, _FEWEST_STARTS, _MOST_STARTS)), starts.given
    if starts.normal is not None:
        given = np.vstack([starts.normal.mean, given])
    if starts.modes is not None:
        count, given = len(starts.modes), starts.modes
    elif density.dimension > FEW_PARAMETERS and density.approximations:
        with contextlib.suppress(SolveError):  # The approximation may fail everywhere.
            cheap = density.approximations[0]
            rough = _local_modes(split(key, 1, 2)[0], cheap, starts, True, given, _MOST_STARTS)
            given = np.vstack([*(mode.normal.mean for mode in rough[:_MOST_ADDED]), given])
            count += len(rough[:_MOST_ADDED])
    found = _local_modes(key, density, starts, gradients, given, count)
    return [mode for mode in found if mode.log_mass >= found[0].log_mass + _LEAST_LOG_MASS]


def _local_modes(
    key: Any, density: LogDensity, starts: Starts, gradients: bool, given: np.ndarray, count: int
) -> list[Laplace]:
    """The modes that `count` searches reach, from the given points and draws; heaviest first."""
    for_sizes, for_search = split(key, 2)
    (free, box), dimension = _without_bounds(for_sizes, density, gradients), density.dimension

    def to_free_scale(points: np.ndarray) -> np.ndarray:
        return free.support.points(density.support.values(points))

    def draw(key: Any, count: int) -> np.ndarray:
        if starts.normal is None:
            return to_free_scale(starts.draw(key, count))
        # Draws around a fit would all lie near one mode.
        return free.support.points(free.prior.draw(key, count))

    free_starts = Starts(to_free_scale(given), draw)
    # A search makes many small calls, one after another, which an accelerator is slow at.
    with cpu().in_use(), np.errstate(all="ignore"):
        ends, modes = search(for_search, free, RoughLBFGS(), box, free_starts, count), list[Mode]()
        ends.sort(key=lambda end: -end.log_density)
        for end in ends:
            if end.log_density < ends[0].log_density + 2 * _LEAST_LOG_MASS - dimension:
                break
            if is_separate_mode(free, end, modes):
                # On a curved ridge a search stops short, and Newton's method goes on.
                mode = polished(free, box, end, _NEAR_THE_TOP)
                modes += [mode] * is_separate_mode(free, mode, modes)
    return sorted((_laplace(free, density, mode, box.sizes) for mode in modes), key=lambda m: -m[1])


def widened(key: Any, density: LogDensity, mode: Laplace) -> Laplace:
    """The approximation, widened wherever the density falls more slowly than it says.

    At a kink, as from a lower bound, the Hessian can overstate the curvature a hundredfold. So a
    quadratic is fitted to the log density at draws of the normal, again and again, as in efficient
    importance sampling (Richard and Zhang, 2007).
    """
    generator, dimension = as_generator(key), density.dimension
    mean, factor = mode.normal.mean, np.linalg.cholesky(mode.normal.covariance)
    before = factor  # The last widening is undone if many of its draws fail.
    rows, columns = np.triu_indices(dimension)
    count = _DRAWS_PER_TERM * (1 + dimension + len(rows))
    for _ in range(min(_MOST_WIDENINGS, _MOST_DRAWS // count)):
        normals = generator.standard_normal((count, dimension))
        values = density.batch(mean + normals @ factor.T).value
        # The lowest values lie off a ridge or beyond a cliff, and would dominate the fit.
        used = np.argsort(-values)[: round(_FITTED_SHARE * count)]
        if not np.isfinite(values[used]).all():
            factor = before
            break
        terms = np.column_stack([np.ones(count), normals, normals[:, rows] * normals[:, columns]])
        upper = np.zeros((dimension, dimension))
        upper[rows, columns] = np.linalg.lstsq(terms[used], values[used])[0][1 + dimension :]
        curvatures, axes = np.linalg.eigh(-upper - upper.T)
        before, factor = factor, factor @ axes / np.sqrt(np.clip(curvatures, _LEAST_CURVATURE, 1.0))
        if curvatures.min() > _WIDE_ENOUGH:
            break
    return mode._replace(normal=Gaussian(mean, factor @ factor.T))  # type: ignore[arg-type]


def missed_regions(
    key: Any, density: LogDensity, mixture: Mixture, draws: np.ndarray, gradients: bool
) -> tuple[list[Laplace], float]:
    """Components for places of high density that lie far from all these rows of draws.

    Chains can agree with each other and yet miss a mode, or the far side of a ridge that bends
    beyond what a map can follow. So searches start from many draws of the prior, and stop once
    they are nearly as high as a mode. Also gives the share of those that then stand far away.
    """
    for_sizes, for_starts = split(key, 2)
    free, box = _without_bounds(for_sizes, density, gradients)
    with cpu().in_use(), np.errstate(all="ignore"):
        some = draws[:: -(-len(draws) // _LARGEST_BATCH)]
        usual = np.median(free.batch(free.support.points(density.support.values(some))).value)
        high = float(usual) + density.dimension / 2 - _WITHIN_REACH
        count = _MOST_STARTS if gradients else _STARTS_WITHOUT_GRADIENTS
        starts = free.support.points(free.prior.draw(for_starts, count))
        starts = starts[np.isfinite(free.batch(starts).value)]
        climb = RoughLBFGS(max_iterations=_BASE_ITERATIONS + density.dimension, high_enough=high)
        ends = [end for end in climb.run(free, box, starts, key) if end.log_density >= high]
        if not ends:
            return [], 0.0
        ends.sort(key=lambda end: -end.log_density)
        points = density.support.points(free.support.values(np.array([e.values for e in ends])))
        is_far = mixture.radii(points) > _FAR * mixture.radii(draws).max()
        share, found = float(is_far.mean()), list[Laplace]()
        while is_far.any() and len(found) < _MOST_ADDED:
            end, everywhere = ends[is_far.argmax()], np.ones(density.dimension, bool)
            hessian = curvature(free, box, end.values, everywhere)
            mode = Mode(end.values, end.log_density, ~everywhere, hessian, False)
            found.append(_laplace(free, density, mode, box.sizes))
            is_far &= mixture_of(found).radii(points) > mixture.radii(draws).max()
    return found, share


def _without_bounds(
    key: Any, density: LogDensity, gradients: bool
) -> tuple[LogDensity, ParameterBounds]:
    """The density on a scale without bounds, and a box whose sizes are the prior's spreads."""
    free, infinite = density.without_bounds(), np.full(density.dimension, np.inf)
    sizes = np.array(list(map(_spread, free.support.points(free.prior.draw(key, 400)).T)))
    steps, batch = None if gradients else _DIFFERENCE * sizes, min(free.batch_size, _LARGEST_BATCH)
    box = ParameterBounds(-infinite, infinite, sizes)
    return replace(free, difference_steps=steps, one_sided=True, batch_size=batch), box


def _spread(draws: np.ndarray) -> float:
    """A standard deviation that heavy tails do not inflate."""
    finite = draws[np.isfinite(draws)]
    return float(np.ptp(np.quantile(finite, [0.25, 0.75])) / 1.35) if len(finite) > 3 else 1.0


def _laplace(free: LogDensity, density: LogDensity, mode: Mode, sizes: np.ndarray) -> Laplace:
    """The approximation at a mode of `free`, carried over to the scale of `density`."""
    covariance = np.diag((_AT_AN_EDGE * sizes) ** 2)
    if mode.curvature is not None:
        axes = mode.curvature.axes
        least = np.sum((axes / sizes[:, None]) ** 2, axis=0) / _WIDEST**2
        covariance = axes / np.clip(np.abs(mode.curvature.curvatures), least, 1e12) @ axes.T
    mean = density.support.points(free.support.values(mode.values))
    scales = free.support.slopes(mode.values) / density.support.slopes(mean)
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return Laplace(Gaussian(mean, covariance * np.outer(scales, scales)), mode.log_density + volume)  # type: ignore[arg-type]
