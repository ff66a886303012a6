"""Whether a posterior's draws can be trusted, and the warnings if not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdsge.errors import listed, warn
from jaxdsge.numerics.support import Support
from jaxdsge.posterior.failures import OF_THE_GRID
from jaxdsge.posterior.modes import Modes
from jaxdsge.samplers.diagnostics import Mixing, brooks_gelman, effective_size, mixing, split_r_hat
from jaxdsge.samplers.sampler import Draws, State


class Standard(NamedTuple):
    """The highest R-hat, and the lowest effective samples, of draws that count as converged."""

    r_hat: float
    ess: float
    tail_ess: float


# The advice of Vehtari et al. (2021) holds for a run that goes on until it is met.
UNTIL_CONVERGED, FIXED_LENGTH = Standard(1.01, 400, 400), Standard(1.05, 200, 0)
FEWEST_DRAWS = 4  # of each chain, for the diagnostics to have a value
FIRST_DRAWS, MOST_DRAWS = 200, 20_000  # of each chain, in a run until convergence
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5
# A run that has a tenth of the most draws gives up if it seems to need more than this many.
_HOPELESS = 8 * MOST_DRAWS
# Just before a global solution ceases to exist, the likelihood can rise in a thin ridge on which
# chains stick. A run gives up there if, after this many draws, it needs this many times more.
_DRAWS_AT_AN_EDGE, _GROWTH_AT_AN_EDGE = 300, 10
_BEYOND_THE_EDGE = 0.1  # the share of the proposals without a solution that shows such an edge
_R_LIMIT = 1.1  # for Brooks and Gelman's multivariate R
_OFTEN = 0.25  # the share of NUTS's trajectories that may reach max_depth without a warning
_MOST_NAMED = 3  # parameters in one clause of a warning


def draws_wanted(support: Support, state: State, kept: Draws) -> int:
    """The stopping rule: how many draws each chain should have. It is their number if they do.

    R-hat squared less 1 falls as one over the draws, and the effective sample rises in proportion.
    That gives the factor by which the run must grow. It is noisy, and asking again is cheap, so the
    run grows by only its square root, within limits.
    """
    points, count, standard = kept.points, kept.points.shape[1], UNTIL_CONVERGED
    values = support.values(points)
    parts = mixing(values), _mixing_of(Modes.of(state, points))
    r_hat, ess, tail_ess = map(np.concatenate, zip(*parts, strict=True))
    with np.errstate(divide="ignore"):
        growth = max(
            (r_hat.max() ** 2 - 1) / (standard.r_hat**2 - 1),
            standard.ess / ess.min(),
            standard.tail_ess / tail_ess.min(),
            (brooks_gelman(values).R - 1) / (_R_LIMIT - 1),
        )
    if growth <= 1 or (10 * count >= MOST_DRAWS and count * growth > _HOPELESS):
        return count
    if count >= _DRAWS_AT_AN_EDGE and growth > _GROWTH_AT_AN_EDGE and at_the_edge(kept):
        return count
    return min(math.ceil(count * np.clip(growth**0.5, _LEAST_GROWTH, _MOST_GROWTH)), MOST_DRAWS)


def at_the_edge(kept: Draws) -> str:
    """A sentence if many proposals had no global solution, and otherwise an empty one."""
    share = np.isin(kept.status, OF_THE_GRID).mean()
    return (
        "The posterior presses on the edge of the region where a global solution exists: "
        f"{share:.0%} of the proposals had none."
    ) * bool(share > _BEYOND_THE_EDGE)


def _mixing_of(modes: Modes) -> Mixing:
    """The diagnostics of each mode's indicator. Chains that never change their mode fail them."""
    indicators = modes.indicators
    sizes = np.array([effective_size(one) for one in np.moveaxis(indicators, 2, 0)])
    return Mixing(split_r_hat(indicators), sizes, sizes)


class Assessment(NamedTuple):
    """What must be said of a run's draws. Both parts are empty if there is nothing."""

    shortfalls: list[str]  # why they are not converged, in clauses
    modes: str  # a sentence on the modes, if there are several


def shortfalls(
    names: Sequence[str], found: Mixing, modes: Modes, R: float, standard: Standard, state: State
) -> list[str]:
    """Why these draws are not converged, in clauses. `R` is Brooks and Gelman's."""

    def worst(values: np.ndarray, excess: np.ndarray, form: str) -> str:
        failing = [i for i in np.argsort(-excess, kind="stable") if excess[i] > 0]
        return listed((f"{names[i]} ({values[i]:{form}})" for i in failing), _MOST_NAMED)

    r_hat, ess, tail_ess = found
    checks = {
        f"R-hat is above {standard.r_hat} for": worst(r_hat, r_hat - standard.r_hat, ".4g"),
        f"the effective sample is below {standard.ess} for": worst(ess, standard.ess - ess, ".0f"),
        f"that of the tails is below {standard.tail_ess} for": worst(
            tail_ess, standard.tail_ess - tail_ess, ".0f"
        ),
    }
    problems = [f"{problem} {which}" for problem, which in checks.items() if which]
    if not R < _R_LIMIT:
        problems.append(f"the multivariate R is {R:.3g}, not below {_R_LIMIT}")
    between = _mixing_of(modes)
    if (between.r_hat > standard.r_hat).any() or (between.ess < standard.ess).any():
        problems.append(
            f"the chains move too rarely between the {modes.number} modes to weigh them"
        )
    if state.misses_mass:
        problems.append("a search found regions of high density that the chains miss")
    return problems


def warn_about_trajectories(draws: Draws) -> None:
    """Warn if any of NUTS's trajectories diverged, or if many reached max_depth."""
    if draws.divergent is not None and draws.divergent.any():
        warn(
            f"{draws.divergent.sum():,} of {draws.divergent.size:,} trajectories diverged, "
            "where the posterior bends too sharply for the step. The draws may miss that part. "
            "Raise target_acceptance, or compare with jd.ParallelMH()."
        )
    if draws.cut_off is not None and draws.cut_off.mean() > _OFTEN:
        share = draws.cut_off.mean()
        warn(f"{share:.0%} of the trajectories reached max_depth, which slows the mixing.")
