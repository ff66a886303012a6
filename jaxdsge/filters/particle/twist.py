"""Gaussian approximations to the density of all later data, for the twisted filter.

The model is linearised along its most likely path, which Gauss-Newton steps find. A square-root
information filter then runs backward through the data (Bierman, 1977).
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.backend.machine import machine
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.defensive_mixture import SharedGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, seen_factor
from jaxdsge.filters.standardised_noise import local_variances, log_normal
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.triangular import standardised, triangular

_LINEARISATIONS, _WITH_REWEIGHTING = 4, 8
_DAMPING = 0.7  # Whole steps can hop to and fro across a kink.
# Probes lie this many of the proposal's standard deviations out. One counts if the data's squared
# misfit there is below this share of the linearised one. This share of the square of what the
# linearisation missed is then added to the errors' covariance.
_REACH, _FLATTER, _WIDENING = 6.0, 0.85, 0.3
_SMALL_ORDER = 16
_DEPENDENT = 1e-15  # With this factor on a column's square, only rounding counts as dependent.


class _Path(NamedTuple):
    """Where the model is linearised. The states need not quite follow from one another."""

    start: Array  # the initial state's standard normal draw
    predicted_states: Array
    draws: Array


class _Fit(NamedTuple):
    """The log density of later data is about -|misfit + slopes (x - centre)|^2 / 2."""

    centre: Array
    misfit: Array
    slopes: Array

    def at(self, predicted_state: Array) -> Array:
        return self.misfit + self.slopes @ (predicted_state - self.centre)


class _Data(NamedTuple):
    """One period's data, with zeros for the values that are missing."""

    values: Array
    whiten: Array  # the matrix that standardises their errors

    @classmethod
    def of(cls, observed: Array, covariance: Array) -> "_Data":
        lower, seen = seen_factor(covariance, observed), ~jnp.isnan(observed)
        return cls(jnp.nan_to_num(observed), standardised(lower, jnp.eye(len(seen))) * seen)

    def misfits(self, measured: Array) -> Array:
        return self.whiten @ (measured - self.values)


class Twist(NamedTuple):
    """A period's draws are about N(shift + gain (predicted state - fit.centre), factor factor')."""

    fit: _Fit  # as a function of the predicted state
    shift: Array
    gain: Array
    factor: Array
    inverse: Array  # of the factor
    # From the draws and misfits, stacked, to the part of them that other draws could remove.
    removable: Array

    def around(self, mean: list[Array]) -> SharedGaussian:
        return SharedGaussian(mean, self.factor, self.inverse)


class Period(NamedTuple):
    """One period's twist, its data, and the fit of the data after it."""

    twist: Twist
    data: _Data
    later: _Fit
    scales: Array  # of the draws: one over their local standard deviations

    def look_ahead(self, form: DisturbanceForm, predicted_state: Array) -> tuple[Array, list]:
        """The guess, and the mean of the draws, after one Gauss-Newton step for this particle.

        Small measurement errors magnify whatever the linear twist misses. So the misfits are the
        model's own, and only their slopes are shared by all particles.
        """
        twist, later = self.twist, self.later
        linear = list(
            map(once, _affine(twist.shift, twist.gain, predicted_state, twist.fit.centre))
        )
        state = form.advance(predicted_state, stack(linear))
        measured, following = form.outcomes(state)
        misfits = [
            *map(operator.mul, linear, unstack(self.scales)),
            *_affine(jnp.zeros(len(measured)), self.data.whiten, measured, self.data.values),
            *_affine(later.misfit, later.slopes, following, later.centre),
        ]
        misfits = list(map(once, misfits))
        removed = list(map(once, times(twist.removable, misfits)))
        guess = once(log_normal(misfits) - log_normal(removed))
        steps = zip(linear, times(twist.factor, removed), strict=True)
        means = (jnp.where(jnp.isfinite(guess), mean - step, mean) for mean, step in steps)
        return guess, list(map(once, means))


def twists(form: DisturbanceForm, observations: Array) -> tuple[Twist, Period]:
    """The twist of the initial state's standard normal draw, and those of all the periods."""
    form = DisturbanceForm(form.space, along_batch=False)
    last = (_LINEARISATIONS if form.is_normal else _WITH_REWEIGHTING) - 1
    linearised = jax.jit(functools.partial(_linearised, form, observations))  # traced once

    def refine(number: Array, state: tuple[_Path, _Path, Any]) -> tuple[_Path, _Path, Any]:
        """Linearise again, or go back half way if the model is not defined on the path."""
        path, before, kept = state
        plan, best = linearised(path, kept[1].twist.factor, number == last)
        onward = _between(path, best, _DAMPING), path, plan
        finite = _is_finite(best) | (number == 0)
        back = _between(path, before, 0.5), before, kept
        return jax.tree.map(functools.partial(jnp.where, finite), onward, back)

    path = _smoothed_path(form, observations)
    factors = jnp.zeros((*path.draws.shape, form.shocks))
    blank = _zeros(jax.eval_shape(linearised, path, factors, np.False_)[0])
    start, periods = lax.fori_loop(0, last + 1, refine, (path, path, blank))[2]
    return _or_none(start, _no_twist(start)), jax.vmap(
        lambda period: _or_none(period, _zeros(period)._replace(twist=_no_twist(period.twist)))
    )(periods)


def _affine(constant: Array, slopes: Array, point: Array, centre: Array) -> list[Array]:
    gaps = map(operator.sub, unstack(point), unstack(centre))
    return times(jnp.column_stack([constant, slopes]), [1.0, *gaps])


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _is_finite(tree: Any) -> Array:
    return jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(tree)))


def _between(one: _Path, other: _Path, share: float) -> _Path:
    return jax.tree.map(lambda a, b: a + share * (b - a), one, other)


def _no_twist(like: Twist) -> Twist:
    return _zeros(like)._replace(factor=jnp.eye(len(like.shift)), inverse=jnp.eye(len(like.shift)))


def _or_none(twist: Any, none: Any) -> Any:
    """Any twist gives valid weights, so one that has no value becomes no twist."""
    return jax.tree.map(functools.partial(jnp.where, _is_finite(twist)), twist, none)


def _smoothed_path(form: DisturbanceForm, observations: Array) -> _Path:
    """The first path to linearise along: that of the central difference smoother."""
    linearise, initial = (
        CentralDifferenceKalman().linearise,
        SquareRootGaussian.of(form.space.initial),
    )
    smoothed = smooth(linearise, form.space, observations, None, form.in_draws)
    assert isinstance(smoothed.states, Mixtures) and isinstance(smoothed.shocks, Mixtures)
    last_states = jnp.concatenate([smoothed.initial[None], smoothed.states.means[:-1, 0]])
    path = _Path(
        standardised(initial.factor, smoothed.initial - initial.mean),
        jax.vmap(form.predicted_state_in)(jnp.arange(len(observations)), last_states),
        smoothed.shocks.means[:, 0],
    )
    # If the smoother's points left the model's domain, the search starts from no shocks at all.
    no_shocks = _Path(0.0, initial.mean, 0.0)  # type: ignore[arg-type]
    return jax.tree.map(functools.partial(jnp.where, _is_finite(path)), path, no_shocks)


def _linearised(
    form: DisturbanceForm, observations: Array, path: _Path, factors: Array, widen: Array | bool
) -> tuple[tuple[Twist, Period], _Path]:
    """The twists, and the most likely path of the linearised model.

    With `widen`, the errors' covariance grows where the model flattens. That is probed along the
    columns of `factors`, which are those of the last twists.
    """
    count, observables = form.shocks, observations.shape[1]

    def advanced(period: Array, point: Array) -> tuple[Array, Array]:
        today = form.in_period(period)
        return with_jacobian(lambda point: today.advance(point[count:], point[:count]))(point)

    def weighed(period: Array, row: tuple, state: Array, factor: Array, observed: Array) -> tuple:
        """The period's data with their weights, and the scales of its draws."""
        today, (point, values, slopes) = form.in_period(period), row
        measured, (draw, predicted_state) = values[:observables], jnp.split(point, [count])
        covariance = today.noise_covariance(state)
        data = _Data.of(observed, covariance)
        variances = stack(local_variances(form.laws, [*draw, *-data.misfits(measured)]))
        covariance *= 1 + jnp.diag(variances[count:] - 1)

        def widening() -> Array:
            """What to add to the errors' covariance where the model flattens, as at a bound.

            There the data rule out less than the slopes say, and a twist that is too narrow would
            give rare particles enormous weights.
            """
            steps = _REACH * jnp.vstack([factor.T, -factor.T])
            linear = measured + steps @ slopes[:observables, :count].T
            actual = jax.vmap(functools.partial(today.expected, predicted_state))(draw + steps)
            misfits = [jnp.sum(jax.vmap(data.misfits)(y) ** 2, axis=1) for y in (actual, linear)]
            gaps = jnp.where((misfits[0] < _FLATTER * misfits[1])[:, None], actual - linear, 0.0)
            return _WIDENING * gaps.T @ gaps

        covariance += lax.cond(widen, widening, lambda: jnp.zeros_like(covariance))
        return _Data.of(observed, covariance), lax.rsqrt(variances[:count])

    def back(later: _Fit, row: tuple) -> tuple[_Fit, Period]:
        (point, values, slopes), (data, scales) = row
        own = scales[:, None] * jnp.eye(count, len(point))
        on_data, on_later = jnp.split(slopes, [observables])
        twist = _twist(
            jnp.concatenate(
                [own @ point, data.misfits(values[:observables]), later.at(values[observables:])]
            ),
            jnp.vstack([own, _product(data.whiten, on_data), _product(later.slopes, on_later)]),
            *jnp.split(point, [count]),
        )
        return twist.fit, Period(twist, data, later, scales)

    def forward(predicted_state: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        twist, (point, values, slopes) = row
        draw = twist.shift + twist.gain @ (predicted_state - twist.fit.centre)
        following = values + slopes @ (jnp.append(draw, predicted_state) - point)
        return following[observables:], (predicted_state, draw)

    order, points = len(path.start), jnp.hstack([path.draws, path.predicted_states])
    numbers, initial = jnp.arange(len(observations)), SquareRootGaussian.of(form.space.initial)
    states, moves = jax.vmap(advanced)(numbers, points)
    # The initial state joins the others, so that the model's slopes compile once.
    first, slopes = initial.mean + initial.factor @ path.start, initial.factor
    outcomes = with_jacobian(lambda state: jnp.append(*form.outcomes(state)))
    values, on_state = jax.vmap(outcomes)(jnp.vstack([states, first]))
    if not form.space.starts_in_first_period:
        first, slopes = values[-1, observables:], on_state[-1, observables:] @ slopes
    local = points, values[:-1], on_state[:-1] @ moves
    weights = jax.vmap(weighed)(numbers, local, states, factors, observations)
    nothing = _Fit(path.predicted_states[-1], jnp.zeros(order), jnp.zeros((order, order)))
    fit, periods = lax.scan(back, nothing, (local, weights), reverse=True)
    start = _twist(
        jnp.append(path.start, fit.at(first)),
        jnp.vstack([jnp.eye(order), fit.slopes @ slopes]),
        path.start,
        jnp.zeros(0),
    )
    first += slopes @ (start.shift - path.start)
    best = lax.scan(forward, first, (periods.twist, local))[1]
    return (start, periods), _Path(start.shift, *best)


def _twist(misfits: Array, slopes: Array, draw: Array, predicted_state: Array) -> Twist:
    """Integrate the draw out of -|misfits|^2 / 2, which has these slopes on it and on the state."""
    count, order = len(draw), len(predicted_state)
    table = jnp.column_stack([slopes, misfits])
    if _is_small(table):
        # The signs are those of Householder's method, so that a key gives the same draws.
        upper = -triangular(table.T, _DEPENDENT * jnp.sum(table**2, axis=0)).T
    else:
        upper = jnp.linalg.qr(table, mode="r")
    inverse, rest = upper[:count, :count], upper[count : count + order, count:]
    factor = jax.vmap(standardised, (None, 0))(inverse.T, jnp.eye(count))
    return Twist(
        _Fit(predicted_state, rest[:, -1], rest[:, :-1]),
        draw - factor @ upper[:count, -1],
        -_product(factor, upper[:count, count:-1]),
        factor,
        inverse,
        _product(slopes[:, :count], factor).T,
    )


def _is_small(matrix: Array) -> bool:
    """Whether a library's call would cost more than its work. A loop without any is one kernel."""
    return max(matrix.shape) <= _SMALL_ORDER and not machine().is_accelerator


def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right, axis=1) if _is_small(left) else left @ right
