"""Run a function of one vector over many: vmap within a chunk, a chunk for each device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# On a CPU a chunk should stay in cache; an accelerator wants as much work as it can get.
CPU_CHUNK = 32
_ACCELERATOR_CHUNK = 4096
_UNSHARED_WORK = 500_000
_SMALLEST_SHARE = 4
_CHUNK_BYTES = 2**28
_CALLS_IN_FLIGHT = 8
_BLOCK, _ACCELERATOR_BLOCK = 2048, 2**18

Kernel = Callable[[Any, Any], Any]


def chunk_for(order: int) -> int:
    """The chunk for a kernel that factorises matrices of this order.

    From about a million operations, jaxlib shares a batch of matrices out over XLA's threads and
    waits for them. When every device does so at once, no thread is left, and the process hangs.
    """
    fitting = max(1, _UNSHARED_WORK // max(order, 1) ** 3)
    return min(CPU_CHUNK, 1 << fitting.bit_length() - 1)


class BatchRunner:
    """Evaluates `kernel(vector, shared)` for each row of a matrix.

    `kernel` must be hashable: equal kernels share their compiled code. `working_bytes` is about
    what one evaluation holds in memory. Devices never wait for each other inside a call.
    """

    def __init__(
        self, kernel: Kernel, shared: Any, working_bytes: int, rows: int, cpu_chunk: int = CPU_CHUNK
    ):
        """Shapes are fixed for batches of about `rows`; any other size is cut or padded."""
        available = jax.local_devices()
        chunk = cpu_chunk if available[0].platform == "cpu" else _ACCELERATOR_CHUNK
        chunk = max(1, min(chunk, _CHUNK_BYTES // max(working_bytes, 1)))
        devices = max(1, min(len(available), rows // min(_SMALLEST_SHARE, chunk)))
        # Powers of two, so that few shapes are ever compiled.
        share = min(chunk, 1 << (-(-rows // devices) - 1).bit_length())
        devices = min(devices, -(-rows // share))
        self._rows = devices * share
        mesh = Mesh(np.array(available[:devices]), ("batch",))
        self._shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        self._call = _compiled(kernel, mesh)

    def __call__(self, vectors: np.ndarray) -> Any:
        """The kernel's results, as NumPy arrays with a row for each vector."""
        count = len(vectors)
        pieces: list[Any] = []
        for first in range(0, count, self._rows):
            piece = vectors[first : first + self._rows]
            if len(piece) < self._rows:
                piece = np.concatenate([piece, piece[-1:].repeat(self._rows - len(piece), axis=0)])
            pieces.append(self._call(piece, self._shared))
            if len(pieces) > _CALLS_IN_FLIGHT:
                done = -_CALLS_IN_FLIGHT - 1
                pieces[done] = jax.tree.map(np.array, pieces[done])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


@functools.lru_cache(maxsize=64)
def _compiled(kernel: Kernel, mesh: Mesh) -> Kernel:
    def over_rows(rows: Any, shared: Any) -> Any:
        if len(rows) == 1:
            return jax.tree.map(lambda result: result[None], kernel(rows[0], shared))
        return jax.vmap(kernel, in_axes=(0, None))(rows, shared)

    return _sharded(over_rows, mesh)


def in_blocks(function: Callable[[Any, Any, int], Any], count: int) -> Any:
    """Arrays with `count` rows, filled by `function(block, first, size)`.

    A block's intermediate results stay in the cache, and bound the memory. The last block overlaps
    the one before if it must, and replaces it there.
    """
    largest = _BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    blocks = -(-count // largest)
    if blocks == 1:
        return function(0, 0, count)
    size = min(count, 8 * -(-count // (8 * blocks)))
    block_of = jax.jit(lambda block, first: function(block, first, size))  # traced once

    def fill(block: Any, whole: Any) -> Any:
        first = jnp.minimum(block * size, count - size)
        return jax.tree.map(
            lambda all, part: lax.dynamic_update_slice_in_dim(all, part, first, axis=0),
            whole,
            block_of(block, first),
        )

    shapes = jax.eval_shape(block_of, jnp.asarray(0), jnp.asarray(0))
    empty = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, blocks, fill, empty)


def over_devices(kernel: Kernel, count: int) -> Kernel:
    """`kernel(own, shared)` for `count` pytrees, stacked. Each device takes its share in turn.

    This suits work of uneven length, where under vmap all would wait for the slowest.
    """
    available = jax.local_devices()
    share = -(-count // len(available))
    devices = -(-count // share)
    call = _in_turn(kernel, Mesh(np.array(available[:devices]), ("batch",)))
    rows = np.minimum(np.arange(devices * share), count - 1)

    def run(stacked: Any, shared: Any) -> Any:
        results = call(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], stacked), shared)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    return run


@functools.lru_cache(maxsize=16)
def _in_turn(kernel: Kernel, mesh: Mesh) -> Kernel:
    return _sharded(lambda rows, shared: lax.map(lambda row: kernel(row, shared), rows), mesh)


def _sharded(over_rows: Kernel, mesh: Mesh) -> Kernel:
    split, whole = PartitionSpec("batch"), PartitionSpec()
    sharded = jax.shard_map(
        over_rows, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, in_shardings=(NamedSharding(mesh, split), NamedSharding(mesh, whole)))
