"""`identify`: local identification, at a point or over the prior."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import Error, SolveError, muted, require_count, warn
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.identification.higher_moments import shows_in_simulated_data
from jaxdsge.identification.information import Shortcut, information_root
from jaxdsge.identification.moments import moment_jacobian
from jaxdsge.identification.result import Identification, Sets, in_words
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.model.calibration import Params
from jaxdsge.moment_matching.asymptotics import flat_directions, sensitivity
from jaxdsge.optimize.estimated import chosen_names, prior_names
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.status import Status

_TRIES_PER_DRAW = 20


class _AtPoint(NamedTuple):
    """The findings at one parameter vector."""

    unidentified: Sets  # by the information matrix
    by_moments: Sets | None  # unidentified by the means and autocovariances, if there are any
    at_first_order: Sets  # unidentified by the linear solution's information matrix
    table: pd.DataFrame


def identify(
    likelihood: Likelihood,
    params: Params | None = None,
    *,
    parameters: Sequence[str] | None = None,
    draws: int | None = None,
    key: Key = 0,
) -> Identification:
    """Which parameters the data cannot tell apart, and which they hardly determine.

    Parameters are locally identified if the information matrix E[g g'] has full rank, where g is
    the gradient of the log-likelihood (Rothenberg, 1971). They are identified by the first and
    second moments if the Jacobian of those has full rank (Iskrev, 2010). Both come from automatic
    differentiation. The data matter only by their length and their gaps.

    Args:
        likelihood: With any solver. A particle filter has no gradient, so the central difference
            filter stands in, and simulated data decide on whatever that cannot see.
        params: The point, over the likelihood's own values.
        parameters: Those to examine. By default the estimated ones.
        draws: Examine this many draws from the prior that have a solution, in place of one point.
        key: An integer or a JAX key.
    """
    if not isinstance(likelihood, Likelihood):
        raise Error(f"identify takes a jd.Likelihood, not {likelihood!r}.")
    names, generator = chosen_names(likelihood, parameters), as_generator(key)
    if draws is None:
        found = _examine(likelihood, names, likelihood.parameter_vector(params), generator)
        if found is None:
            status = likelihood.status(params)
            cause = status if status.failed else Status.UNDEFINED_IN_FILTER
            raise SolveError(f"Identification cannot be examined at these values. {cause.advice}")
        return _summarised([found], over_prior=False)
    require_count("draws", draws, 1)
    priors, points = likelihood.model.priors, list[_AtPoint]()
    for _ in range(_TRIES_PER_DRAW * draws):
        drawn = {n: priors[n].sample(generator, 1)[0] for n in prior_names(likelihood.model)}
        theta = likelihood.parameter_vector(drawn | dict(params or {}))
        points += filter(None, [_examine(likelihood, names, theta, generator)])
        if len(points) == draws:
            return _summarised(points, over_prior=True)
    raise SolveError(
        f"Only {len(points)} of {_TRIES_PER_DRAW * draws} prior draws have a solution."
    )


def warn_if_unidentified(
    likelihood: Likelihood, key: Key, shortcut: Shortcut, will_be_corrected: bool
) -> Sets:
    """Check the starting values of an estimation, and return the sets that are not identified.

    Only the rank of the information matrix is checked. `will_be_corrected` says that the posterior
    of this Gaussian filter will be corrected to that of an exact one, which may identify more.
    """
    names, theta = chosen_names(likelihood, None), likelihood.parameter_vector(None)
    found = _examine(likelihood, names, theta, as_generator(key), shortcut, will_be_corrected)
    if found and found.unidentified:
        warn(
            f"NOT IDENTIFIED at the starting values: {in_words(found.unidentified)}. Only the "
            "priors, if any, will settle their estimates. jd.identify says more."
        )
    return found.unidentified if found else []


def _examine(
    likelihood: Likelihood,
    names: tuple[str, ...],
    theta: Any,
    generator: np.random.Generator,
    shortcut: Shortcut | None = None,
    is_proxy: bool = False,
) -> _AtPoint | None:
    """Check identification at `theta`. The result is None if there is no likelihood there.

    With a `shortcut`, only the information matrix is examined. `is_proxy` says that the Gaussian
    filter takes the place of an exact one: a set that it cannot identify then counts only if
    simulated data do not reveal it either.
    """
    model, gaussian, is_full_check = likelihood.model, likelihood, shortcut is None
    positions = np.array(list(map(model.structure.parameters.index, names)))
    values = np.asarray(theta)[positions]
    prior_sd = np.array([getattr(model.priors.get(name), "sd", np.nan) for name in names])
    sizes = np.where(np.isfinite(prior_sd), prior_sd, np.where(values == 0, 1.0, np.abs(values)))

    def flat_sets(jacobian: np.ndarray) -> Sets:
        groups = sensitivity(jacobian, None, sizes).flat
        return [set(np.array(names)[group].tolist()) for group in groups]

    def shows_in_data(group: set[str], root: np.ndarray) -> bool:
        inside = np.isin(names, list(group))
        flat = flat_directions(root[:, inside], sizes[inside])
        directions = np.zeros((len(flat), len(theta)))
        directions[:, positions[inside]] = flat
        return shows_in_simulated_data(gaussian, np.asarray(theta), directions, generator)

    with muted():  # The likelihood has given its warnings already.
        if likelihood.filter.is_random:
            gaussian, is_proxy = likelihood.with_methods(filter=CentralDifferenceKalman()), True
        root = information_root(gaussian, names, theta, generator, shortcut)
        if root is None:
            return None
        flat = flat_sets(root)
        unidentified = [group for group in flat if not (is_proxy and shows_in_data(group, root))]
        moments = moment_jacobian(gaussian, names, theta) if is_full_check else None
        linear = None
        if is_full_check and likelihood.solver and not likelihood.solver.is_linear:
            first_order = gaussian.with_methods(solver=Perturbation(), filter=Kalman())
            linear = information_root(first_order, names, theta, generator)
    table = pd.DataFrame({"value": values, "prior sd": prior_sd}, list(names))
    strength = pd.DataFrame(_strength(root, sizes), list(names))
    # The Gaussian filter gives no standard error for what only an exact filter can see.
    strength.loc[sorted(set().union(*flat).difference(*unidentified))] = np.nan
    return _AtPoint(
        unidentified,
        None if moments is None else flat_sets(moments),
        unidentified if linear is None else flat_sets(linear),
        table.join(strength),
    )


def _strength(root: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
    """The table's columns on the strength of identification, from a root of the information.

    A standard error is large if the data say little about a parameter, or if its score is nearly
    collinear with those of others.
    """
    found = sensitivity(root, None, sizes)
    errors = np.linalg.norm(found.loadings, axis=1)
    errors[np.any(found.flat, axis=0) if found.flat else []] = np.inf
    with np.errstate(all="ignore"):
        alone = 1 / np.linalg.norm(root, axis=0)
        collinearity = np.sqrt(np.maximum(1 - (alone / errors) ** 2, 0.0))
    return {
        "standard error": errors,
        "relative error": errors / sizes,
        "collinearity": collinearity,
    }


def _summarised(points: list[_AtPoint], over_prior: bool) -> Identification:
    """Combine the points: keep the sets that fail at half of them, and take median errors."""

    def shares(found: list[Sets]) -> dict[frozenset[str], float]:
        counts = collections.Counter(frozenset(group) for sets in found for group in sets)
        return {group: count / len(found) for group, count in counts.most_common()}

    def usual(found: list[Sets]) -> Sets:
        return [set(group) for group, share in shares(found).items() if share >= 0.5]

    by_moments = [point.by_moments for point in points if point.by_moments is not None]
    unidentified = usual([point.unidentified for point in points])
    linear = usual([point.at_first_order for point in points])
    table = pd.concat([point.table for point in points]).groupby(level=0, sort=False).median()
    return Identification(
        unidentified,
        usual(by_moments) if by_moments else None,
        set().union(*linear).difference(*unidentified),
        shares([point.unidentified for point in points]),
        table.sort_values("relative error", ascending=False, kind="stable"),
        len(points) if over_prior else None,
    )
