"""The scores of the Kalman likelihood on many data sets at once, from the smoother.

Let x_t = (y_t, z_t) = c + S z_(t-1) + N(0, Q_t), with x_1 ~ N(a, P), as in `LinearSpace`. Let r_t
be the derivative of the log-likelihood by the prediction of x_t, which the smoother's backward pass
gives, and let z be smoothed. The log-likelihood's derivatives are then

    by a: r_1,    by P: r_1 r_1' / 2,
    by c: sum r_t,    by Q_t: r_t r_t' / 2,    by S: sum r_t z_(t-1)',    for t > 1,

but for terms that do not depend on the data (compare Durbin and Koopman 2012, chapter 7). Neither
do the gains, nor the matrices' derivatives by the parameters. So the model is solved and
differentiated once, and each data set costs only products of matrices and vectors.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg

from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.filters.gaussian.linear.ill_conditioned import FEW_DIGITS
from jaxdsge.filters.gaussian.linear.system import with_fewest_states
from jaxdsge.identification.derivatives import value_and_jacobian
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.scales import Scales

_ENTRIES_AT_ONCE = 2**22  # Data sets are smoothed in groups, whose arrays have about this many.
_MOST_ENTRIES = 2**26  # of the derivatives of all the Q_t, where these vary


class _System(NamedTuple):
    """All that the likelihood depends on; or the derivatives by, or of, each part."""

    a: Any
    P: Any
    c: Any
    S: Any
    Q: Any  # one for each distinct row of the scales of the shocks and measurement errors
    trend_slopes: Any  # None if the data have no trends


class _Period(NamedTuple):
    """The part of a period's update that does not depend on the data."""

    scale_row: int  # which Q applies
    seen: np.ndarray  # the positions of the observables that are not missing
    precision: np.ndarray  # the inverse covariance of their prediction errors
    gain: np.ndarray  # seen x z
    covariance: np.ndarray  # of z, after the update


def kalman_scores(
    likelihood: Likelihood, names: tuple[str, ...], theta: np.ndarray, data_sets: np.ndarray
) -> np.ndarray | None:
    """The scores, data sets x parameters, but for one vector that is added to them all.

    The result is None where this method does not serve: for another filter, a diffuse start,
    observables whose covariance is nearly singular, or a large model with many different Q_t.
    """
    specification, criterion = likelihood.specification, likelihood.criterion
    is_diffuse = isinstance(specification.init, str) and specification.init == "diffuse"
    if not isinstance(likelihood.filter, Kalman) or is_diffuse:
        return None
    is_seen = likelihood.data.notna().to_numpy()
    scales, scale_rows = _distinct(criterion.scales, len(is_seen))
    entries = (scale_rows.max() + 1) * (is_seen.shape[1] + specification.state_size) ** 2
    if scale_rows.any() and entries * len(names) > _MOST_ENTRIES:
        return None
    positions = list(map(likelihood.model.structure.parameters.index, names))
    system, jacobian = value_and_jacobian(
        _system, (), replace(criterion, scales=scales), theta, positions, entries
    )
    periods = _covariance_recursion(system, is_seen, scale_rows)
    if periods is None:
        return None
    times = criterion.trend_origin + np.arange(len(periods))

    def scores(data: np.ndarray, length: int) -> np.ndarray:
        """Those of the likelihood of the first `length` periods."""
        by_parts = _by_parts(system, periods[:length], times[:length], data[:, :length])
        pairs = zip(jax.tree.leaves(by_parts), jax.tree.leaves(jacobian), strict=True)
        terms = [by.reshape(len(by), -1) @ of.reshape(len(of), -1).T for by, of in pairs]
        return np.sum(terms, axis=0)

    size = max(1, _ENTRIES_AT_ONCE // max(len(periods) * len(system.S), entries))
    groups = np.split(data_sets, range(size, len(data_sets), size))
    total = np.vstack([scores(group, len(periods)) for group in groups])
    if criterion.presample:
        total -= np.vstack([scores(group, criterion.presample) for group in groups])
    return total


def _distinct(scales: Scales, periods: int) -> tuple[Scales, np.ndarray]:
    """The distinct rows of the scales, in order of appearance, and the one that each period has."""
    table = np.hstack([np.zeros((periods, 1)), *jax.tree.leaves(scales)])
    rows = pd.factorize(pd.Series([row.tobytes() for row in table]))[0]
    return scales.in_rows(np.unique(rows, return_index=True)[1]), rows


def _system(criterion: FilterCriterion, solved: Any) -> _System:
    """The matrices. P is NaN if the model has no state space at these values."""
    space, status, _ = criterion.source.build(solved, criterion.shared)
    space = criterion.scales.applied_to(space)
    matrices = with_fewest_states(space)
    slopes, noise, first = matrices.slopes, matrices.noise, matrices.first
    return _System(
        first.mean,
        jnp.where(status == 0, first.covariance, jnp.nan),
        noise.mean,
        slopes,
        jnp.stack([matrices.noise_in(t).covariance for t in range(space.varying_periods or 1)]),
        criterion.source.trend_slopes(solved),
    )


def _covariance_recursion(
    system: _System, is_seen: np.ndarray, scale_rows: np.ndarray
) -> list[_Period] | None:
    """The Kalman filter's gains. None if some update would lose most of its digits."""
    count, joint = is_seen.shape[1], system.P
    periods, largest = list[_Period](), np.zeros(count)
    for seen, row in zip(map(np.flatnonzero, is_seen), scale_rows, strict=True):
        if periods:
            joint = system.S @ periods[-1].covariance @ system.S.T + system.Q[row]
            joint = (joint + joint.T) / 2
        # What an update leaves of a variance may be rounding, so its earlier sizes count too.
        largest = np.maximum(largest, np.diag(joint)[:count])
        try:
            factor = linalg.cholesky(joint[np.ix_(seen, seen)], lower=True)
        except (linalg.LinAlgError, ValueError):  # The second is for NaN.
            return None
        if (np.diag(factor) ** 2 <= FEW_DIGITS * largest[seen]).any():
            return None
        whitening = np.linalg.inv(factor)
        cross = whitening @ joint[seen, count:]
        covariance = joint[count:, count:] - cross.T @ cross
        periods.append(_Period(row, seen, whitening.T @ whitening, whitening.T @ cross, covariance))
    return periods


def _by_parts(
    system: _System, periods: list[_Period], times: np.ndarray, data: np.ndarray
) -> _System:
    """The derivatives in the module's docstring, each with a first axis for the data sets."""
    sets, length, count = data.shape
    if system.trend_slopes is not None:
        data = data - np.outer(times, system.trend_slopes)
    r, z = (np.zeros((sets, length, size)) for size in system.S.shape)

    predicted = np.tile(system.a, (sets, 1))
    for t, period in enumerate(periods):
        errors = data[:, t, period.seen] - predicted[:, period.seen]
        r[:, t, period.seen] = errors @ period.precision
        z[:, t] = predicted[:, count:] + errors @ period.gain
        predicted = system.c + z[:, t] @ system.S.T

    for t in reversed(range(length - 1)):
        r[:, t, count:] = by_z = r[:, t + 1] @ system.S
        r[:, t, periods[t].seen] -= by_z @ periods[t].gain.T
        z[:, t] += by_z @ periods[t].covariance

    def half_squares(r: np.ndarray) -> np.ndarray:
        return r.swapaxes(1, 2) @ r / 2

    later, rows = r[:, 1:], np.array([period.scale_row for period in periods[1:]])
    return _System(
        r[:, 0],
        half_squares(r[:, :1]),
        later.sum(axis=1),
        later.swapaxes(1, 2) @ z[:, :-1],
        np.stack([half_squares(later[:, rows == row]) for row in range(len(system.Q))], axis=1),
        None if system.trend_slopes is None else times @ r[:, :, :count],
    )
