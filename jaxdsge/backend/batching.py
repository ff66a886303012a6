"""Run a function of one vector over many: vmap within a chunk, a chunk for each device.

Several processes each take a share of the rows, and then all get all the results.
"""

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsge.backend import processes
from jaxdsge.backend.digest import fingerprint
from jaxdsge.backend.sharding import Sharding
from jaxdsge.backend.traces import remembered

# On a CPU a chunk should stay in cache; an accelerator wants as much work as it can get.
CPU_CHUNK = 32
_ACCELERATOR_CHUNK = 4096
_UNSHARED_WORK = 500_000
_SMALLEST_SHARE = 4
_CHUNK_BYTES = 2**28
_CALLS_IN_FLIGHT = 8
# A call costs the host about as much as a cheap chunk, so in a large batch it takes several.
_TURNS, _FEWEST_LONG_CALLS = 8, 4

Kernel = Callable[..., Any]
Runner = Callable[..., Any]  # called as a `BatchRunner` is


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
        available, rows = jax.local_devices(), -(-rows // processes.count())
        chunk = cpu_chunk if available[0].platform == "cpu" else _ACCELERATOR_CHUNK
        chunk = max(1, min(chunk, _CHUNK_BYTES // max(working_bytes, 1)))
        devices = max(1, min(len(available), rows // min(_SMALLEST_SHARE, chunk)))
        # Powers of two, so that few shapes are ever compiled.
        share = min(chunk, 1 << (-(-rows // devices) - 1).bit_length())
        devices = min(devices, -(-rows // share))
        turns = _TURNS if share > 1 and rows >= _FEWEST_LONG_CALLS * _TURNS * devices * share else 1
        self._rows, self._call = devices * turns * share, _compiled(kernel, devices, turns)
        self._shared = jax.tree.map(lambda leaf: _on_each(devices, leaf), shared)
        self._subject = fingerprint(kernel, shared) if processes.count() > 1 else b""

    def __call__(self, vectors: np.ndarray, streams: np.ndarray | None = None) -> Any:
        """The kernel's results, as NumPy arrays with a row for each vector.

        `streams` numbers each row's random draws, and is passed as the kernel's third argument.
        """
        rows = (vectors,) if streams is None else (vectors, np.asarray(streams, np.uint32))
        if processes.count() == 1:
            return self._here(rows)
        return processes.share_rows(
            lambda mine: self._here(tuple(part[mine] for part in rows)),
            len(vectors),
            self._subject + fingerprint(rows),
        )

    def _here(self, rows: tuple[np.ndarray, ...]) -> Any:
        pieces, count = list[Any](), len(rows[0])
        for first in range(0, count, self._rows):
            chosen = np.minimum(np.arange(first, first + self._rows), count - 1)
            packed, layout = self._call(tuple(part[chosen] for part in rows), self._shared)
            pieces.append(packed)
            if len(pieces) > _CALLS_IN_FLIGHT:
                pieces[-_CALLS_IN_FLIGHT - 1] = np.array(pieces[-_CALLS_IN_FLIGHT - 1])
        return layout.unpack(np.concatenate(pieces)[:count])


def row_by_row(kernel: Kernel, shared: Any, sharding: Sharding) -> Runner:
    """As `BatchRunner`, for too few rows to fill the devices: these divide each row's work."""
    shared = sharding.placed_in(shared)

    def run(vectors: np.ndarray, streams: np.ndarray) -> Any:
        rows = zip(vectors, np.asarray(streams, np.uint32), strict=True)
        results = [sharding.run(kernel, (), vector, shared, stream) for vector, stream in rows]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    return run


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Layout:
    """Of results that come back as one matrix of floats, since each transfer takes time."""

    tree: Any
    parts: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each one's shape and type, in a row

    def unpack(self, packed: np.ndarray) -> Any:
        leaves, end = [], 0
        for shape, dtype in self.parts:
            first, end = end, end + math.prod(shape)
            columns = np.ascontiguousarray(packed[:, first:end], dtype)
            leaves.append(columns.reshape(len(packed), *shape))
        return self.tree.unflatten(leaves)


def _packed(results: Any) -> tuple[jax.Array, _Layout]:
    leaves, tree = jax.tree.flatten(results)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    row = jnp.concatenate([leaf.ravel() for leaf in leaves], dtype=float)
    return row, _Layout(tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=64)
def _compiled(kernel: Kernel, devices: int, turns: int) -> Kernel:
    def each(rows: Any, shared: Any) -> Any:
        def one(vector: Any, *stream: Any) -> Any:
            return kernel(vector, shared, *stream)

        if len(rows[0]) == 1:
            results = one(*(part[0] for part in rows))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)
        return jax.vmap(one)(*rows)

    def over_rows(rows: Any, shared: Any) -> Any:
        return jax.vmap(_packed)(remembered(each, kernel, rows, shared))

    def in_turns(rows: Any, shared: Any) -> Any:
        chunks = tuple(part.reshape(turns, len(part) // turns, *part.shape[1:]) for part in rows)
        packed, layout = lax.map(lambda chunk: over_rows(chunk, shared), chunks)
        return packed.reshape(len(rows[0]), packed.shape[-1]), layout

    return _sharded(in_turns if turns > 1 else over_rows, devices)


def over_devices(kernel: Kernel, count: int) -> Kernel:
    """`kernel(item, shared)` for `count` pytrees, stacked. Each device takes its share in turn.

    This suits work of uneven length, where under vmap all would wait for the slowest.
    """

    def here(mine: np.ndarray, stacked: Any, shared: Any) -> Any:
        share = -(-len(mine) // jax.local_device_count())
        devices = -(-len(mine) // share)
        rows = mine[np.minimum(np.arange(devices * share), len(mine) - 1)]
        padded = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], stacked)
        results = _in_turn(kernel, devices)(padded, shared)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(mine)], results)

    def run(stacked: Any, shared: Any) -> Any:
        if processes.count() == 1:
            return here(np.arange(count), stacked, shared)
        subject = fingerprint(kernel, stacked, shared)
        return processes.share_rows(lambda mine: here(mine, stacked, shared), count, subject)

    return run


@functools.lru_cache(maxsize=16)
def _in_turn(kernel: Kernel, devices: int) -> Kernel:
    return _sharded(lambda rows, shared: lax.map(lambda row: kernel(row, shared), rows), devices)


def _sharded(over_rows: Kernel, devices: int) -> Kernel:
    whole = _everywhere(devices)
    split = NamedSharding(whole.mesh, PartitionSpec("batch"))
    sharded = jax.shard_map(
        over_rows,
        mesh=whole.mesh,
        in_specs=(split.spec, whole.spec),
        out_specs=split.spec,
        check_vma=False,
    )
    call = jax.jit(sharded, in_shardings=(split, whole))
    if not jax.distributed.is_initialized():
        return call
    return lambda rows, shared: call(jax.device_put(rows, split), shared)  # JAX then insists


@functools.cache
def _everywhere(devices: int) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()[:devices]), ("batch",)), PartitionSpec())


_copies: dict[tuple[int, int], jax.Array] = {}


def _on_each(devices: int, leaf: Any) -> jax.Array:
    """A copy on each device. JAX's arrays never change, so theirs are kept while they live."""
    key = devices, id(leaf)
    if key in _copies:
        return _copies[key]
    copy = jax.device_put(leaf, _everywhere(devices))
    if isinstance(leaf, jax.Array) and copy is not leaf:
        _copies[key] = copy
        weakref.finalize(leaf, _copies.pop, key, None)
    return copy
