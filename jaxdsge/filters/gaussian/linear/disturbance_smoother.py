"""The disturbance smoother of Durbin and Koopman (2012, chapter 4), for many spaces at once.

Let x_t = (y_t, z_t) = c + S z_(t-1) + noise_t as in `LinearSpace`, and let q_t be anything else
that is linear in z_(t-1) and in that noise. With C_t = Cov(q_t, x_t) given the earlier data,

    E(q_t | all data) = E(q_t | earlier data) + C_t r_t,
    Var(q_t | all data) = Var(q_t | earlier data) - C_t N_t C_t',

where r_t and its variance N_t come from one backward pass. That takes only products of small
matrices, so it runs in NumPy, and nothing is compiled. It keeps about half the digits of a standard
deviation that is nearly zero, where `gaussian.smoother` keeps them all.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.numerics.probability.gaussian import Gaussian

# A space is not trusted if an observable's variance falls below this share of its largest so far.
_WELL_CONDITIONED = 1e-6
_ROUNDING = 1e-12  # the share of a variance that is left where the data reveal a value exactly


class Step(NamedTuple):
    """A period's (y, z, q, s) = constant + slopes @ the last z + on_noise @ the noise."""

    constant: Any
    slopes: Any
    on_noise: Any


class Spaces(NamedTuple):
    """Linear spaces and their data. Each array has a first axis for the spaces.

    Attributes:
        initial: What the first period has in place of the last z. It may be longer than z.
        factors: The noise is this times standard normals. There is one for each period, or one.
        data: Periods x observables, with NaN where missing. All spaces have the same gaps.
    """

    initial: Gaussian
    first: Step
    later: Step
    factors: Any
    data: Any


class Smoothed(NamedTuple):
    """What all the data say. Each array has a first axis for the spaces."""

    means: np.ndarray  # of q, by period
    variances: np.ndarray
    initial: Any  # the mean of `Spaces.initial`
    last: Gaussian  # s in the last period
    last_scale: np.ndarray  # its variances before that period's data, which size its rounding
    trusted: np.ndarray


class _Update(NamedTuple):
    """What the backward pass needs of a period."""

    before: Gaussian  # the last z, given the earlier data
    seen: np.ndarray  # the positions of the observables that are not missing
    precision: np.ndarray  # the inverse covariance of their prediction errors
    weighted_errors: np.ndarray  # those errors, times the precision
    gain: np.ndarray  # seen x z


@np.errstate(all="ignore")
def smooth(spaces: Spaces, reported: int) -> Smoothed:
    """Smooth q, which has `reported` entries. A singular covariance may raise a `LinAlgError`."""
    (count, periods, series), order = spaces.data.shape, spaces.later.slopes.shape[2]
    size = series + order
    x, q, s = slice(size), slice(size, size + reported), slice(size + reported, None)

    @functools.lru_cache(maxsize=1)
    def matrices(is_first: bool, row: int) -> tuple[np.ndarray, ...]:
        """The constant and the slopes, the slopes of x transposed, and the noise's covariance."""
        constant, slopes, on_noise = spaces.first if is_first else spaces.later
        loading = on_noise @ spaces.factors[:, row]
        return constant, slopes, _transposed(slopes[:, x]), loading @ _transposed(loading)

    def in_period(period: int) -> tuple[np.ndarray, ...]:
        return matrices(period == 0, period % spaces.factors.shape[1])

    state, updates = spaces.initial, list[_Update]()
    largest, trusted = np.zeros((count, series)), np.ones(count, bool)
    for period, observed in enumerate(spaces.data.swapaxes(0, 1)):
        constant, slopes, to_x, noise = in_period(period)
        mean = constant[:, x] + _times(slopes[:, x], state.mean)
        joint = slopes[:, x] @ state.covariance @ to_x + noise[:, x, x]
        joint, seen = (joint + joint.mT) / 2, np.flatnonzero(~np.isnan(observed[0]))
        factor = np.linalg.cholesky(joint[:, seen[:, None], seen])
        largest = np.maximum(largest, _diagonal(joint)[:, :series])
        trusted &= (_diagonal(factor) ** 2 > _WELL_CONDITIONED * largest[:, seen]).all(axis=1)
        whitening, errors = np.linalg.inv(factor), observed[:, seen] - mean[:, seen]
        cross, precision = whitening @ joint[:, seen, series:], _transposed(whitening) @ whitening
        gain = whitening.mT @ cross
        updates.append(_Update(state, seen, precision, _times(precision, errors), gain))
        covariance = joint[:, series:, series:] - _transposed(cross) @ cross
        state = Gaussian(mean[:, series:] + _times(gain.mT, errors), covariance)

    means, variances = np.empty((2, count, periods, reported))
    r_of_z, n_of_z = np.zeros((count, order)), np.zeros((count, order, order))
    for period, (before, seen, precision, weighted, gain) in reversed(list(enumerate(updates))):
        constant, slopes, to_x, noise = in_period(period)
        through = np.tile(np.eye(size, order, -series), (count, 1, 1))
        through[:, seen] = -gain
        r, n = _times(through, r_of_z), through @ n_of_z @ _transposed(through)
        r[:, seen] += weighted
        n[:, seen[:, None], seen] += precision
        spread = slopes[:, q] @ before.covariance
        cross = spread @ to_x + noise[:, q, x]
        means[:, period] = constant[:, q] + _times(slopes[:, q], before.mean) + _times(cross, r)
        prior = np.vecdot(spread, slopes[:, q]) + _diagonal(noise)[:, q]
        left = prior - np.vecdot(cross @ n, cross)
        variances[:, period] = np.where(left <= _ROUNDING * prior, 0.0, left)
        if period == periods - 1:
            spread = slopes[:, s] @ before.covariance
            cross, prior = spread @ to_x + noise[:, s, x], spread @ slopes[:, s].mT + noise[:, s, s]
            mean = constant[:, s] + _times(slopes[:, s], before.mean) + _times(cross, r)
            last, scale = Gaussian(mean, prior - cross @ n @ cross.mT), _diagonal(prior)
        r_of_z, n_of_z = _times(to_x, r), to_x @ n @ slopes[:, x]
    initial = spaces.initial.mean + _times(spaces.initial.covariance, r_of_z)
    trusted &= np.isfinite(means + variances).all(axis=(1, 2))
    return Smoothed(means, variances, initial, last, scale, trusted)


def _times(matrices: Any, vectors: Any) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _transposed(matrices: np.ndarray) -> np.ndarray:
    """The transposes as a copy, with which BLAS multiplies small matrices faster."""
    return np.ascontiguousarray(matrices.mT)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)
