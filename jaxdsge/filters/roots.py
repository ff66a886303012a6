"""The shocks that explain one period's data, and whether other shocks explain them too.

Shocks are standardised here, and `gap(shocks)` is what they predict less what was observed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.numerics.elimination import eliminate, inverse_and_log_determinant
from jaxdsge.numerics.linalg import apply, matmul
from jaxdsge.numerics.newton import newton, with_jacobian
from jaxdsge.numerics.probability.distributions import Distribution, from_normal

Gap = Callable[[Array], Array]

_NEGLIGIBLE = math.log(1e-6)  # A second root is ignored below this ratio to the first's density.
# Newton's method stops at a relative step below the first, and needs a gap below the second.
_LAST_STEP, _SOLVED, _MOST_ITERATIONS = 1e-6, 1e-9, 60
_FARTHEST = 1e8  # standard deviations: beyond this, a root is made of rounding errors
_RESTART_RADIUS = 2.0  # standard deviations
_CURVED = 0.5  # At a second root the linearisation misses by the whole distance; this has a margin.
# Where searches for a second root start, as shares of the way from the first root to a probe.
_ALONG_THE_WAY = np.array([1.0, 2 / 3, 1 / 3])


class Unknowns(NamedTuple):
    """The shocks that are solved for, as a subset of all the shocks."""

    laws: tuple[Distribution, ...]  # of all the shocks
    chosen: Array  # shocks x unknowns, with a 1 in each column that stands for a shock

    def log_density(self, unknowns: Array) -> Array:
        laws, active, values = self.laws, self.chosen.any(axis=1), apply(self.chosen, unknowns)
        if len(set(laws)) == 1:
            return jnp.sum(jnp.where(active, laws[0].log_pdf(values), 0.0))
        terms = jnp.stack([law.log_pdf(value) for law, value in zip(laws, values, strict=True)])
        return jnp.sum(jnp.where(active, terms, 0.0))

    def probes(self, root: Array, negligible: float) -> Array:
        """A point along each of the `directions`, so far out that its density is negligible.

        `negligible` is the log of its density over the root's, if the shocks are normal.
        """
        drop = jnp.maximum(self.log_density(jnp.zeros(len(root))) - self.log_density(root), 0.0)
        normals = jnp.sqrt(2 * (drop - negligible)) * directions(len(root)) @ self.chosen.T
        return from_normal(self.laws, normals) @ self.chosen


def directions(size: int) -> np.ndarray:
    """Unit vectors: both ways along each axis, and along two diagonals for products of shocks."""
    diagonals = np.array([np.ones(size), (-1.0) ** np.arange(size)]) / math.sqrt(size)
    half = np.vstack([np.eye(size), diagonals[: 2 * (size > 1)]])
    return np.vstack([half, -half])


def _damped_step(jacobian: Array, gap: Array) -> Array:
    """Newton's step, with a slight damping that lets the search end on a continuum of roots."""
    normal = matmul(jacobian.T, jacobian)
    normal = normal * (1 + 1e-14 * np.eye(len(gap))) + 1e-24 * np.eye(len(gap))
    return eliminate(normal, matmul(jacobian.T, gap[:, None]))[0][:, 0]


def _is_last(step: Array, point: Array) -> Array:
    """Whether a step is small enough to end Newton's method."""
    return (jnp.abs(step) <= _LAST_STEP * (1 + jnp.abs(point))).all()


def _without_pivoting(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with no loop or search: the solution, and the determinant."""
    table, determinant = jnp.column_stack([matrix, right]), jnp.ones(())
    for j, is_own in enumerate(np.eye(len(right), dtype=bool)):
        pivot = table[j, 0]
        row = once(table[j, 1:] / pivot)
        table = once(jnp.where(is_own[:, None], row, table[:, 1:] - table[:, :1] * row))
        determinant *= pivot
    return table[:, 0], determinant


def root_near(gap: Gap, start: Array, inverse: Array) -> tuple[Array, Array]:
    """A root, and log |det(inverse @ Jacobian)| there, for one of many like problems under vmap.

    `inverse` is the inverse of a typical Jacobian. It brings each Jacobian near enough to the
    identity to need no pivoting. The results are NaN if Newton's method finds no root, from `start`
    or from zero.
    """
    linearise = with_jacobian(lambda point: apply(inverse, gap(point)))

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        found = newton(
            linearise,
            jnp.where(last[0] == 0, start, 0.0),
            small=_is_last,
            max_iterations=_MOST_ITERATIONS,
            step=lambda jacobian, value: _without_pivoting(jacobian, value)[0],
        )
        return last[0] + 1, jnp.where(found.converged, found.value, jnp.nan)

    nothing = jnp.asarray(0), jnp.full_like(start, jnp.nan)
    root = lax.while_loop(lambda last: (last[0] < 2) & jnp.isnan(last[1][0]), attempt, nothing)[1]
    value, jacobian = linearise(root)
    return root, log(jnp.abs(_without_pivoting(jacobian, value)[1])) + 0 * root[0]


def _root_from(gap: Gap, start: Array, scale: Array) -> Array:
    """The root that Newton's method finds from `start`, or NaN."""
    root = newton(
        with_jacobian(gap),
        start,
        small=_is_last,
        max_iterations=_MOST_ITERATIONS,
        step=_damped_step,
    ).value
    size = jnp.abs(root).max()
    solved = (jnp.abs(gap(root)) <= _SOLVED * scale * (1 + size)).all() & (size < _FARTHEST)
    return jnp.where(solved, root, jnp.nan)


def find_root(gap: Gap, scale: Array, wanted: Array) -> Array:
    """A root of `gap`, or NaN. The search starts at zero, and then along each of the `directions`.

    The root's derivatives, of any order, are those of the implicit function theorem.

    Args:
        scale: By observable, the size against which its gap counts as zero.
        wanted: If False, the search is skipped and the result is NaN.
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
    unknowns: Unknowns,
    roots: Array,
    inverses: Array,
    scale: Array,
    negligible: float = _NEGLIGIBLE,
) -> Array:
    """Whether in some period other shocks explain the data too, with a density that counts.

    A polynomial nearly always has further roots, hundreds of standard deviations out, which add
    nothing to the likelihood. So the gap is evaluated at probes on the edge of the plausible
    shocks. Where its linearisation at the root misses there by more than half the distance,
    Newton's method starts from three points on the way to that probe. This is a search, no proof.

    Args:
        gap: A function of the period's number and the shocks.
        roots: Periods x shocks.
        inverses: The inverse Jacobians at the roots, periods x shocks x observables.
        scale: As in `find_root`.
        negligible: The log of the ratio of densities below which a second root does not count.
    """
    probes = jax.vmap(lambda root: unknowns.probes(root, negligible))(roots)
    log_density, (periods, count, _) = unknowns.log_density, probes.shape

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
        counts = jnp.isfinite(log_density(other)) & ~(log_ratio < negligible)
        return left.at[place].add(-1), differs & counts

    curved = jax.vmap(is_curved)(jnp.arange(periods), roots, inverses, probes)
    curved &= jnp.isfinite(roots).all()
    first = len(_ALONG_THE_WAY) * curved.ravel().astype(jnp.int32), jnp.asarray(False)
    return lax.while_loop(lambda last: last[0].any() & ~last[1], try_next, first)[1]


def without_derivatives(function: Callable[[], Array]) -> Array:
    """The function's value, with the arrays that it closes over held constant."""
    program = jax.make_jaxpr(function)()
    return jax.core.eval_jaxpr(program.jaxpr, lax.stop_gradient(program.consts))[0]
