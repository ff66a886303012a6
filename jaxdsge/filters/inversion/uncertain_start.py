"""The inversion filter's integral over the initial state, by importance sampling.

    p(y) = E_q [p(s_0) p(y | s_0) / q(s_0)]

Most draws come from the smoothed distribution of s_0 under the linearised model, in opposite pairs.
A tenth come from p(s_0), which bounds the weights (Hesterberg, 1995).

If the model is not invertible, the recovered shocks explode from all but a sliver of starts, too
thin for any float to hit. A draw is then a point on the plane that touches the paths which explain
the data, and Newton's method moves it onto them (as in Bardsley, Solonen, Haario and Laine, 2014).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.filters import roots
from jaxdsge.filters.filter import Filtered, ParticleDiagnostics, Smoothed
from jaxdsge.filters.inversion.shock_form import ShockForm
from jaxdsge.filters.inversion.tangent import Path, Tangent, at_the_mode, onto_the_surface
from jaxdsge.filters.particle.defensive_mixture import DEFENSIVE_SHARE
from jaxdsge.filters.particle.propagation import Weights
from jaxdsge.filters.particle.resampling import evenly
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.status import Status, first_problem, unless

_DEGREES_OF_FREEDOM = 4  # Few enough for a finite variance under any shocks that have one.
_MOST_UNSOLVED = 0.1


class _Sample(NamedTuple):
    """An importance sample of paths. The first axis of each array runs over the draws."""

    paths: Path
    states: Array
    weights: Weights  # whose sum estimates the likelihood
    undefined: Array  # the share of the draws that no shocks fit and that are not defensive

    def equally_weighted(self, values: Array) -> Array:
        return values[evenly(self.weights.relative, len(values))]

    def mean(self, values: Array) -> Array:
        shares = self.weights.relative / self.weights.relative.sum()
        return jnp.tensordot(shares, jnp.where(jnp.isfinite(values), values, 0.0), 1)


def run(form: ShockForm, presample: int, count: int, key: Array) -> Filtered:
    """Filter with `count` draws of the start. A presample's own likelihood is divided out."""
    periods = len(form.observations)
    given_first = jax.jit(functools.partial(_sample, form, count, key))  # traced once
    samples = lax.map(given_first, jnp.array([periods, presample] if presample else [periods]))
    whole, totals = jax.tree.map(lambda both: both[0], samples), samples.weights.log_sum
    best = jax.tree.map(lambda all: all[whole.weights.logs.argmax()], whole.paths)
    _, ambiguous = form.terms(_givens(form, best), best.draws)
    status = first_problem(
        unless(~ambiguous, Status.SHOCKS_NOT_UNIQUE),
        unless(jnp.isfinite(totals).all(), Status.NO_SHOCKS_FIT),
    )

    def filtered(period: Array) -> tuple[Array, Array]:
        """The likelihood and the states up to a period, from draws that see no later data."""
        sample = given_first(period + 1)
        total, states = sample.weights.log_sum, sample.equally_weighted(sample.states[:, period])
        return total, jnp.where(jnp.isfinite(total), states, jnp.nan)

    so_far, states = lax.map(filtered, jnp.arange(periods))  # only for a caller that uses them
    grid_coordinates = jax.vmap(form.space.grid_coordinates)(whole.mean(whole.states))
    smoothed = Smoothed(
        whole.equally_weighted(whole.states).swapaxes(0, 1),
        jax.vmap(form.shocks, out_axes=1)(whole.equally_weighted(whole.paths.draws)),
        form.initial_state(whole.mean(whole.paths.start)),
    )
    return Filtered(
        totals[0] - totals[1:].sum(),
        status,
        grid_coordinates.min(axis=0),
        grid_coordinates.max(axis=0),
        grid_coordinates,
        jnp.diff(so_far, prepend=0.0),
        states,
        whole.equally_weighted(whole.states[:, -1]),
        ParticleDiagnostics(*(jnp.full(periods, x) for x in (whole.weights.ess, whole.undefined))),
        smoothed,
    )


def _sample(form: ShockForm, count: int, key: Array, periods: Array) -> _Sample:
    """An importance sample, given the data of the first `periods` periods."""
    used = jnp.arange(len(form.observations)) < periods
    plane, mode, explodes = at_the_mode(form, used)
    defence = 0.0 if form.is_linear_and_normal() else DEFENSIVE_SHARE
    points, log_proposal, defensive = _points(plane, mode, explodes, defence, count, key)

    # Under vmap a branch would run both sides, so each method is a loop that may end at once.
    inverted = _inverted(form, used, mode, jnp.where(explodes, jnp.nan, points))
    paths, log_determinants = _solved(form, used, plane, points, explodes, inverted)
    terms = jax.vmap(jax.vmap(form.unknowns.log_density))(paths.draws)
    logs = _log_normal(paths.start) + jnp.sum(terms, axis=1, where=used) - log_determinants
    undefined = jnp.mean(jnp.isnan(logs) & ~defensive, dtype=float)
    # Where a start has no shocks, its weight is zero. But where the plane has no path beside it,
    # the surface folds back, and the draws miss a part of it.
    logs = jnp.where(explodes & (undefined > _MOST_UNSOLVED), jnp.nan, logs)
    advance = jax.vmap(lambda period, kept, draw: form.advance(period, form.full_state(kept), draw))
    states = jax.vmap(advance, (None, 0, 0))(
        jnp.arange(len(used)), paths.predicted_states, paths.draws
    )
    return _Sample(paths, states, Weights.of(logs - log_proposal - math.log(count)), undefined)


def _points(
    plane: Tangent, mode: Path, explodes: Array, defence: float, count: int, key: Array
) -> tuple[Array, Array, Array]:
    """The draws, their log density under the proposal, and which of them are defensive.

    A draw is the normals behind a start or, if the inversion `explodes`, coordinates on the plane.
    """
    order, df = len(plane.nearest.start), _DEGREES_OF_FREEDOM
    inverse, log_volume = inverse_and_log_determinant(plane.basis.start)
    mean, factor, inverse, log_volume = jax.tree.map(
        functools.partial(jnp.where, ~explodes & jnp.isfinite(log_volume + plane.log_volume)),
        (mode.start, plane.basis.start, inverse, log_volume),
        (0.0, jnp.eye(order), jnp.eye(order), 0.0),
    )
    for_normals, for_choice, for_tails = jax.random.split(key, 3)
    half = jax.random.normal(for_normals, (-(-count // 2), order))
    normals = jnp.stack([half, -half], axis=1).reshape(-1, order)[:count]
    defensive = jnp.arange(count) + jax.random.uniform(for_choice) < defence * count
    # Coordinates may stand for shocks, and so their defensive draws have the tails of a Student t.
    squares = jnp.mean(jax.random.normal(for_tails, (count, df)) ** 2, axis=1, keepdims=True)
    wide = normals * jnp.where(explodes, lax.rsqrt(squares), 1.0)
    points = jnp.where(defensive[:, None], wide, mean + normals @ factor.T)
    constant = math.lgamma((df + order) / 2) - math.lgamma(df / 2)
    constant -= order / 2 * math.log(df * math.pi)
    student = constant - (df + order) / 2 * jnp.log1p(jnp.sum(points**2, axis=1) / df)
    logs = jnp.logaddexp(
        math.log1p(-defence) + _log_normal((points - mean) @ inverse.T) - log_volume,
        jnp.log(defence) + jnp.where(explodes, student, _log_normal(points)),
    )
    return points, logs, defensive


def _inverted(form: ShockForm, used: Array, near: Path, starts: Array) -> tuple[Path, Array]:
    """The path from each start, and log |det| of the data's slopes on its shocks."""

    def step(predicted_states: Array, row: tuple) -> tuple[Array, tuple]:
        period, is_used, typical, inverse, log_determinant = row

        def one(predicted: Array) -> tuple[Array, tuple]:
            gap = functools.partial(form.gap, period, form.given(predicted))
            draw, relative = roots.root_near(gap, typical, inverse)
            total = jnp.where(is_used, relative + log_determinant, 0.0)
            following = form.predicted_state(form.advance(period, predicted, draw))
            return following, (draw, predicted[form.kept], total)

        return jax.vmap(one)(jnp.where(is_used, predicted_states, jnp.nan))

    periods = jnp.arange(len(used))
    jacobians = jax.vmap(form.jacobian)(periods, _givens(form, near), near.draws)
    inverses, logs = jax.vmap(inverse_and_log_determinant)(jacobians)
    regular = jnp.isfinite(logs)
    inverses = jnp.where(regular[:, None, None], inverses, np.eye(inverses.shape[1]))
    first = jax.vmap(lambda start: form.first_predicted_state(form.initial_state(start)))(starts)
    rows = periods, used, near.draws, inverses, jnp.where(regular, logs, 0.0)
    draws, predicted_states, logs = lax.scan(step, first, rows)[1]
    return Path(starts, draws.swapaxes(0, 1), predicted_states.swapaxes(0, 1)), logs.sum(axis=0)


def _solved(
    form: ShockForm, used: Array, plane: Tangent, points: Array, wanted: Array, otherwise: tuple
) -> tuple[Path, Array]:
    """The path at each of these coordinates, and its log determinant; `otherwise` unless `wanted`.

    The loop's first turns only measure the slope of that log determinant. All the coordinates are
    then moved by it, towards the mode.
    """
    count, order = points.shape
    probes = jnp.eye(order + 1, order, -1)

    def solve_next(state: tuple) -> tuple:
        i, probed, results = state
        place, slope = jnp.maximum(i - len(probes), 0), probed[1:] - probed[0]
        moved = points[place] - jnp.where(jnp.isfinite(slope), slope, 0.0)
        is_probe = i < len(probes)
        new = onto_the_surface(form, used, plane, jnp.where(is_probe, probes[i], moved), is_probe)
        results = jax.tree.map(lambda all, one: all.at[place].set(one), results, new)
        return i + 1, probed.at[i].set(new[1], mode="drop"), results

    first = 0, jnp.zeros(len(probes)), otherwise
    turns = len(probes) + count
    return lax.while_loop(lambda last: wanted & (last[0] < turns), solve_next, first)[2]


def _givens(form: ShockForm, path: Path) -> Array:
    return jax.vmap(lambda predicted: form.given(form.full_state(predicted)))(path.predicted_states)


def _log_normal(points: Array) -> Array:
    return -jnp.sum(points**2 + math.log(math.tau), axis=-1) / 2
