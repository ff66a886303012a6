"""Choose the filter, and its number of particles, with which a run becomes exact."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxdsge.backend.system.threads import in_background
from jaxdsge.errors import Error
from jaxdsge.estimation.plan import Plan, exact_batch_size
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.likelihood import exactness
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.specification import Specification
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Run, Subject
from jaxdsge.samplers.noise import noise_at
from jaxdsge.status import Status

_FIRST_PARTICLES = 50  # The search for the number of particles starts here.
_MOST_PARTICLES = 20_000  # The search gives up on a filter at this number.
_MOST_GROWTH = 30  # One step of the search multiplies the number by at most this.
_FIRST_STARTS = 8  # The inversion filter draws only the initial state, and so needs few.
_AIM = 0.7  # The number of particles aims at this standard deviation of the log-likelihood.
_ENOUGH = 1.0  # A standard deviation up to this ends the search.
_TOO_NOISY = 2.5  # A filter whose standard deviation stays above this is of no use to a chain.
# A filter is rejected if it finds two sets of shocks at more than this share of the draws.
_AMBIGUOUS = 0.02


class Exact(NamedTuple):
    """An exact filter's likelihood and log posterior, and the s.d. of their Monte Carlo error."""

    likelihood: Likelihood
    density: LogDensity
    noise: float


def compile_in_background(
    subject: Subject, likelihood: AbstractLikelihood, plan: Plan
) -> Callable[[], None]:
    """Start compiling the first exact filter to be tried. Return a function that waits for it."""

    def work() -> None:
        batch_size = exact_batch_size(
            plan.sampler, plan.draws, plan.until_converged, len(subject.parameters)
        )
        for specification in itertools.islice(_alternatives(likelihood), 1):
            exact = _with_particles(specification, _first_count(specification))
            subject.density(exact, batch_size).compile_values()

    with plan.machine.in_use():
        return in_background(work)


def _alternatives(likelihood: AbstractLikelihood) -> Iterator[Specification]:
    assert isinstance(likelihood, Likelihood)
    return exactness.exact_alternatives(likelihood.specification)


def _with_particles(specification: Specification, count: int) -> Likelihood:
    return Likelihood.of(exactness.with_particles(specification, count))


def cheapest_exact(run: Run, key: np.ndarray, points: np.ndarray, batch_size: int) -> Exact:
    """The first exact filter that is precise enough at these points, with the fewest particles.

    If none reaches `_ENOUGH`, the least noisy is returned. If that is too noisy, or the model has
    no exact filter, it raises an `Error` whose text is a clause for the caller's sentence.
    """
    tried = []
    for specification in _alternatives(run.likelihood):
        count = first = _first_count(specification)
        while True:
            likelihood = _with_particles(specification, count)
            density = run.subject.density(likelihood, batch_size)
            if count == first and _is_ambiguous(density, key, points):
                break
            noise = noise_at(key, density, points)
            tried.append(Exact(likelihood, density, noise))
            if noise <= _ENOUGH:
                return tried[-1]
            # The variance falls as one over the number of particles, once there are enough.
            growth = min((noise / _AIM) ** 2, _MOST_GROWTH)
            if count >= _MOST_PARTICLES or (count > first and growth == _MOST_GROWTH):
                break
            count = min(int(float(f"{count * growth:.2g}")), _MOST_PARTICLES)
    if not tried:
        assert isinstance(run.likelihood, Likelihood)
        raise Error(exactness.why_no_exact_filter(run.likelihood.specification))
    best = min(tried, key=lambda exact: exact.noise)
    if not best.noise < _TOO_NOISY:
        raise Error(
            f"the exact filters are too noisy: {label(best.likelihood.filter)} has a "
            f"standard deviation of {best.noise:.3g}"
        )
    return best


def _first_count(specification: Specification) -> int:
    return _FIRST_STARTS if isinstance(specification.filter, Inversion) else _FIRST_PARTICLES


def _is_ambiguous(density: LogDensity, key: np.ndarray, points: np.ndarray) -> bool:
    """Whether a filter that solves for the shocks finds two solutions at many of these points.

    It gives such a point no likelihood, and so would cut away a part of the posterior. All the
    points are tried only if that happens among every sixteenth of them.
    """

    def share(chosen: np.ndarray) -> float:
        return float(np.mean(density.batch(chosen, key).status == Status.SHOCKS_NOT_UNIQUE))

    return share(points[::16]) > 0 and share(points) > _AMBIGUOUS
