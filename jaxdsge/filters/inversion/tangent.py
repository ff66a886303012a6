"""The starts and shocks that explain the data, where the model is linearised along one path.

Stack the n standard normals behind the start and all the shocks into w. The data confine w to a
surface of n dimensions. A square-root Kalman filter and smoother find its tangent plane by
orthogonal transformations alone, so they stay accurate where the inversion itself explodes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.filters.inversion.shock_form import ShockForm
from jaxdsge.filters.standardised_noise import local_variances
from jaxdsge.numerics.newton import with_jacobian

_MOST_STEPS = 20
_NEAR_THE_MODE, _SOLVED, _LONGEST_STEP, _BLOWN_UP = 0.5, 1e-7, 6.0, 30.0  # in standard deviations
# The inversion explodes if some direction of the plane has this share of its square in the second
# half of the sample. Over the whole sample, errors then grow twentyfold.
_MOSTLY_LATE = 0.95


class Path(NamedTuple):
    """A start and all the shocks, with the states that they give.

    Until Newton's method has converged, the states need not follow from one another.
    """

    start: Array  # the standard normals behind the initial state
    draws: Array
    predicted_states: Array  # their `kept` entries


class Tangent(NamedTuple):
    """The paths `nearest` + `basis` c. Under the linearised model, c is standard normal."""

    nearest: Path  # the point of the plane that is nearest to w = 0
    basis: Path  # with a last axis for c. In w over `spreads`, it is orthonormal.
    spreads: Array  # periods x shocks: the standard deviations of the Gaussians that stand for them
    log_volume: Array  # log sqrt(det(J J')), for the slopes J of the data on w over `spreads`

    def at(self, coordinates: Array) -> Path:
        return jax.tree.map(lambda part, by: part + by @ coordinates, self.nearest, self.basis)

    def coordinates(self, path: Path) -> Array:
        """The c of the path's projection on the plane. For a basis, it is that of each column."""
        weighted = self.basis.draws / self.spreads[..., None] ** 2
        return self.basis.start.T @ path.start + jnp.tensordot(weighted, path.draws, ((0, 1),) * 2)

    def explodes(self, used: Array) -> Array:
        """Whether a change in the start grows as the inversion runs."""
        is_late = 2 * np.arange(len(used)) >= used.sum()
        late = (is_late[:, None] / self.spreads)[..., None] * self.basis.draws
        return jnp.linalg.eigvalsh(jnp.tensordot(late, late, ((0, 1),) * 2))[-1] > _MOSTLY_LATE


def at_the_mode(form: ShockForm, used: Array) -> tuple[Tangent, Path, Array]:
    """The tangent plane at the most likely path, that path, and whether the inversion explodes.

    Gauss-Newton steps find the path. They reweigh shocks that are not normal. Unless the inversion
    explodes, they also follow the slope of the Jacobians' determinants, which over a long sample
    can move a level by several standard deviations. If no plane is found, its `log_volume` is NaN.

    Args:
        used: By period, whether its data count. The periods that do come first.
    """
    laws, chosen = form.unknowns

    def spreads(draw: Array) -> Array:
        return jnp.sqrt(stack(local_variances(laws, chosen @ draw))) @ chosen

    def log_determinant(period: Array, predicted: Array, draw: Array) -> Array:
        jacobian = form.jacobian(period, form.given(form.full_state(predicted)), draw)
        return jnp.linalg.slogdet(jacobian)[1]

    def tilt(plane: Tangent, path: Path) -> Array:
        slopes = jax.vmap(jax.grad(log_determinant, (1, 2)))(
            jnp.arange(len(used)), path.predicted_states, path.draws
        )
        pairs = zip(slopes, (plane.basis.predicted_states, plane.basis.draws), strict=True)
        total = sum(jnp.tensordot(jnp.where(used[:, None], by, 0.0), on, 2) for by, on in pairs)
        return jnp.where(jnp.isfinite(total), -total, 0.0)

    def advance(state: tuple) -> tuple:
        """Take one step, or go back half way if the model is not defined on the path."""
        number, _, path, before, last = state
        plane = _tangent(form, used, path, jax.vmap(spreads)(path.draws))
        explodes = plane.explodes(used)
        mode = plane.at(jnp.where(explodes, 0.0, tilt(plane, path)))
        length = _distance(path, mode)
        onward = _between(path, mode, jnp.minimum(1, _LONGEST_STEP * 2**number / length))
        return number + 1, *jax.tree.map(
            functools.partial(jnp.where, jnp.isfinite(plane.log_volume + length)),
            (length, onward, path, (plane, mode, explodes)),
            (jnp.inf, _between(path, before, 0.5), before, last),
        )

    # The search starts from the shocks that the mean implies, or from none if those blow up.
    start, (predicted, _, draws, _) = (
        jnp.zeros(len(form.kept)),
        form.inverted(form.space.initial.mean),
    )
    states = predicted[:, form.kept]
    is_fit = (used & ((jnp.abs(draws) < _BLOWN_UP).all(axis=1) | ~used).all())[:, None]
    first = Path(start, jnp.where(is_fit, draws, 0.0), jnp.where(is_fit, states, states[0]))
    basis = jax.tree.map(lambda part: jnp.zeros((*part.shape, len(start))), first)
    undefined_plane = Tangent(first, basis, jnp.ones_like(draws), jnp.full((), jnp.nan))
    return lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[1] > _NEAR_THE_MODE),
        advance,
        (0, jnp.full((), jnp.inf), first, first, (undefined_plane, first, jnp.asarray(False))),
    )[-1]


def onto_the_surface(
    form: ShockForm, used: Array, plane: Tangent, coordinates: Array, roughly: Array
) -> tuple[Path, Array]:
    """The path that explains the data and has these coordinates, by Newton's method.

    The second result is log |det| of the slopes of the data and the coordinates on w. It is NaN if
    there seems to be no such path. With `roughly`, the search stops after one step.
    """

    def advance(state: tuple) -> tuple:
        number, _, path, _ = state
        own = _tangent(form, used, path, plane.spreads)
        overlap = plane.coordinates(own.basis)
        new = own.at(jnp.linalg.solve(overlap, coordinates - plane.coordinates(own.nearest)))
        log_determinant = own.log_volume + jnp.linalg.slogdet(overlap)[1]
        return number + 1, jnp.where(roughly, 0.0, _distance(path, new)), new, log_determinant

    _, length, path, log_determinant = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[1] > _SOLVED),
        advance,
        (0, jnp.full((), jnp.inf), plane.at(coordinates), jnp.zeros(())),
    )
    log_determinant -= jnp.sum(jnp.log(plane.spreads) * used[:, None])
    return path, jnp.where(length <= _SOLVED, log_determinant, jnp.nan)


def _distance(one: Path, other: Path) -> Array:
    return jnp.abs(jnp.append(one.start - other.start, one.draws - other.draws)).max()


def _between(one: Path, other: Path, share: Array | float) -> Path:
    return jax.tree.map(lambda a, b: a + share * (b - a), one, other)


def _tangent(form: ShockForm, used: Array, path: Path, spreads: Array) -> Tangent:
    """The tangent plane of the model linearised along `path`, by a forward and a backward pass.

    An affine function of some coordinates is held as the matrix [constant, slopes] throughout.
    """
    order, count = len(path.start), path.draws.shape[1]

    def forward(state: Array, row: tuple) -> tuple[Array, tuple]:
        """`state` is the predicted state, in coordinates that are standard given earlier data."""
        is_used, predicted, draw, spread, values, on_state, on_draw = row
        moved = on_state @ state.at[:, 0].add(-predicted)
        moved = jnp.hstack([moved.at[:, 0].add(values - on_draw @ draw), on_draw * spread])
        # A period that is not used has no shocks, and leaves the state where it is.
        idle = jax.scipy.linalg.block_diag(state, jnp.eye(count))
        following, gap = jnp.split(jnp.where(is_used, moved, idle), [len(state)])
        # Rotate those coordinates and the shocks into what the data reveal, and new coordinates.
        rotation, upper = jnp.linalg.qr(gap[:, 1:].T, mode="complete")
        revealed = -solve_triangular(upper[:count], gap[:, 0], trans="T")
        link = jnp.column_stack([rotation[:, :count] @ revealed, rotation[:, count:]])
        return _composed(following, link), (state, link, jnp.log(jnp.abs(jnp.diag(upper))).sum())

    def backward(later: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        state, link = row
        coordinates, draw = jnp.split(_composed(link, later), [order])
        return coordinates, (draw, _composed(state, coordinates))

    first, slopes = with_jacobian(
        lambda start: form.first_predicted_state(form.initial_state(start))[form.kept]
    )(path.start)
    local = jax.vmap(form.linearised)(jnp.arange(len(used)), path.predicted_states, path.draws)
    filtered, links, log_pivots = lax.scan(
        forward,
        jnp.column_stack([first - slopes @ path.start, slopes]),
        (used, path.predicted_states, path.draws, spreads, *local),
    )[1]
    last = jnp.asarray(np.eye(order, 1 + order, 1))
    start, by_period = lax.scan(backward, last, (filtered, links), reverse=True)
    draws, states = by_period
    parts = start, draws * spreads[..., None], states
    nearest, basis = (Path(*(part[..., i] for part in parts)) for i in (0, slice(1, None)))
    return Tangent(nearest, basis, spreads, log_pivots.sum())


def _composed(outer: Array, inner: Array) -> Array:
    return (outer[:, 1:] @ inner).at[:, 0].add(outer[:, 0])
