"""Whether a posterior's draws can be trusted, and the warnings if not."""

from collections.abc import Mapping

from jaxdsge.errors import warn
from jaxdsge.samplers.sampler import Draws
from jaxdsge.status import Status

_R_HAT_LIMIT, _R_LIMIT, _LEAST_ESS = 1.05, 1.1, 200
# These failures belong to the method and not to the model, so they can cut the posterior short.
_NUMERICAL = (Status.UNDEFINED_ON_GRID, Status.NOT_CONVERGED, Status.UNDEFINED_IN_FILTER)
_TOLERATED_SHARE = 0.01
_OFTEN = 0.25


def shortfalls(r_hat: Mapping[str, float], ess: Mapping[str, float], R: float) -> list[str]:
    checks = {
        f"R-hat is not below {_R_HAT_LIMIT} for": [
            f"{name} ({value:.3g})" for name, value in r_hat.items() if value >= _R_HAT_LIMIT
        ],
        f"the effective sample is below {_LEAST_ESS} for": [
            f"{name} ({value:.0f})" for name, value in ess.items() if value < _LEAST_ESS
        ],
    }
    found = [f"{problem} {', '.join(names)}" for problem, names in checks.items() if names]
    if not R < _R_LIMIT:
        found.append(f"the multivariate R is {R:.3g}, not below {_R_LIMIT}")
    return found


def warn_about_trajectories(draws: Draws) -> None:
    if draws.divergent is not None and draws.divergent.any():
        warn(
            f"{draws.divergent.sum():,} of {draws.divergent.size:,} trajectories diverged, "
            "where the posterior bends too sharply for the step. The draws may miss that part. "
            "Raise target_acceptance, or compare with jd.ParallelMH()."
        )
    if draws.cut_off is not None and draws.cut_off.mean() > _OFTEN:
        share = draws.cut_off.mean()
        warn(f"{share:.0%} of the trajectories reached max_depth, which slows the mixing.")


def warn_about_failures(counts: Mapping[Status, int], searches_steady_state: bool) -> None:
    proposals = sum(counts.values())
    for status, count in counts.items():
        numerical = status in _NUMERICAL
        numerical |= status == Status.NO_STEADY_STATE and searches_steady_state
        if numerical and count > _TOLERATED_SHARE * proposals:
            warn(
                f"{count / proposals:.1%} of the proposals failed. If the cause is numerical, "
                f"that may cut off part of the posterior. {status.advice}"
            )
        elif status == Status.COVARIANCE_CLIPPED:
            warn(f"For {count:,} of {proposals:,} proposals: {status.advice}")
