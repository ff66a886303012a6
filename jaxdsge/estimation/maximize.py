"""Point estimates: the maximum of a likelihood, and the mode of a posterior."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.backend.machine import cpu, machine
from jaxdsge.errors import Error, SolveError, muted, require_count
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.model.calibration import Params
from jaxdsge.moment_matching.fit import MomentFit
from jaxdsge.moment_matching.matching import Matching
from jaxdsge.optimize import estimated
from jaxdsge.optimize.cmaes import CMAES
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.lbfgs import LBFGS, RoughLBFGS
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import Optimizer
from jaxdsge.optimize.search import highest, polished, search
from jaxdsge.optimize.starts import Starts, reason
from jaxdsge.solvers.perturbation.solver import Perturbation

_STARTS = 4  # The default number of searches.
# With more parameters than this, a few starts often agree on a mode that is not the highest. A
# third-order likelihood is then searched at order 2 first.
_FEW_PARAMETERS = 16
_SCOUTS = 8  # This many rough searches are made at order 2, and the best end becomes a start.


def maximize(
    likelihood: AbstractLikelihood,
    optimizer: Optimizer | None = None,
    *,
    parameters: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    start: Params | Fit | None = None,
    starts: int | None = None,
    key: Key = 0,
) -> Fit:
    """The maximum likelihood estimate; with a Gaussian filter on a nonlinear model, the quasi one.

    It maximises the sum over t of log p(y_t | y_1, ..., y_(t-1)). The standard errors are from the
    sandwich H^-1 G H^-1, where -H is the Hessian and G the outer product of the periods' scores
    (White, 1982; Andreasen, 2008). Further starts are the priors' means, draws from the priors
    and draws near the first. Without other bounds, a standard deviation stays above 0
    and a correlation within -1 and 1.

    Args:
        likelihood: Or moment conditions, such as `jd.GMM`. If it names no filter, a Gaussian one
            is used. A particle filter that it names keeps the random numbers of `key` throughout.
        optimizer: By default `LBFGS()`, but `CMAES()` for a particle filter.
        parameters: Which to estimate. By default those that the model file marks.
        bounds: `{name: (lower, upper)}`, over the priors' supports. None is no bound.
        start: Values over the likelihood's own, or an earlier fit.
        starts: How many searches. By default 4, but 1 if `start` is given or with `CMAES`.
        key: An integer or a JAX key.
    """
    _require_likelihood("maximize", likelihood)
    names = estimated.chosen_names(likelihood, parameters)
    return _fit(likelihood, optimizer, names, False, bounds, start, starts, key)


def find_mode(
    likelihood: AbstractLikelihood,
    optimizer: Optimizer | None = None,
    *,
    start: Params | Fit | None = None,
    starts: int | None = None,
    key: Key = 0,
) -> Fit:
    """The posterior mode of the parameters that have priors. The options are as in `maximize`.

    It maximises the log-likelihood plus the log prior. The standard errors are from the Hessian.
    """
    _require_likelihood("find_mode", likelihood)
    names = estimated.prior_names(likelihood.model)
    return _fit(likelihood, optimizer, names, True, None, start, starts, key)


def _require_likelihood(verb: str, likelihood: object) -> None:
    if not isinstance(likelihood, AbstractLikelihood):
        raise Error(f"{verb} takes a jd.Likelihood, not {likelihood!r}.")


def _fit(
    likelihood: AbstractLikelihood,
    optimizer: Optimizer | None,
    names: tuple[str, ...],
    with_prior: bool,
    bounds: Mapping | None,
    start: Params | Fit | None,
    count: int | None,
    key: Key,
) -> Fit:
    """Search from `count` starts, and polish the best end. Two-step GMM searches twice."""
    if isinstance(likelihood, Likelihood):
        likelihood = likelihood.with_gaussian_filter()
    if optimizer is None:
        optimizer = CMAES() if likelihood.criterion.is_random else LBFGS()
    if not isinstance(optimizer, Optimizer):
        raise Error(f"optimizer must be jd.LBFGS() or jd.CMAES(), not {optimizer!r}.")
    if count is None:
        count = _STARTS if start is None and optimizer.uses_gradients else 1
    require_count("starts", count, 1)
    given = start.params if isinstance(start, Fit) else start
    box, first = estimated.box_and_start(likelihood, names, bounds, given)
    draw = functools.partial(estimated.other_starts, likelihood.model, names, box, first)
    starts = Starts(first[None], draw)
    first_step = likelihood.first_step() if isinstance(likelihood, Matching) else None
    # A search makes many calls in turn, and only a particle filter's are large enough for a GPU.
    with (machine() if likelihood.criterion.is_random else cpu()).in_use():
        density = fit_density(first_step or likelihood, names, with_prior, key)
        if start is not None:
            value, status, *_ = (density.gradients if optimizer.uses_gradients else density.batch)(
                first[None]
            )
            if not np.isfinite(value[0]):
                raise SolveError(f"The search cannot begin at this start. {reason(status[0])}")
        elif count > 1 and len(names) > _FEW_PARAMETERS and (rough := _at_order_2(likelihood)):
            scouting = fit_density(rough, names, with_prior, key)
            # These searches start at plain draws: the best of many would all lie near one mode.
            scouts = starts._replace(given=draw(key, _SCOUTS))
            ends = search(key, scouting, RoughLBFGS(tolerance=1e-2), box, scouts, _SCOUTS)
            starts = starts._replace(given=np.array([first, highest(ends).values]))
        try:
            ends = search(key, density, optimizer, box, starts, count)
        except SolveError:
            likelihood()  # It raises a better error if a unit root is the cause.
            raise
        estimates = None
        if isinstance(likelihood, Matching) and first_step is not None:
            starts = starts._replace(given=highest(ends).values[None])
            estimates = density.params(starts.given[0])
            likelihood = likelihood.second_step(estimates)
            density = fit_density(likelihood, names, with_prior, key)
            ends = search(key, density, optimizer, box, starts, count)
        parts = likelihood, optimizer, density, box, polished(density, box, highest(ends)), ends
        is_matching = isinstance(likelihood, Matching)
        fit = MomentFit(*parts, first_step=estimates) if is_matching else Fit(*parts)
        fit.warn_if_doubtful()
    return fit


def fit_density(
    likelihood: AbstractLikelihood, names: tuple[str, ...], with_prior: bool, key: Key
) -> LogDensity:
    """The objective of an optimiser, with the terms by period that sandwich errors need.

    A posterior mode goes without those terms, since its errors come from the Hessian alone.
    """
    is_matching = isinstance(likelihood, Matching)
    if isinstance(likelihood, Matching):
        likelihood.require_enough_for(names)
    density = LogDensity.of(likelihood, names, with_prior, key)
    return replace(density, with_contributions=is_matching or not with_prior)


def _at_order_2(likelihood: AbstractLikelihood) -> Likelihood | None:
    """A third-order likelihood's second-order form, which has nearly its modes and costs less."""
    if not (isinstance(likelihood, Likelihood) and likelihood.solver):
        return None
    if likelihood.solver.degree < 3:
        return None
    with muted():  # The user did not ask for these methods.
        return Likelihood.of(
            likelihood.specification.with_methods(Perturbation(2)).with_filter(None)
        )
