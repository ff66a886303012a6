"""Whether a filter gives a solved model's exact likelihood, and which filters would."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from jaxdsge.errors import Error, muted, warn
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.particle.twisted import TwistedParticle
from jaxdsge.filters.piecewise.kalman import PiecewiseKalman
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.suitability import volatility_states
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import GlobalSolver

QUASI = "quasi-likelihood"
# The twisted filter's share of defensive draws. Without them, a second set of shocks that fits the
# data is met too rarely for a chain or a measurement of the noise to notice. With N particles, each
# period adds about this share over N to the variance.
_DEFENSIVE = 0.03


def approximation(specification: Specification) -> str | None:
    """Why chains that follow this likelihood do not have the exact posterior as their target."""
    filter = specification.filter
    if isinstance(filter, Inversion) and (limited := specification.properties.limited_observables):
        return (
            f"this is a {QUASI}, since Inversion drops {', '.join(limited)} and its shock wherever "
            "it is missing or at its limit"
        )
    if getattr(filter, "conditional", False) and not specification.properties.known_start:
        return "the likelihood is conditional on the initial state, which is uncertain"
    if not filter.is_random:
        return None if filter.is_exact or _is_linear_and_normal(specification) else quasi(filter)
    is_uncorrected = getattr(filter, "weights", None) == "uncorrected"
    properties = specification.properties
    flat = [n for n in properties.limited_observables or () if n in properties.exact_observables]
    reasons = {
        f"{', '.join(flat)} has no measurement error, and so no density at its limit": bool(flat),
        "the particle filter's random numbers are fixed": filter.has_fixed_random_numbers,
        "the filter's weights are uncorrected, which is exact only for observables that are linear "
        "in normal shocks": is_uncorrected and not specification.is_linear_in_normal_shocks(),
    }
    return "; ".join(reason for reason, holds in reasons.items() if holds) or None


def quasi(filter: Filter) -> str:
    """The clause that says why a deterministic filter gives only a quasi-likelihood."""
    name = type(filter).__name__
    if isinstance(filter, PiecewiseKalman):
        return (
            f"this is a {QUASI}, since {name} takes the regimes as known and the states as normal"
        )
    return f"this is a {QUASI}, since {name} takes the states and the shocks to be normal"


def _is_linear_and_normal(specification: Specification) -> bool:
    is_linear = specification.properties.linear or (
        specification.solver is not None
        and specification.model.structure.is_linear
        and not specification.observation.loglinear
    )
    return is_linear and all_normal(specification.source.distributions)


def exact_alternatives(specification: Specification) -> Iterator[Specification]:
    """The same likelihood by each filter that is exact for it, the likely cheapest first."""
    filters: list[Filter] = [TwistedParticle(defensive=_DEFENSIVE), SmolyakParticle()]
    if volatility_states(specification.model.structure):
        filters.reverse()  # The twist comes from a linearisation, which cannot see volatility.
    if leaves_particles_to_the_user(specification):
        filters.clear()
    for filter in [Inversion(), *filters]:
        try:
            with muted():  # The user did not ask for this filter.
                other = specification.with_filter(filter)
        except Error:
            continue
        if approximation(other) is None:
            yield other._replace(filter_is_default=specification.filter_is_default)


def cheaper_alternatives(specification: Specification) -> list[Specification]:
    """The likelihood at first order, and under a Gaussian filter, wherever those are cheaper.

    A saved run refers to them by position. A global solution's Gaussian filter is left out, since
    its gradient costs a solution for each parameter.
    """
    solver, found = specification.solver, []
    with muted():  # The user did not ask for these methods.
        if solver is not None and not (solver.is_linear or solver.is_piecewise):
            with contextlib.suppress(Error):
                found.append(specification.with_methods(Perturbation(order=1), Kalman()))
        is_exact = specification.filter.is_random or isinstance(specification.filter, Inversion)
        if is_exact and not isinstance(solver, GlobalSolver):
            with contextlib.suppress(Error):
                found.append(specification.with_filter(None))
    return found


def leaves_particles_to_the_user(specification: Specification) -> bool:
    """Each particle of a piecewise-linear solution searches for its regimes: a run takes hours."""
    return specification.properties.limited_observables is not None


def why_no_exact_filter(specification: Specification) -> str:
    if leaves_particles_to_the_user(specification):
        return (
            "a particle filter, which is exact given measurement errors, is too slow on a "
            "piecewise-linear solution to be used unasked"
        )
    return "no exact filter can serve this model without further measurement errors"


def with_particles(specification: Specification, count: int) -> Specification:
    filter: Any = specification.filter
    return specification._replace(
        filter=replace(filter, particles=count) if filter.is_random else filter
    )


def missed_by_gaussian_filters(specification: Specification) -> str | None:
    """The part of the model that Gaussian filters learn next to nothing about, if there is one."""
    if not specification.properties.linear and (
        hidden := volatility_states(specification.model.structure)
    ):
        return f"the volatility {', '.join(hidden)}"
    return None if all_normal(specification.source.distributions) else "shocks that are not normal"


def with_default_filter(specification: Specification) -> Specification:
    """Switch to an exact filter, if the user named none and a Gaussian one would be far off."""
    if not (
        specification.filter_is_default and (cause := missed_by_gaussian_filters(specification))
    ):
        return specification
    if exact := next(exact_alternatives(specification), None):
        return exact
    warn(
        f"No exact filter was chosen, so the value is a {QUASI} that misses {cause}: "
        f"{why_no_exact_filter(specification)}."
    )
    return specification
