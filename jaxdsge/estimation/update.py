"""From the posterior given some data to the posterior given others.

This is data tempering (Cai, Del Negro, Herbst, Matlin, Sarfati and Schorfheide, 2021, "Online
Estimation of DSGE Models"). The old draws are weighted by the new likelihood over the old. If the
weights are even enough, the draws are resampled, and moved by Metropolis steps under the new
posterior. Otherwise a mixture is fitted to the old draws and adapted to the new posterior, and
chains run until they have converged.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxdsge.backend.keys import Key, as_generator, as_key, split
from jaxdsge.errors import Error
from jaxdsge.estimation import correction
from jaxdsge.estimation.exact_filter import cheapest_exact
from jaxdsge.estimation.plan import exact_batch_size, needs_surrogate, under_exact_filter
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior.convergence import FIRST_DRAWS
from jaxdsge.posterior.run import Correction, Run, data_id
from jaxdsge.samplers.diagnostics import brooks_gelman, mixing
from jaxdsge.samplers.loop import Loop, Progress
from jaxdsge.samplers.population.burn_in import Population
from jaxdsge.samplers.population.mixture_mh import MixtureMH
from jaxdsge.samplers.population.smc import SMC, Particles
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.sampler import Draws

_POPULATIONS = 4  # The old draws are split into this many populations of particles.
_FEWEST_PARTICLES = 200  # With fewer in each population, the draws are not reweighted.
_MOST_PARTICLES = 1_000  # The draws are thinned to at most this many in each population.
# The share of the draws that the weights must leave effective. With fewer, they have a tail that
# the draws may not have seen.
_EVEN_ENOUGH = 0.3
# The particles are moved until they meet the three limits below. These are stricter than those by
# which the result is judged, since the draws that are kept come from one further move. This is the
# least effective sample size.
_ESS = 500
_R_HAT = 1.02  # This is the largest split R-hat.
_R = 1.09  # This is the largest multivariate R of Brooks and Gelman.
_CHAINS = 8  # This many chains go on if reweighting is not enough.


def started(old: Run, likelihood: Likelihood, converged: bool, key: Key) -> Run:
    """A run under this likelihood, which goes on from the old one's draws.

    Args:
        converged: Whether the old draws follow their posterior. If not, they are not reweighted.
    """
    progress, kept = old.loop.read()
    assert kept is not None
    for_noise, for_start, for_moves, for_sweeps = split(key, 4)
    is_corrected = old.correction is not None and old.correction.outcome == "made"
    if old.correction:  # As in a fresh run, the library chooses the filter.
        likelihood = Likelihood.of(likelihood.specification.with_filter(None))
    subject = replace(
        old.subject,
        data_id=data_id(likelihood),
        approximation=likelihood.approximation,
        key=np.asarray(jax.random.key_data(as_key(key))),
    )
    run = Run(subject, Loop(Progress(progress.sampler, progress.state, for_sweeps, 0, 0), 0))
    run.likelihood, run.machine = likelihood, old.machine
    run.correction = old.correction and Correction("pending")
    points, log_density = _populations(kept)
    run.density = subject.density(likelihood, log_density.size)
    probes = np.concatenate(points)[correction.probed(log_density.size)]
    origin = correction.fitted_mixture(progress, kept)
    with run.machine.in_use():
        if is_corrected:
            _take_exact_filter(run, for_noise, probes)
        if converged and not (is_corrected or run.density.is_noisy):
            resampled = _resampled(for_start, run, points, log_density, origin)
            if state := _moved(for_moves, run, resampled):
                run.loop = Loop(Progress(SMC(), state, for_sweeps, state.moves, 0), points.shape[1])
                return run
        surrogate = is_corrected and needs_surrogate(run.density)
        sampler: Any = under_exact_filter(MixtureMH(_CHAINS), True, surrogate)
        run.density = subject.density(run.likelihood, sampler.batch_size(FIRST_DRAWS))
        if surrogate:
            sample = Population(probes, run.density.batch(probes, for_moves).value)
            chains = sampler.started_from(for_start, origin, run.density, sample)
        else:
            chains = sampler.from_mixture(origin)
    run.loop.start_again(sampler, chains, FIRST_DRAWS)
    run.go_until_converged()
    return run


def _populations(kept: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Thin the draws into populations of points and log densities, in the order of the chains."""
    total = kept.log_density.size
    count = min(total // _POPULATIONS, _MOST_PARTICLES)
    chosen = np.linspace(0, total - 1, _POPULATIONS * count).astype(int).reshape(-1, count)
    return np.concatenate(kept.points)[chosen], kept.log_density.ravel()[chosen]


def _resampled(
    key: np.ndarray, run: Run, points: np.ndarray, before: np.ndarray, mixture: Mixture
) -> Particles | None:
    """The old draws, reweighted and resampled into particles of the new posterior.

    `points` is populations x draws x parameters, and `before` holds their old log densities. The
    result is None if the draws are too few, or their weights too uneven.
    """
    count = points.shape[1]
    if count < _FEWEST_PARTICLES:
        return None
    after = run.density.batch(np.concatenate(points)).value.reshape(before.shape)
    if not np.isfinite(after).any(axis=1).all():
        return None
    weights = special.softmax(after - before, axis=1)
    if (count * np.sum(weights**2, axis=1)).max() > 1 / _EVEN_ENOUGH:
        return None
    # Systematic resampling puts copies side by side, so the diagnostics see their correlation.
    places = (np.arange(count) + as_generator(key).uniform(size=(_POPULATIONS, 1))) / count
    sums = np.cumsum(weights, axis=1)
    parents = list(map(np.searchsorted, sums, places * sums[:, -1:]))
    chosen = np.arange(_POPULATIONS)[:, None], np.array(parents)
    unknown = np.full(_POPULATIONS, np.nan)  # The marginal likelihood is then Geweke's.
    moved, mixtures = points[chosen], (mixture, mixture)
    return Particles(
        moved, after[chosen], np.zeros_like(after), None, 1.0, unknown, mixtures, moved, renewal=1.0
    )


def _moved(key: np.ndarray, run: Run, state: Particles | None) -> Particles | None:
    """The particles after as many moves as the diagnostics need; None if no number is enough."""
    for keys in split(key, SMC.max_moves + 1)[:, None]:
        if state is None:
            break
        values = run.subject.support.values(state.points)
        r_hat, ess, _ = mixing(values)
        if ess.min() >= _ESS and r_hat.max() <= _R_HAT and brooks_gelman(values).R <= _R:
            return replace(state, burning=False, at_stage_start=None)
        state = SMC().step(keys, state, run.density)[0] if state.burning else None
    return None


def _take_exact_filter(run: Run, key: np.ndarray, points: np.ndarray) -> None:
    """Put the run under an exact filter from the start, since the old draws needed one."""
    batch_size = exact_batch_size(MixtureMH(_CHAINS), FIRST_DRAWS, True, points.shape[1])
    try:
        exact = cheapest_exact(run, key, points, batch_size)
    except Error:
        return  # The correction that is pending will say why there is none.
    run.likelihood, run.density = exact.likelihood, exact.density
    run.conclude(Correction("made", label(exact.likelihood.filter), exact.noise), None)
