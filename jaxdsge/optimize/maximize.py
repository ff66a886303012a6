"""`maximize` and `find_mode`."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import Error, SolveError, require_count
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.model.calibration import Params
from jaxdsge.optimize import estimated
from jaxdsge.optimize.cmaes import CMAES
from jaxdsge.optimize.curvature import Curvature, curvature
from jaxdsge.optimize.estimated import ParameterBounds
from jaxdsge.optimize.fit import Fit, Mode
from jaxdsge.optimize.lbfgs import LBFGS
from jaxdsge.optimize.objective import Objective
from jaxdsge.optimize.optimizer import Optimizer, SearchResult
from jaxdsge.status import Status

_STARTS, _CANDIDATES_PER_START, _MOST_CANDIDATE_ROUNDS = 4, 8, 10
# With more parameters, a few starts often agree on a mode that is not the highest.
_FEW_PARAMETERS, _SCOUTS = 16, 8
_ROUGHLY = LBFGS(max_iterations=200, tolerance=1e-2)
_NEAR_A_BOUND, _NO_LOSS = 1e-2, 1e-4  # in units of a parameter's size, and of log density
_MOST_HESSIANS, _NEWTON_STEPS = 6, 4


def maximize(
    likelihood: Criterion,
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
    (White, 1982; Andreasen, 2008). Further starts are the best among the priors' means, draws from
    the priors and draws near the first. Without other bounds, a standard deviation stays above 0
    and a correlation within -1 and 1.

    Args:
        likelihood: Or moment conditions, such as `jd.GMM`. A particle filter keeps the random
            numbers of `key` throughout.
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
    likelihood: Criterion,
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
    if not isinstance(likelihood, Criterion):
        raise Error(f"{verb} takes a jd.Likelihood, not {likelihood!r}.")


def _fit(
    likelihood: Criterion,
    optimizer: Optimizer | None,
    names: tuple[str, ...],
    with_prior: bool,
    bounds: Mapping | None,
    start: Params | Fit | None,
    starts: int | None,
    key: Key,
) -> Fit:
    if optimizer is None:
        optimizer = CMAES() if likelihood.is_random else LBFGS()
    if not isinstance(optimizer, Optimizer):
        raise Error(f"optimizer must be jd.LBFGS() or jd.CMAES(), not {optimizer!r}.")
    if starts is None:
        starts = _STARTS if start is None and optimizer.uses_gradients else 1
    require_count("starts", starts, 1)
    given = start.params if isinstance(start, Fit) else start
    box, first = estimated.box_and_start(likelihood, names, bounds, given)
    rough = likelihood.first_step()
    objective, generator = Objective(rough or likelihood, names, with_prior, key), as_generator(key)
    evaluate = objective.gradients if optimizer.uses_gradients else objective

    at_first, status, *_ = evaluate(first[None])
    chosen, counts = (
        [first] * int(np.isfinite(at_first[0])),
        np.bincount(status, minlength=len(Status)),
    )
    if start is not None and not chosen:
        raise SolveError(f"The search cannot begin at this start. {_reason(Status(status[0]))}")
    for _ in range(_MOST_CANDIDATE_ROUNDS):
        if len(chosen) < starts:
            count = _CANDIDATES_PER_START * starts
            others = estimated.other_starts(likelihood.model, names, box, first, count, generator)
            log_densities, status, *_ = evaluate(others)
            best = np.argsort(-log_densities)[: starts - len(chosen)]
            chosen += list(others[best][np.isfinite(log_densities[best])])
            counts += np.bincount(status, minlength=len(Status))
    if not chosen:
        likelihood()  # It raises if a unit root is the cause.
        reasons = [f"  {n:,}: {_reason(Status(code))}" for code, n in enumerate(counts) if n]
        raise SolveError(
            f"None of {counts.sum():,} starts has a finite value.\n" + "\n".join(reasons)
        )

    is_wide = start is None and len(chosen) > 1 and len(names) > _FEW_PARAMETERS
    if is_wide and (cheaper := likelihood.cheaper()):
        others = estimated.other_starts(likelihood.model, names, box, first, _SCOUTS, generator)
        for end in _scouted(Objective(cheaper, names, with_prior, key), box, others, generator):
            if np.isfinite(evaluate(end[None]).log_density[0]):
                chosen[-1] = end
                break

    searches = optimizer.run(objective, box, np.array(chosen), generator)
    first_step = None
    if rough is not None:
        chosen[0] = _highest(searches).values
        first_step = dict(zip(names, chosen[0].tolist(), strict=True))
        likelihood = likelihood.second_step(first_step)
        objective = Objective(likelihood, names, with_prior, key)
        searches = optimizer.run(objective, box, np.array(chosen), generator)
    mode = _examined(objective, box, _highest(searches))
    parts = likelihood, optimizer, objective, names, box, with_prior, mode, searches
    fit_type = likelihood.fit_type
    fit = fit_type(*parts, first_step=first_step) if fit_type else Fit(*parts)
    fit.warn_if_doubtful()
    return fit


def _scouted(
    objective: Objective, box: ParameterBounds, starts: np.ndarray, generator: np.random.Generator
) -> list[np.ndarray]:
    """Where rough searches from these starts end, the highest first."""
    usable = starts[np.isfinite(objective.gradients(starts).log_density)]
    ends = _ROUGHLY.run(objective, box, usable, generator)
    return [end.values for end in sorted(ends, key=lambda end: -end.log_density)]


def _highest(searches: list[SearchResult]) -> SearchResult:
    return max(searches, key=lambda search: search.log_density)


def _reason(status: Status) -> str:
    return status.advice if status.failed else "The value or its gradient is not finite."


def _examined(objective: Objective, box: ParameterBounds, search: SearchResult) -> Mode:
    """Find the bounds that bind, and finish with Newton's method on the other parameters."""
    values, log_density = search.values, search.log_density
    on_bound = _on_bound(objective, box, values, log_density)
    if search.flat:
        return Mode(values, log_density, on_bound, None, False)
    if not objective.is_smooth or on_bound.all():
        return Mode(values, log_density, on_bound, None, search.finished)
    hessian: Curvature | None = None
    for _ in range(_MOST_HESSIANS):
        hessian, before = curvature(objective, box, values, ~on_bound), log_density
        if hessian is None:
            return Mode(values, log_density, on_bound, None, False)
        gradient = objective.gradients(values[None]).gradient[0]
        for _ in range(_NEWTON_STEPS):
            trials = values + np.array([[1.0], [0.25]]) * hessian.newton_step(gradient)
            derivatives = objective.gradients(trials)
            log_densities = np.where(box.holds(trials), derivatives.log_density, -np.inf)
            if not log_densities.max() > log_density:
                break
            best = log_densities.argmax()
            values, log_density, gradient = (
                trials[best],
                log_densities[best],
                derivatives.gradient[best],
            )
        if log_density - before < 1e-7:
            break
    assert hessian is not None
    level = np.abs(gradient @ hessian.axes[:, hessian.flat]).max(initial=0.0) < 1e-2
    top = (
        gradient @ hessian.newton_step(gradient) < _NO_LOSS and (hessian.firm | hessian.flat).all()
    )
    return Mode(values, log_density, on_bound, hessian, bool(level and top))


def _on_bound(
    objective: Objective, box: ParameterBounds, values: np.ndarray, log_density: float
) -> np.ndarray:
    """Near a bound, with nothing lost by going nearly all the way there."""
    nearer = np.where(values - box.lower < box.upper - values, box.lower, box.upper)
    near = np.abs(nearer - values) < _NEAR_A_BOUND * box.sizes
    if near.any():
        trials = values + 0.99 * np.diag(np.where(near, nearer - values, 0.0))[near]
        log_densities = (objective.gradients if objective.is_smooth else objective)(
            trials
        ).log_density
        touching = (np.abs(nearer - values) <= 1e-13 * np.abs(nearer))[near]
        near[near] = touching | (
            log_densities > log_density - (_NO_LOSS if objective.is_smooth else 0.1)
        )
    return near
