"""Proposals without a solution: whether the model has none there, or the solver gave up."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.backend.keys import as_generator, split
from jaxdsge.errors import warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.status import Status

_NO_EQUILIBRIUM = (Status.NO_STABLE_SOLUTION, Status.MANY_SOLUTIONS)
# These failures belong to the method and not to the model, so they can cut the posterior short.
OF_THE_GRID = (Status.UNDEFINED_ON_GRID, Status.NOT_CONVERGED)
_NUMERICAL = (*OF_THE_GRID, Status.UNDEFINED_IN_FILTER, Status.SHOCKS_NOT_UNIQUE)
_TOLERATED_SHARE = 0.01  # of the proposals
_PROBES, _MOST_TRIED, _TRIED_AT_ONCE = 24, 1024, 64


class Failures(NamedTuple):
    """Shares of a sampler's proposals after burn-in. Both kinds count as zero density.

    Under a surrogate, the proposals are the points that it has accepted, so few of them fail.

    Attributes:
        no_equilibrium: The model has no steady state, no unique stable solution, or a global
            solution that folds back as the shocks grow to their size.
        not_solved: A numerical method gave up, so an equilibrium may exist.
    """

    no_equilibrium: float
    not_solved: float

    def __str__(self) -> str:
        return (
            f"Of the proposals, {self.no_equilibrium:.1%} had no unique equilibrium, and "
            f"{self.not_solved:.1%} were not solved."
        )


def failures(
    counts: Mapping[Status, int], searches_steady_state: bool, folding: Callable[[], float]
) -> Failures:
    """Divide the failed proposals into those without an equilibrium and those not solved.

    A missing steady state is the method's failure if it `searches_steady_state` numerically, and
    otherwise the model's. `folding` gives the share of the global solver's failures that are the
    model's own. It is costly, so it is called only if those are many.
    """

    def share(statuses: tuple[Status, ...]) -> float:
        return sum(counts.get(status, 0) for status in statuses) / max(sum(counts.values()), 1)

    on_grid, steady = share(OF_THE_GRID), share((Status.NO_STEADY_STATE,))
    folded = on_grid * folding() if on_grid > _TOLERATED_SHARE else 0.0
    return Failures(
        share(_NO_EQUILIBRIUM) + folded + steady * (not searches_steady_state),
        share(_NUMERICAL) - folded + steady * searches_steady_state,
    )


def folding_share(
    key: Any, likelihood: AbstractLikelihood, density: LogDensity, points: np.ndarray
) -> float:
    """The share of the global solver's failures at which the model has no equilibrium.

    Following a solution to its fold takes many solves, so only a few failures are tried. A run
    keeps no proposals, so these are made anew: a draw plus a multiple of the gap between two
    others.
    """
    points, failed = points.reshape(-1, points.shape[-1]), list[np.ndarray]()
    generator = as_generator(key)
    for round_key in split(key, _MOST_TRIED // _TRIED_AT_ONCE):
        start, one, other = points[generator.integers(len(points), size=(3, _TRIED_AT_ONCE))]
        proposals = start + 2.38 / np.sqrt(2 * points.shape[1]) * (one - other)
        failed += list(proposals[np.isin(density.batch(proposals, round_key).status, OF_THE_GRID)])
        if len(failed) >= _PROBES:
            break
    vectors = (likelihood.parameter_vector(density.params(point)) for point in failed[:_PROBES])
    folds = [likelihood.solved_at(theta).region.has_no_equilibrium() for theta in vectors]
    return float(np.mean(folds)) if folds else 0.0


def warn_about_failures(found: Failures, counts: Mapping[Status, int]) -> None:
    """Warn if many proposals were not solved, or if any needed its covariance clipped."""
    if found.not_solved > _TOLERATED_SHARE:
        causes = (*_NUMERICAL, Status.NO_STEADY_STATE)
        commonest = max(causes, key=lambda status: counts.get(status, 0))
        warn(
            f"{found.not_solved:.1%} of the proposals failed although an equilibrium may exist. "
            f"That may cut off part of the posterior. {commonest.advice}"
        )
    if count := counts.get(Status.COVARIANCE_CLIPPED):
        proposals = sum(counts.values())
        warn(f"For {count:,} of {proposals:,} proposals: {Status.COVARIANCE_CLIPPED.advice}")
