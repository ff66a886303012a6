"""Small vectors as lists of scalars, so that under vmap each operation runs along the batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.stacking import stack, unstack

# Up to this many products are written out. A loop with no matrix routine compiles to one kernel.
_WRITTEN_OUT = 300
_CARRIED_SINGLY = 9  # the largest array that `scan_by_entry` takes apart


def scan_by_entry(step: Callable[[Any, Any], tuple], first: Any, rows: Any) -> tuple:
    """`lax.scan`. If all its arrays are small, it carries their entries one by one."""
    leaves, tree = jax.tree.flatten(first)
    if max(leaf.size for leaf in leaves) > _CARRIED_SINGLY:
        return lax.scan(step, first, rows)

    def apart(carry: Any) -> list:
        return [unstack(leaf) if leaf.ndim else leaf for leaf in jax.tree.leaves(carry)]

    def together(parts: list) -> Any:
        pairs = zip(parts, leaves, strict=True)
        arrays = [stack(entries, like.shape) if like.ndim else entries for entries, like in pairs]
        return jax.tree.unflatten(tree, arrays)

    def by_entry(parts: list, row: Any) -> tuple[list, Any]:
        carry, result = step(together(parts), row)
        return apart(carry), result

    end, results = lax.scan(by_entry, apart(first), rows)
    return together(end), results


def times(matrix: Array, entries: Sequence[Any]) -> list[Array]:
    """The product of an (m, n) matrix and a vector given as n entries, as a list of m entries."""
    if matrix.size > _WRITTEN_OUT:
        return _by_gemm(matrix, [jnp.asarray(entry, dtype=float) for entry in entries])
    flat, width = unstack(matrix), len(entries)
    rows = (flat[i * width : (i + 1) * width] for i in range(len(matrix)))
    return [sum((a * b for a, b in zip(row, entries, strict=True)), jnp.zeros(())) for row in rows]


def apply_by_entry(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, computed by `times`."""
    return stack(times(matrix, unstack(vector)))


def _product(matrix: Array, entries: list[Array]) -> list[Array]:
    return list(jnp.tensordot(matrix, jnp.stack(entries), 1))


_laid_out = jax.custom_batching.custom_vmap(_product)
_by_gemm = jax.custom_jvp(lambda matrix, entries: _laid_out(matrix, entries))
_by_gemm.defjvp(lambda primals, tangents: jax.jvp(_product, primals, tangents))


@_laid_out.def_vmap
def _with_the_batch_last(size: int, batched: list, matrix: Array, entries: list[Array]) -> tuple:
    """The vmap rule of the product, which keeps each entry's batch contiguous in memory.

    The default rule would interleave the entries, and spend more on that than on the product.
    """
    entries = [
        entry if is_batched else jnp.broadcast_to(entry, (size, *entry.shape))
        for entry, is_batched in zip(entries, batched[1], strict=True)
    ]
    result = (jax.vmap(_product) if batched[0] else _laid_out)(matrix, entries)
    return result, [True] * len(result)
