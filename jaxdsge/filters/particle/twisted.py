"""A particle filter steered by all later data, through a linear approximation of the model.

This is the twisted, or psi-auxiliary, filter of Guarniero, Johansen and Lee (2017), with the
Gaussian twisting functions of Vihola, Helske and Franks (2020).
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.filter import Filter, Filtered, Mixtures
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, log_normal, seen_factor
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.triangular import standardised
from jaxdsge.status import first_problem

_LINEARISATIONS = 4
_SHARES = np.array([1.0, 0.3])


class _Path(NamedTuple):
    """Where the model is linearised."""

    start: Array  # the initial state's standard normal draw
    predicted_states: Array
    draws: Array
    cost: Array  # the sum of squared draws and standardised errors


class _Fit(NamedTuple):
    """The log density of later data is about -|misfit + slopes (x - centre)|^2 / 2."""

    centre: Array
    misfit: Array
    slopes: Array

    def at(self, predicted_state: Array) -> Array:
        return self.misfit + self.slopes @ (predicted_state - self.centre)


class _Data(NamedTuple):
    """One period's, with zeros for those that are missing."""

    values: Array
    whiten: Array  # makes their errors standard

    @classmethod
    def of(cls, form: DisturbanceForm, observed: Array, around: Array) -> "_Data":
        """The errors' size is taken at the state `around`."""
        lower, seen = seen_factor(form.noise_covariance(around), observed), ~jnp.isnan(observed)
        return cls(jnp.nan_to_num(observed), standardised(lower, jnp.eye(len(seen))) * seen)

    def misfits(self, form: DisturbanceForm, state: Array) -> Array:
        return self.whiten @ (form.measurement.without_noise(state) - self.values)


class _Twist(NamedTuple):
    """A period's draws are about N(shift + gain (predicted state - fit.centre), factor factor')."""

    fit: _Fit  # as a function of the predicted state
    shift: Array
    gain: Array
    factor: Array
    # From the draws and misfits, stacked, to the part of them that other draws could remove.
    removable: Array

    def around(self, mean: Array, normal: Array) -> tuple[Array, Array]:
        result = stack(list(map(operator.add, mean, times(self.factor, list(normal)))))
        volume = jnp.log(jnp.abs(jnp.diag(self.factor))).sum()
        return result, log_normal(result) - log_normal(normal) + volume


class _Period(NamedTuple):
    twist: _Twist
    data: _Data
    later: _Fit

    def look_ahead(self, form: DisturbanceForm, predicted_state: Array) -> tuple[Array, list]:
        """The guess, and the mean of the draws, after one Gauss-Newton step for this particle.

        Small measurement errors magnify whatever the linear twist misses. So the misfits are the
        model's own, and only their slopes are shared by all particles.
        """
        twist, later = self.twist, self.later
        linear = _affine(twist.shift, twist.gain, predicted_state, twist.fit.centre)
        state = form.advance(predicted_state, stack(linear))
        measured, following = form.measurement.without_noise(state), form.predicted_state(state)
        misfits = [
            *linear,
            *_affine(jnp.zeros(len(measured)), self.data.whiten, measured, self.data.values),
            *_affine(later.misfit, later.slopes, following, later.centre),
        ]
        removed = times(twist.removable, misfits)
        guess = log_normal(stack(misfits)) - log_normal(stack(removed))
        steps = zip(linear, times(twist.factor, removed), strict=True)
        return guess, [jnp.where(jnp.isfinite(guess), mean - step, mean) for mean, step in steps]


def _affine(constant: Array, slopes: Array, point: Array, centre: Array) -> list[Array]:
    gaps = map(operator.sub, unstack(point), unstack(centre))
    return times(jnp.column_stack([constant, slopes]), [1.0, *gaps])


def _or_none(period: _Period) -> _Period:
    """Any twist gives valid weights, so one that has no value becomes no twist."""
    finite = jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(period)))
    none = jax.tree.map(jnp.zeros_like, period)
    none = none._replace(twist=none.twist._replace(factor=jnp.eye(len(none.twist.shift))))
    return jax.tree.map(functools.partial(jnp.where, finite), period, none)


@dataclass(frozen=True)
class TwistedParticle(ParticleFilter):
    """Steers the particles by all later data, so that outliers do not catch them out.

    Each period's draws are tilted by a Gaussian approximation to p(y_t, ..., y_T | s_t), which the
    weights divide out again (Guarniero, Johansen and Lee, 2017).

    Its likelihood is unbiased, and has no noise at all on a linear model with normal errors. It
    suits models that are near linear. The options are those of `BootstrapParticle`.
    """

    particles: int = 2_000

    aims_at_smoothing = True

    @property
    def sequential(self) -> Filter:
        # Particles that know the future make poor estimates that must not.
        return SmolyakParticle(**vars(self))

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        whole = super().run(space, observations, 0, key)
        if not presample:
            return whole
        # For the same reason, the presample's share needs a run that ends with it.
        first = super().run(space, observations[:presample], 0, key)
        terms = whole.contributions
        terms = terms.at[presample].add(terms[:presample].sum() - first.log_likelihood)
        return whole._replace(
            log_likelihood=whole.log_likelihood - first.log_likelihood,
            status=first_problem(whole.status, first.status),
            contributions=terms,
        )

    def plan(self, form: DisturbanceForm, observations: Array) -> Plan:
        form = DisturbanceForm(form.space, along_batch=False)

        def refine(_: Array, last: tuple[_Path, Any]) -> tuple[_Path, Any]:
            """A Gauss-Newton step on the whole path, if a whole or a short one fits better."""
            path, plan = last[0], _linearised(form, observations, last[0])
            tried = jax.vmap(lambda share: _twisted_path(form, observations, path, plan, share))(
                _SHARES
            )
            best = jnp.argmin(jnp.nan_to_num(tried.cost, nan=jnp.inf))
            better = tried.cost[best] < path.cost
            return jax.tree.map(
                lambda new, old: jnp.where(better, new[best], old), tried, path
            ), plan

        path = _smoothed_path(form, observations)
        shapes = jax.eval_shape(lambda: _linearised(form, observations, path))
        blank = jax.tree.map(lambda part: jnp.zeros(part.shape), shapes)
        first, by_period = lax.fori_loop(0, _LINEARISATIONS, refine, (path, blank))[1]
        start = _or_none(first).twist
        return Plan(
            None,
            jax.vmap(_or_none)(by_period),
            lambda _, __, normal: start.around(start.shift, normal),
        )

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        today = plan.by_period
        return Proposal(
            lambda _, mean, normal: today.twist.around(mean, normal),
            functools.partial(today.look_ahead, form),
        ), None


def _smoothed_path(form: DisturbanceForm, observations: Array) -> _Path:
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
        jnp.asarray(jnp.inf, dtype=float),  # Its means need not follow from one another.
    )
    # If the smoother's points left the model's domain, the search starts from no shocks at all.
    calm = _Path(0.0, form.first_predicted_state(initial.mean), 0.0, path.cost)  # type: ignore[arg-type]
    finite = jnp.isfinite(path.predicted_states.sum() + path.draws.sum())
    return jax.tree.map(functools.partial(jnp.where, finite), path, calm)


def _first_predicted_state(form: DisturbanceForm, draw: Array) -> Array:
    initial = SquareRootGaussian.of(form.space.initial)
    return form.first_predicted_state(initial.mean + initial.factor @ draw)


def _linearised(form: DisturbanceForm, observations: Array, path: _Path) -> tuple[_Period, _Period]:
    """The twist of the initial state, and of each period."""

    def back(later: _Fit, row: tuple) -> tuple[_Fit, _Period]:
        period, predicted_state, draw, observed = row
        data = _Data.of(form.in_period(period), observed, form.advance(predicted_state, draw))

        def misfits(predicted_state: Array, draw: Array) -> Array:
            state = form.advance(predicted_state, draw)
            return jnp.concatenate(
                [data.misfits(form, state), later.at(form.predicted_state(state))]
            )

        twist = _twist(misfits, predicted_state, draw)
        return twist.fit, _Period(twist, data, later)

    order = len(path.start)
    rows = jnp.arange(len(observations)), path.predicted_states, path.draws, observations
    nothing = _Fit(path.predicted_states[-1], jnp.zeros(order), jnp.zeros((order, order)))
    first, by_period = lax.scan(back, nothing, rows, reverse=True)
    start = _twist(
        lambda _, draw: first.at(_first_predicted_state(form, draw)), jnp.zeros(0), path.start
    )
    return _Period(start, _Data(jnp.zeros(0), jnp.zeros((0, 0))), first), by_period


def _twisted_path(
    form: DisturbanceForm,
    observations: Array,
    last: _Path,
    plan: tuple[_Period, _Period],
    share: Array,
) -> _Path:
    """The path that the twist takes with no noise, going this share of the way from the last."""

    def step(predicted_state: Array, row: tuple) -> tuple[Array, tuple]:
        period, twist, draw, observed = row
        draw += share * (twist.shift - draw) + twist.gain @ (predicted_state - twist.fit.centre)
        state = form.advance(predicted_state, draw)
        misfits = _Data.of(form.in_period(period), observed, state).misfits(form, state)
        return form.predicted_state(state), (predicted_state, draw, draw @ draw + misfits @ misfits)

    start = last.start + share * (plan[0].twist.shift - last.start)
    rows = jnp.arange(len(observations)), plan[1].twist, last.draws, observations
    _, (predicted_states, draws, costs) = lax.scan(step, _first_predicted_state(form, start), rows)
    return _Path(start, predicted_states, draws, start @ start + costs.sum())


def _twist(misfits: Any, predicted_state: Array, draw: Array) -> _Twist:
    """Linearise at this state and draw, add the draw's own density, and integrate it out."""
    count, order = len(draw), len(predicted_state)
    values, slopes = with_jacobian(
        lambda both: stack([*both[:count], *misfits(both[count:], both[:count])])
    )(jnp.concatenate([draw, predicted_state]))
    upper = jnp.linalg.qr(jnp.column_stack([slopes, values]), mode="r")
    factor = jax.scipy.linalg.solve_triangular(upper[:count, :count], jnp.eye(count))
    rest = upper[count : count + order, count:]
    return _Twist(
        _Fit(predicted_state, rest[:, -1], rest[:, :-1]),
        draw - factor @ upper[:count, -1],
        -factor @ upper[:count, count:-1],
        factor,
        (slopes[:, :count] @ factor).T,
    )
