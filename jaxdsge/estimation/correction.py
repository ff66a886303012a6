"""From the posterior under a Gaussian filter to the exact one.

A run begins under a Gaussian filter, which is cheap. The gap, an exact filter's log-likelihood less
the Gaussian one's, is then measured at some of the draws. If weighting them by exp(gap) hardly
moves the posterior, they are kept. Otherwise a mixture is fitted to them and adapted to the exact
posterior, and chains go on under the exact filter. With many parameters, the chains move under a
surrogate, and the exact filter accepts or rejects those moves (see `SurrogateMH`).
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from jaxdsge.backend.keys import split
from jaxdsge.errors import Error
from jaxdsge.estimation.exact_filter import Exact, cheapest_exact
from jaxdsge.estimation.level import Say, silently
from jaxdsge.estimation.plan import exact_batch_size, needs_surrogate, under_exact_filter
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.posterior.run import Correction, Run
from jaxdsge.samplers.loop import Progress
from jaxdsge.samplers.population.burn_in import Population, first_scaling
from jaxdsge.samplers.population.smc import SMC
from jaxdsge.samplers.population.surrogate_mh import SurrogateMH
from jaxdsge.samplers.proposals.laplace import missed_regions
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap
from jaxdsge.samplers.sampler import Draws, State

_DRAWS = 512  # The gap is measured at this many draws.
_FEWEST_SWEEPS = 50  # Those draws come from at least this many sweeps.
# The draws are kept only if reweighting moves no mean by this many standard deviations.
_NEGLIGIBLE_SHIFT = 0.1
# Reweighting must also leave this share of them effective. With fewer, the weights have a tail that
# the draws may not have seen.
_EVEN_ENOUGH = 0.6
_WIDE_GAP = 1.2  # A gap with this standard deviation is sure to leave too few effective draws.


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
        return sample.taken(probed(len(sample.points)))
    # With many parameters, it takes long to converge to a posterior that may then be discarded.
    if explored is not None and progress.sampler.uses_gradients:
        points = explored[probed(len(explored))]
        with run.machine.in_use():
            return Population(points, run.density.batch(points).value)
    return None


def probed(count: int) -> np.ndarray:
    """Which of `count` draws an exact filter is tried at: up to `_DRAWS`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, _DRAWS).astype(int))


def _correct(run: Run, sample: Population, say: Say) -> None:
    """Measure the gap, and then let the draws stand or switch the run to the exact filter.

    Draws from burn-in can only show that the gap is large. If it is not, nothing is decided.
    """
    run.wait_for_exact_filter()
    (progress, kept), points = run.loop.read(), sample.points
    for_noise, for_gap, for_start, for_search = split(run.analysis_key, 4)
    batch_size = exact_batch_size(
        progress.sampler, run.loop.wanted, run.until_converged, points.shape[1]
    )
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
    _switch(run, for_start, exact, origin, Population(points, values))
    run.conclude(found, None)


def _switch(run: Run, key: np.ndarray, exact: Exact, origin: Mixture, sample: Population) -> None:
    """Go on under the exact filter, from the mixture `origin`.

    `sample` holds some of the draws so far, with their log densities under the exact filter.
    """
    density, earlier = exact.density, run.loop.progress.sampler
    sampler = under_exact_filter(earlier, run.until_converged, needs_surrogate(density))
    state: State
    if isinstance(sampler, SMC):
        state = sampler.drawn_from(key, origin, density, run.loop.wanted)
    elif isinstance(sampler, SurrogateMH):
        state = sampler.started_from(key, origin, density, sample)
    else:
        state = sampler.from_mixture(origin)
    run.switch(exact.likelihood, density, sampler, state)


def fitted_mixture(progress: Progress, kept: Draws | None) -> Mixture:
    """A mixture that approximates the draws: the sampler's own if it has one, for its modes."""
    mixture = progress.state.proposal_mixture
    if mixture is None:
        assert kept is not None
        shape = fit_transport_map(kept.points) or first_scaling(np.concatenate(kept.points))
        return Mixture.of([shape])
    return mixture
