"""The shocks that explain one period's data, and whether other shocks explain them too.

Shocks are standardised here, and `gap(shocks)` is what they predict less what was observed.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.elimination import eliminate, inverse_and_log_determinant
from jaxdsge.numerics.linalg import apply, matmul
from jaxdsge.numerics.newton import newton, with_jacobian

Gap = Callable[[Array], Array]

NEGLIGIBLE = math.log(1e-6)  # of a second root's density, relative to the first's
_LAST_STEP, _SOLVED, _MOST_ITERATIONS = 1e-6, 1e-9, 60
_FARTHEST = 1e8  # standard deviations: beyond this, a root is made of rounding errors
_RESTART_RADIUS = 2.0
_CURVED = 0.5  # At a second root the linearisation misses by the whole distance; this has a margin.
_ALONG_THE_WAY = np.array([1.0, 2 / 3, 1 / 3])


def directions(size: int) -> np.ndarray:
    """Unit vectors: both ways along each axis, and along two diagonals for products of shocks."""
    diagonals = np.array([np.ones(size), (-1.0) ** np.arange(size)]) / math.sqrt(size)
    half = np.vstack([np.eye(size), diagonals[: 2 * (size > 1)]])
    return np.vstack([half, -half])


def _damped_step(jacobian: Array, gap: Array) -> Array:
    """Newton's, but for the slightest damping, which lets it end on a continuum of roots."""
    normal = matmul(jacobian.T, jacobian)
    normal = normal * (1 + 1e-14 * np.eye(len(gap))) + 1e-24 * np.eye(len(gap))
    return eliminate(normal, matmul(jacobian.T, gap[:, None]))[0][:, 0]


def _root_from(gap: Gap, start: Array, scale: Array) -> Array:
    """NaN if Newton's method finds none."""
    root = newton(
        with_jacobian(gap),
        start,
        small=lambda step, point: (jnp.abs(step) <= _LAST_STEP * (1 + jnp.abs(point))).all(),
        max_iterations=_MOST_ITERATIONS,
        step=_damped_step,
    ).value
    size = jnp.abs(root).max()
    solved = (jnp.abs(gap(root)) <= _SOLVED * scale * (1 + size)).all() & (size < _FARTHEST)
    return jnp.where(solved, root, jnp.nan)


def find_root(gap: Gap, scale: Array, wanted: Array) -> Array:
    """From no shocks, and failing that from each of the `directions`. NaN if all fail.

    Its derivatives, of any order, are those of the implicit function theorem.

    Args:
        scale: By observable, the size against which its gap counts as zero.
        wanted: If False, no time is spent.
    """
    size = len(scale)
    starts = jnp.asarray(np.vstack([np.zeros(size), _RESTART_RADIUS * directions(size)]))

    def search(gap: Gap, nothing: Array) -> Array:
        return lax.while_loop(
            lambda last: wanted & (last[0] < len(starts)) & jnp.isnan(last[1][0]),
            lambda last: (last[0] + 1, _root_from(gap, starts[last[0]], scale)),
            (0, nothing),
        )[1]

    def tangent(linear: Gap, change: Array) -> Array:
        jacobian = jax.jacfwd(linear)(jnp.zeros(size))
        return apply(inverse_and_log_determinant(jacobian)[0], change)

    return lax.custom_root(gap, jnp.full(size, jnp.nan), search, tangent)


def has_second_root(
    gap: Callable[[Array, Array], Array],
    log_density: Callable[[Array], Array],
    roots: Array,
    inverses: Array,
    probes: Array,
    scale: Array,
) -> Array:
    """Whether in some period other shocks explain the data too, with a density that counts.

    A polynomial nearly always has further roots, hundreds of standard deviations out, which add
    nothing to the likelihood. So the gap is evaluated at probes on the edge of the plausible
    shocks. Where its linearisation at the root misses there by more than half the distance,
    Newton's method starts from three points on the way to that probe. This is a search, no proof.

    Args:
        gap: Of the period's number and the shocks.
        log_density: Of the shocks.
        roots: Periods x shocks.
        inverses: Of the Jacobians there, periods x shocks x observables.
        probes: Periods x probes x shocks.
        scale: As in `find_root`.
    """
    periods, count, _ = probes.shape

    def is_curved(period: Array, root: Array, inverse: Array, points: Array) -> Array:
        moves = points - root
        misses = jax.vmap(lambda point: gap(period, point))(points) @ inverse.T - moves
        return ~((misses**2).sum(axis=1) <= _CURVED**2 * (moves**2).sum(axis=1))

    def try_next(last: tuple[Array, Array]) -> tuple[Array, Array]:
        left, _ = last
        place = jnp.argmax(left > 0)
        period, probe = place // count, place % count
        root, start = roots[period], probes[period, probe]
        start = root + jnp.asarray(_ALONG_THE_WAY)[left[place] - 1] * (start - root)
        other = _root_from(lambda shocks: gap(period, shocks), start, scale)
        relative = matmul(inverses[period], jax.jacfwd(gap, argnums=1)(period, other))
        # Two roots that all but meet are told apart by their Jacobians.
        differs = (jnp.abs(other - root) > 100 * _LAST_STEP * (1 + jnp.abs(root))).any()
        differs |= (jnp.abs(relative - np.eye(len(root))) > _CURVED).any()
        log_ratio = log_density(other) - log_density(root)
        log_ratio -= inverse_and_log_determinant(relative)[1]
        counts = jnp.isfinite(log_density(other)) & ~(log_ratio < NEGLIGIBLE)
        return left.at[place].add(-1), differs & counts

    curved = jax.vmap(is_curved)(jnp.arange(periods), roots, inverses, probes)
    curved &= jnp.isfinite(roots).all()
    first = len(_ALONG_THE_WAY) * curved.ravel().astype(jnp.int32), jnp.asarray(False)
    return lax.while_loop(lambda last: last[0].any() & ~last[1], try_next, first)[1]


def without_derivatives(function: Callable[[], Array]) -> Array:
    """Its value, with the arrays that it closes over held constant."""
    program = jax.make_jaxpr(function)()
    return jax.core.eval_jaxpr(program.jaxpr, lax.stop_gradient(program.consts))[0]
