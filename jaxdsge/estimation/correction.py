"""From the posterior under a Gaussian filter to the exact one.

The Gaussian filter is only the way there. Its gap to an exact filter is measured over some of its
draws. If that moves nothing, the draws stand. Otherwise a mixture that is fitted to those draws is
adapted to the exact posterior by importance sampling, and chains go on under the exact filter.
With many parameters, the chains move under a surrogate instead, and the exact filter judges them.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxdsge.backend.keys import split
from jaxdsge.backend.system.threads import in_background
from jaxdsge.errors import Error
from jaxdsge.estimation.level import Say, silently
from jaxdsge.estimation.plan import Plan, exact_batch_size, needs_surrogate, under_exact_filter
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.likelihood import exactness
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.specification import Specification
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Correction, Run, Subject
from jaxdsge.samplers.loop import Progress
from jaxdsge.samplers.noise import noise_at
from jaxdsge.samplers.population.burn_in import Population, first_scaling
from jaxdsge.samplers.population.smc import SMC
from jaxdsge.samplers.population.surrogate_mh import SurrogateMH
from jaxdsge.samplers.proposals.laplace import missed_regions
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap
from jaxdsge.samplers.sampler import Draws, State
from jaxdsge.status import Status

# The gap is measured at this many draws, which come from at least this many sweeps.
_DRAWS, _FEWEST_SWEEPS = 512, 50
# The search for the number of particles starts at the first, and stops at the second. One step of
# it multiplies the number by at most the third.
_FIRST_PARTICLES, _MOST_PARTICLES, _MOST_GROWTH = 50, 20_000, 30
_FIRST_STARTS = 8  # The inversion filter draws only the initial state, and so needs few.
# Standard deviations of the log-likelihood. The number of particles is chosen to reach the first,
# and is accepted at the second. A filter that stays above the third is of no use to a chain.
_AIM, _ENOUGH, _TOO_NOISY = 0.7, 1.0, 2.5
# The draws stand if reweighting moves no mean by this many standard deviations, and leaves this
# share of them effective. With fewer, the weights have a tail that the draws may not have seen.
_NEGLIGIBLE_SHIFT, _EVEN_ENOUGH = 0.1, 0.6
_WIDE_GAP = 1.2  # A gap with this standard deviation is sure to leave fewer.
# A filter may find a second set of shocks at this share of the draws, which it then leaves out.
_AMBIGUOUS = 0.02


class _Exact(NamedTuple):
    """An exact filter's likelihood and log posterior, and the s.d. of their Monte Carlo error."""

    likelihood: Likelihood
    density: LogDensity
    noise: float


def compile_in_background(
    subject: Subject, likelihood: AbstractLikelihood, plan: Plan
) -> Callable[[], None]:
    """Start compiling the first exact filter to be tried. Return a function that waits for it."""

    def work() -> None:
        batch_size = exact_batch_size(plan.sampler, plan.draws, plan.until_converged)
        for specification in itertools.islice(_alternatives(likelihood), 1):
            exact = _with_particles(specification, _first_count(specification))
            subject.density(exact, batch_size).compile_values()

    with plan.machine.in_use():
        return in_background(work)


def advance(run: Run, before: Progress, say: Say = silently) -> Draws | None:
    """Take a step of the sampler or, when the time has come, correct the run."""
    if run.awaits_correction and (sample := _sample_to_correct(run, before)) is not None:
        with run.machine.in_use():
            _correct(run, sample, say)
        if not run.awaits_correction:
            run.after_correction()
            return None
    return run.advance(before)


def _sample_to_correct(run: Run, progress: Progress) -> Population | None:
    """The draws at which to measure the gap, if it is to be measured now."""
    state, explored = progress.state, progress.state.explored
    tempered = getattr(state, "tempered", None)
    has_enough = tempered or progress.kept >= max(_FEWEST_SWEEPS, _DRAWS / progress.sampler.chains)
    if (run.until_converged and has_enough) or run.loop.finished:
        kept = run.loop.read()[1]
        sample = Population.pooled(kept.points, kept.log_density) if kept else tempered
        assert sample is not None
        return sample.taken(evenly(len(sample.points)))
    # With many parameters, it takes long to converge to a posterior that may then be discarded.
    if explored is not None and progress.sampler.uses_gradients:
        points = explored[evenly(len(explored))]
        with run.machine.in_use():
            return Population(points, run.density.batch(points).value)
    return None


def evenly(count: int) -> np.ndarray:
    """The positions, among so many draws, of those at which an exact filter is tried."""
    return np.unique(np.linspace(0, count - 1, _DRAWS).astype(int))


def _correct(run: Run, sample: Population, say: Say) -> None:
    """Measure the gap, and then let the draws stand or switch the run to the exact filter.

    Draws from burn-in can only show that the gap is large. If it is not, nothing is decided.
    """
    run.wait_for_exact_filter()
    (progress, kept), points = run.loop.read(), sample.points
    for_noise, for_gap, for_start, for_search = split(run.analysis_key, 4)
    batch_size = exact_batch_size(progress.sampler, run.loop.wanted, run.until_converged)
    try:
        exact = cheapest_exact(run, for_noise, points, batch_size)
        values = exact.density.batch(points, for_gap).value
        if not np.isfinite(values).any():
            raise Error(f"{label(exact.likelihood.filter)} fails at all its draws")
    except Error as problem:
        if progress.state.explored is None:
            run.conclude(Correction("impossible"), f"{run.subject.approximation}, and {problem}")
        return
    gaps, filter = values - sample.log_density, label(exact.likelihood.filter)
    found, origin = Correction("made", filter, exact.noise), fitted_mixture(progress, kept)
    if progress.state.explored is not None:
        if np.var(gaps[np.isfinite(gaps)]) < _WIDE_GAP**2 + exact.noise**2:
            return
        # Burn-in would have ended with this search.
        missed = missed_regions(for_search, run.density, origin, points, gradients=True)[0]
        if missed:
            origin = origin.with_components([TransportMap.of(each.normal) for each in missed])
    else:
        weights, drawn = special.softmax(gaps), run.subject.support.values(points)
        shift = np.abs((weights - 1 / len(weights)) @ drawn / (drawn.std(axis=0) + 1e-300)).max()
        log_ratio = float(special.logsumexp(gaps) - math.log(len(gaps)))
        found = replace(found, shift=float(shift), log_ratio=log_ratio)
        if shift < _NEGLIGIBLE_SHIFT and 1 / np.sum(weights**2) > _EVEN_ENOUGH * len(weights):
            run.conclude(replace(found, outcome="unneeded"), None)
            return
    say(f"The Gaussian filter is not accurate enough. Correcting the run by {filter} ...")
    density = exact.density
    sampler = under_exact_filter(progress.sampler, run.until_converged, needs_surrogate(density))
    state: State
    if isinstance(sampler, SMC):
        state = sampler.drawn_from(for_start, origin, density, run.loop.wanted)
    elif isinstance(sampler, SurrogateMH):
        state = sampler.started_from(for_start, origin, density, Population(points, values))
    else:
        state = sampler.from_mixture(origin)
    run.switch(exact.likelihood, density, sampler, state)
    run.conclude(found, None)


def _alternatives(likelihood: AbstractLikelihood) -> Iterator[Specification]:
    assert isinstance(likelihood, Likelihood)
    return exactness.exact_alternatives(likelihood.specification)


def _with_particles(specification: Specification, count: int) -> Likelihood:
    return Likelihood.of(exactness.with_particles(specification, count))


def cheapest_exact(run: Run, key: np.ndarray, points: np.ndarray, batch_size: int) -> _Exact:
    """The first filter that is precise enough at these points, with the fewest particles."""
    tried = []
    for specification in _alternatives(run.likelihood):
        count = first = _first_count(specification)
        while True:
            likelihood = _with_particles(specification, count)
            density = run.subject.density(likelihood, batch_size)
            if count == first and _is_ambiguous(density, key, points):
                break
            noise = noise_at(key, density, points)
            tried.append(_Exact(likelihood, density, noise))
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
    points are tried only if some of a first few are such.
    """

    def share(chosen: np.ndarray) -> float:
        return float(np.mean(density.batch(chosen, key).status == Status.SHOCKS_NOT_UNIQUE))

    return share(points[::16]) > 0 and share(points) > _AMBIGUOUS


def fitted_mixture(progress: Progress, kept: Draws | None) -> Mixture:
    """A mixture that approximates the draws: the sampler's own if it has one, for its modes."""
    mixture = progress.state.proposal_mixture
    if mixture is None:
        assert kept is not None
        shape = fit_transport_map(kept.points) or first_scaling(np.concatenate(kept.points))
        return Mixture.of([shape])
    return mixture
