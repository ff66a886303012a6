"""Where searches and chains begin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import split
from jaxdsge.errors import SolveError
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.status import Status

_MOST_ROUNDS = 20


class Starts(NamedTuple):
    """Where to begin. All points are on the scale of the density that they are for.

    Attributes:
        given: Points, one in each row, that a search tries before any draws.
        draw: A function from a key and a count to that many random points.
        normal: A normal approximation to the density, from a fit that the user gave.
        is_measured: Whether all of that covariance is the fit's own, with no part guessed.
        modes: The modes of a density so like this one that a search need start nowhere else.
    """

    given: np.ndarray
    draw: Callable[[Any, int], np.ndarray]
    normal: Gaussian | None = None
    is_measured: bool = False
    modes: np.ndarray | None = None


class FiniteDraws(NamedTuple):
    """Points at which the density is finite, in the order in which they were drawn."""

    points: np.ndarray
    log_density: np.ndarray
    failures: np.ndarray  # the status of each draw whose density was not finite

    def require_any(self) -> None:
        """Raise an error that lists the causes, if no draw had a finite density."""
        if not len(self.points):
            raise SolveError(
                f"None of {len(self.failures):,} starting draws has a finite value. Change the "
                f"priors or the initial values.\n{reasons(self.failures)}"
            )


def draw_finite(
    key: Any,
    density: LogDensity,
    draw: Callable[[Any, int], np.ndarray],
    wanted: int,
    at_once: int,
    *,
    by_gradients: bool = False,
    rounds: int = _MOST_ROUNDS,
) -> FiniteDraws:
    """Draw `at_once` points at a time, until `wanted` have a finite density or `rounds` are over.

    With `by_gradients` the gradient must be finite too. The points then go through the compiled
    gradient, which saves compiling the value alone.
    """
    tried: list[tuple[np.ndarray, ...]] = []
    for round_key in split(key, rounds):
        for_points, for_density = split(round_key, 2)
        points = draw(for_points, at_once)
        found = density.gradients(points) if by_gradients else density.batch(points, for_density)
        tried.append((points, found.value, found.status))
        if sum(np.isfinite(values).sum() for _, values, _ in tried) >= wanted:
            break
    points, values, statuses = map(np.concatenate, zip(*tried, strict=True))
    finite = np.isfinite(values)
    return FiniteDraws(points[finite], values[finite], statuses[~finite])


def reasons(failures: np.ndarray) -> str:
    """A line for each distinct status code among the failures, with its count and its cause."""
    codes, counts = np.unique(failures, return_counts=True)
    return "\n".join(f"  {n:,}: {reason(code)}" for code, n in zip(codes, counts, strict=True))


def reason(code: int) -> str:
    """Why a point with this status code could not be used."""
    status = Status(code)
    return status.advice if status.failed else "The value or its gradient is not finite."
