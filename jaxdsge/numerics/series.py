"""Sums of a length known only at run time, which can still be differentiated in reverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Terms are summed in chunks, inside two nested loops of these lengths.
_CHUNK, _INNER, _OUTER = 16, 128, 128
LONGEST = _CHUNK * _INNER * _OUTER


def terms_until(matrix: Array, negligible: float) -> Array:
    """A power at which the matrix is negligible; more than `LONGEST` if there is none."""
    leap = jnp.linalg.matrix_power(lax.stop_gradient(matrix), _CHUNK)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (jnp.abs(state[0]).max(initial=0.0) > negligible) & (state[1] <= LONGEST)

    return lax.while_loop(
        unfinished, lambda state: (state[0] @ leap, state[1] + _CHUNK), (leap, jnp.asarray(_CHUNK))
    )[1]


def sum_along(step: Callable, summed: Callable, start: Any, terms: Array) -> Any:
    """The sum over at least `terms` points of the path start, step(start), ...

    `summed` gives the sum over a stretch of the path, which is stacked along a first axis. The
    result is NaN if `terms` is above `LONGEST`.
    """
    needed = _largest_in_batch(jnp.where(terms > LONGEST, 0, terms))

    def stretch(point: Any) -> tuple[Any, Any]:
        point, path = lax.scan(lambda point, _: (step(point), point), point, length=_CHUNK)
        return point, summed(path)

    def add(carry: tuple, _: Array) -> tuple:
        point, more = stretch(carry[0])
        return point, jax.tree.map(jnp.add, carry[1], more)

    def repeated(body: Callable, times: int, stride: int) -> Callable:
        @jax.checkpoint
        def if_needed(carry: tuple, done: Array) -> tuple[tuple, None]:
            return lax.cond(done < needed, body, lambda carry, _: carry, carry, done), None

        return lambda carry, done: lax.scan(if_needed, carry, done + stride * jnp.arange(times))[0]

    # Nested, so that few steps are skipped one by one and a gradient stores few carries.
    whole = repeated(repeated(add, _INNER, _CHUNK), _OUTER, _INNER * _CHUNK)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(stretch, start)[1])
    total = whole((start, zero), 0)[1]
    return jax.tree.map(lambda leaf: jnp.where(terms > LONGEST, jnp.nan, leaf), total)


@custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """`count`, but under vmap the batch's largest. A count that differed would run every step."""
    return count


@_largest_in_batch.def_vmap
def _(axis_size: int, in_batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _largest_in_batch(count.max()), False
