"""A region that is a cube or a ball after a linear change of variables, some of them in logs."""

import operator
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack, unstack

_FEW_ENTRIES = 6


def _is_taken_apart(points: Array) -> bool:
    """Whether this is one short vector, whose single entries run faster under vmap."""
    return points.ndim == 1 and len(points) <= _FEW_ENTRIES


class Logs(eqx.Module):
    """y = x0 (1 + log(x / x0)) for the `logged` entries, and y = x for the others.

    At x0 this has the value and the slope of x, so a linear approximation there serves for both.
    """

    origin: Array
    logged: Array

    def forward(self, x: Array) -> Array:
        def entry(x: Array, scale: Array, logged: Array) -> Array:
            return jnp.where(logged, scale * (1 + log(jnp.where(logged, x / scale, 1.0))), x)

        return self._each(entry, x)

    def inverse(self, y: Array) -> Array:
        def entry(y: Array, scale: Array, logged: Array) -> Array:
            return jnp.where(logged, scale * jnp.exp(jnp.where(logged, y / scale, 1) - 1), y)

        return self._each(entry, y)

    def _each(self, entry: Callable[[Array, Array, Array], Array], points: Array) -> Array:
        arguments = points, jnp.where(self.logged, self.origin, 1.0), self.logged
        if not _is_taken_apart(points):
            return entry(*arguments)
        return stack(list(map(once, map(entry, *map(unstack, arguments)))))


class Frame(eqx.Module):
    """The points x with logs.forward(x) = centre + axes u, for u in the unit cube or ball.

    The last `unbounded` entries of u may be of any size. Points have their coordinates last.
    """

    logs: Logs
    centre: Array
    axes: Array
    inverse_axes: Array
    is_ball: bool = eqx.field(static=True)
    unbounded: int = eqx.field(static=True)

    def to_unit(self, points: Array) -> Array:
        logs = self.logs.forward(points)
        if not _is_taken_apart(points):
            return jnp.sum((logs - self.centre)[..., None, :] * self.inverse_axes, axis=-1)
        gaps = list(map(operator.sub, unstack(logs), unstack(self.centre)))
        return stack(list(map(once, times(self.inverse_axes, gaps))))

    def from_unit(self, units: Array) -> Array:
        return self.logs.inverse(self.centre + units @ self.axes.T)

    def radius(self, point: Array) -> Array:
        """The point's distance from the centre, which is 1 on the boundary."""
        unit = self.to_unit(point)[: self._bounded]
        return jnp.linalg.norm(unit) if self.is_ball else jnp.abs(unit).max(initial=0.0)

    def bounding_box(self) -> tuple[Array, Array]:
        """The corners of the box around the region, with the unbounded entries of u in [-1, 1]."""
        bounded, others = jnp.split(self.axes, [self._bounded], axis=1)
        squares = jnp.sum(bounded**2, axis=1)
        lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1.0)) * (squares > 0)
        reach = lengths if self.is_ball else jnp.abs(bounded).sum(axis=1)
        reach += jnp.abs(others).sum(axis=1)
        return self.logs.inverse(self.centre - reach), self.logs.inverse(self.centre + reach)

    def shrunk(self, share: Array) -> "Frame":
        """The region, scaled by `share` towards the origin of the logs."""
        centre = self.logs.origin + share * (self.centre - self.logs.origin)
        return replace(
            self, centre=centre, axes=share * self.axes, inverse_axes=self.inverse_axes / share
        )

    @property
    def _bounded(self) -> int:
        return len(self.centre) - self.unbounded
