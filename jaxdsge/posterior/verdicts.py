"""What a posterior says of itself: whether it can be trusted, and the warnings if not."""

from typing import Any

import numpy as np

from jaxdsge.errors import ConvergenceWarning, warn
from jaxdsge.optimize.estimated import unbounded_priors
from jaxdsge.posterior import convergence
from jaxdsge.posterior.failures import warn_about_failures
from jaxdsge.samplers.noise import noise_at
from jaxdsge.samplers.sampler import Draws, State

_NEAR_A_BOUND = 0.05  # in prior standard deviations
_STICKY_NOISE = 3.0  # the standard deviation of the log-likelihood


def summary_lines(posterior: Any, about_modes: str) -> list[str]:
    chains, draws = posterior.log_posterior.shape
    verdict = "Converged" if posterior.converged else "NOT CONVERGED"
    lines = [
        f"{verdict}: R-hat at most {max(posterior.r_hat.values()):.3f}, multivariate R "
        f"{posterior.brooks_gelman.R:.3f}, effective sample at least "
        f"{min(posterior.ess.values()):,.0f}.",
        f"{chains} chains x {draws:,} draws after a burn-in of {posterior.burn_in:,}; "
        f"acceptance {posterior.acceptance.mean():.2f}"
        + (
            "."
            if posterior.divergences is None
            else f"; {posterior.divergences.sum():,} divergence(s)."
        ),
    ]
    if about_modes:
        lines.append(about_modes)
    if not posterior.finished:
        asked = f"{posterior.run.loop.wanted:,} draws were asked for"
        goal = "it was to go on until converged" if posterior.run.until_converged else asked
        lines.append(f"UNFINISHED: {goal}.")
    if posterior.approximation:
        lines.append(f"APPROXIMATE: {posterior.approximation}.")
    elif posterior.correction:
        lines.append(str(posterior.correction))
    return lines


def warn_about_draws(
    posterior: Any, state: State, kept: Draws, shortfalls: list[str], about_modes: str
) -> None:
    if not posterior.finished:
        warn(
            f"The run stopped after {posterior.log_posterior.shape[1]:,} of "
            f"{posterior.run.loop.wanted:,}{' or more' * posterior.run.until_converged} draws. "
            "jd.resume can go on from its saved file."
        )
    if posterior.correction and posterior.correction.outcome == "impossible":
        warn(f"NOT EXACT: {posterior.approximation}.")
    if about_modes:
        warn(f"{about_modes} The table of estimates mixes them.")
    cut_short = "Burn-in reached max_burn_in before its diagnostics were met."
    if not posterior.converged:
        advice = f"{cut_short} Raise it." if state.cut_short else "Raise draws."
        if state.misses_mass:
            advice = "Try jd.SMC(), which starts from the whole prior."
        elif posterior.run.until_converged and posterior.finished:
            advice = "The chains mix too slowly. Look at the traces, or try jd.SMC()."
        warn(
            f"NOT CONVERGED, do not use these draws: {'; '.join(shortfalls)}. {advice}",
            ConvergenceWarning,
        )
    elif state.cut_short:
        warn(f"{cut_short} The draws pass theirs, but look at the traces.", ConvergenceWarning)
    convergence.warn_about_trajectories(kept)


def warn_about_likelihood(posterior: Any, kept: Draws) -> None:
    density, key, points = (
        posterior.run.density,
        posterior.run.side_key,
        np.concatenate(kept.points),
    )
    warn_about_failures(posterior.failures, posterior.status_counts)
    for problem in unbounded_priors(posterior.likelihood.model, posterior.best, _NEAR_A_BOUND):
        warn(f"{problem} The draws are valid, but the best of them is no mode.")
    with posterior.run.machine.in_use():
        noise = noise_at(key, density, points)
        evaluation = density.details(points[np.argmax(posterior.log_posterior)], key)
    if noise > _STICKY_NOISE:
        warn(
            f"The log-likelihood's noise is {noise:.2g}, so chains stick at lucky values. "
            "Use jd.choose_particles to bring it near 1.2."
        )
    # Few effective particles bias no such chain, so they are not held against it.
    if density.is_noisy and evaluation.particles is not None:
        np.asarray(evaluation.particles.ess).fill(np.inf)
    posterior.likelihood.warn_if_doubtful(evaluation, " at the best draw")
