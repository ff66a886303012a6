"""Run a function of one vector over many: vmap within a chunk, a chunk for each device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# On a CPU a chunk should stay in cache; an accelerator wants as much work as it can get.
_CHUNK = {"cpu": 32}
_ACCELERATOR_CHUNK = 4096
_SMALLEST_SHARE = 4
_CHUNK_BYTES = 2**28
_CALLS_IN_FLIGHT = 8

Kernel = Callable[[Any, Any], Any]


class BatchRunner:
    """Evaluates `kernel(vector, shared)` for each row of a matrix.

    `kernel` must be hashable: equal kernels share their compiled code. `working_bytes` is about
    what one evaluation holds in memory. Devices never wait for each other inside a call.
    """

    def __init__(self, kernel: Kernel, shared: Any, working_bytes: int, rows: int):
        """Shapes are fixed for batches of about `rows`; any other size is cut or padded."""
        available = jax.local_devices()
        chunk = _CHUNK.get(available[0].platform, _ACCELERATOR_CHUNK)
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
    split, whole = PartitionSpec("batch"), PartitionSpec()
    over_rows = jax.vmap(kernel, in_axes=(0, None))
    sharded = jax.shard_map(
        over_rows, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, in_shardings=(NamedSharding(mesh, split), NamedSharding(mesh, whole)))
