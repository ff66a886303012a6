"""What a posterior says of itself: whether it can be trusted, and the warnings if not.

Each `posterior` here is a `PosteriorDraws`, whose module imports this one.
"""

from typing import Any

import numpy as np

from jaxdsge.errors import ConvergenceWarning, Error, muted, warn
from jaxdsge.likelihood.exactness import QUASI
from jaxdsge.optimize.estimated import unbounded_priors
from jaxdsge.posterior import convergence, overview
from jaxdsge.posterior.evidence.marginal_likelihood import MarginalLikelihood
from jaxdsge.posterior.failures import warn_about_failures
from jaxdsge.samplers.noise import noise_at
from jaxdsge.samplers.sampler import Draws, State
from jaxdsge.status import Status

_NEAR_A_BOUND = 0.05  # in prior standard deviations
_STICKY_NOISE = 3.0  # the standard deviation of the log-likelihood
_ROUGH_EVIDENCE = 0.5  # the standard error of the log marginal likelihood


def caveats(posterior: Any) -> list[str]:
    """The labels that every table and picture of this posterior must carry."""
    labels = {
        "NOT CONVERGED": not posterior.converged,
        "UNFINISHED": not posterior.finished,
        "APPROXIMATE": posterior.approximation,
        QUASI.upper(): QUASI in (posterior.approximation or ""),
    }
    return [label for label, holds in labels.items() if holds]


def diagnostic_lines(posterior: Any) -> list[str]:
    """The worst of the diagnostics, and the size of the run."""
    chains, draws = posterior.log_posterior.shape
    verdict = "Converged" if posterior.converged else "NOT CONVERGED"
    divergences = posterior.divergences
    ending = "." if divergences is None else f"; {divergences.sum():,} divergence(s)."
    return [
        f"{verdict}: R-hat at most {max(posterior.r_hat.values()):.3f}, multivariate R "
        f"{posterior.brooks_gelman.R:.3f}, effective sample at least "
        f"{min(posterior.ess.values()):,.0f}.",
        f"{chains} chains x {draws:,} draws after a burn-in of {posterior.burn_in:,}; "
        f"acceptance {posterior.acceptance.mean():.2f}{ending}",
    ]


def summary_lines(posterior: Any) -> list[str]:
    """What is printed below the table of estimates."""
    lines = [posterior.assessment.modes, _unfinished(posterior), _exactness(posterior)]
    return [*diagnostic_lines(posterior), *filter(None, lines)]


def in_plain_words(posterior: Any) -> list[str]:
    """For a report's opening: whether the posterior is exact, and whether the chains converged."""
    exactness = _exactness(posterior) or "The posterior is exact for this solution."
    if posterior.converged:
        verdict = (
            "The chains have converged: they agree with each other, and for each parameter their "
            f"draws are worth at least {min(posterior.ess.values()):,.0f} independent ones."
        )
    else:
        reasons = "; ".join(posterior.assessment.shortfalls)
        verdict = f"NOT CONVERGED. Do not report these estimates yet: {reasons}."
    others = filter(None, [_unfinished(posterior), posterior.assessment.modes])
    return [overview.in_words(exactness), " ".join([verdict, *others])]


def _unfinished(posterior: Any) -> str:
    asked = f"{posterior.run.loop.wanted:,} draws were asked for"
    goal = "it was to go on until converged" if posterior.run.until_converged else asked
    return "" if posterior.finished else f"UNFINISHED: {goal}."


def _exactness(posterior: Any) -> str:
    """Why the posterior is approximate, or how it was made exact. Empty if it always was."""
    if posterior.approximation:
        return f"APPROXIMATE: {posterior.approximation}."
    if not posterior.correction:
        return ""
    text, counts = overview.in_words(str(posterior.correction)), posterior.status_counts
    if ambiguous := counts.get(Status.SHOCKS_NOT_UNIQUE):
        text += (
            f" It leaves out {ambiguous:,} of {sum(counts.values()):,} proposals, at which two "
            "sets of shocks explain the data."
        )
    return text.strip()


def evidence_in_words(posterior: Any) -> tuple[MarginalLikelihood | None, str]:
    """The log marginal likelihood and a line that states it; or None, and a line that says why."""
    try:
        if posterior.converged:
            evidence, doubt = posterior.marginal_likelihood(), ""
        else:
            with muted():  # The run has warned of that already.
                evidence = posterior.marginal_likelihood()
            doubt = " Without convergence it cannot be trusted."
    except Error as problem:
        return None, f"No marginal likelihood: {problem}"
    method, error = {"geweke": "Geweke", "smc": "SMC"}[evidence.method], evidence.standard_error
    digits = 2 if error < 0.1 else 1
    line = f"Log marginal likelihood ({method}): {evidence:.{digits}f}"
    line += f", with standard error {error:.{digits}f}"
    if evidence.method == "geweke":
        low, high = evidence.table["log marginal likelihood"].agg(["min", "max"])
        line += f"; from {low:.{digits}f} to {high:.{digits}f} over p = 0.1 ... 0.9"
    return evidence, f"{line}.{doubt}"


def warn_about_evidence(evidence: MarginalLikelihood, converged: bool) -> None:
    """Warn if the chains have not converged, or if SMC's estimates disagree."""
    if not converged:
        warn("NOT CONVERGED: this marginal likelihood cannot be trusted.", ConvergenceWarning)
    if evidence.method == "smc" and evidence.standard_error > _ROUGH_EVIDENCE:
        warn(
            f"SMC's chains disagree on the marginal likelihood, whose standard error is "
            f"{evidence.standard_error:.2g}. It is likely too low. Raise draws or target_ess.",
            ConvergenceWarning,
        )


def warn_about_draws(posterior: Any, state: State, kept: Draws) -> None:
    """Give the warnings that the draws alone call for. No likelihood is evaluated."""
    shortfalls, modes = posterior.assessment
    if not posterior.finished:
        warn(
            f"The run stopped after {posterior.log_posterior.shape[1]:,} of "
            f"{posterior.run.loop.wanted:,}{' or more' * posterior.run.until_converged} draws. "
            "jd.resume can go on from its saved file."
        )
    if posterior.correction and posterior.correction.outcome == "impossible":
        warn(f"NOT EXACT: {posterior.approximation}.")
    if modes:
        warn(f"{modes} The table of estimates mixes them.")
    cut_short = "Burn-in reached max_burn_in before its diagnostics were met."
    if not posterior.converged:
        advice = f"{cut_short} Raise it." if state.cut_short else "Raise draws."
        if state.misses_mass:
            advice = "Try jd.SMC(), which starts from the whole prior."
        elif edge := convergence.at_the_edge(kept):
            advice = (
                f"{edge} Chains stick there. Use a perturbation, or priors that keep the shocks "
                "smaller or less persistent."
            )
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
    """Warn of failed proposals, of a noisy filter, and of any trouble at the best draw."""
    density, key = posterior.run.density, posterior.run.analysis_key
    points = np.concatenate(kept.points)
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
    # A chain on an unbiased likelihood is exact with however few effective particles, so the
    # warning about them is switched off.
    if density.is_noisy and evaluation.particles is not None:
        np.asarray(evaluation.particles.ess).fill(np.inf)
    posterior.likelihood.warn_if_doubtful(evaluation, " at the best draw")
