"""Run a function of one vector over many: vmap within a chunk, and a chunk for each device.

Several processes each take a share of the rows, and then all get all the results.
"""

import functools
import math
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsge.backend.compiler.traces import remembered
from jaxdsge.backend.digest import fingerprint
from jaxdsge.backend.machine import Machine, Workload, machine, require_memory
from jaxdsge.backend.sharding import Sharding, on_each_device
from jaxdsge.backend.system import processes
from jaxdsge.backend.tracing import concretely

SMALLEST_SHARE = 4  # the fewest rows for which another device is worth using
_CHUNKS_IN_FLIGHT = 16  # A CPU device is given about this many chunks ahead of their results.
# Dispatching a call costs about as much as evaluating a cheap chunk, so a call on a CPU may run
# this many chunks. It does if they are single rows and fit in memory, or if the batch is large.
_CHUNKS_PER_CALL = 8
_FEWEST_LONG_CALLS = 4  # A batch is large if it fills this many such calls.

Function = Callable[..., Any]


def division(workload: Workload, rows: int) -> Sharding:
    """How to divide one evaluation among the devices.

    It is divided only when there are too few rows to occupy them.
    """
    useful, devices = workload.useful_devices, len(machine().devices)
    if processes.count() > 1 or 2 * rows > min(useful, devices):
        return Sharding()
    return Sharding.over(useful, devices)


class BatchRunner:
    """Evaluates `function(shared, *row)` for each row of some arrays, on all devices.

    Devices never wait for each other inside a call, unless they divide each row's work.

    Args:
        function: It must be hashable, since equal functions share their compiled code.
        shared: A pytree of what is the same for all rows.
        workload: What evaluating one row asks of a device.
        rows: The usual number of rows. Shapes are fixed for it, and other batches cut or padded.
    """

    def __init__(self, function: Function, shared: Any, workload: Workload, rows: int):
        self._function, self._shared, self._machine = function, shared, machine()
        self._division, self._local_rows = division(workload, rows), -(-rows // processes.count())
        self._subject = fingerprint(function, shared) if processes.count() > 1 else b""
        self._fits_memory = not self._machine.is_accelerator
        self._lay_out(workload)

    def __call__(self, *columns: Any) -> Any:
        """The function's results, as NumPy arrays with a row for each row of the columns."""
        columns = tuple(map(np.asarray, columns))
        if self._division.devices > 1:
            shared, run = self._division.placed_in(self._shared), self._division.run
            results = [run(self._function, (), shared, *row) for row in zip(*columns, strict=True)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        if processes.count() == 1:
            return self._run_locally(columns)
        return processes.share_rows(
            lambda mine: self._run_locally(tuple(column[mine] for column in columns)),
            len(columns[0]),
            self._subject + fingerprint(columns),
        )

    def _lay_out(self, workload: Workload) -> None:
        """Choose the devices, the rows in each one's chunk, and the most chunks in a call."""
        rows, available = self._local_rows, self._machine.devices
        chunk = self._machine.chunk(workload)
        count = max(1, min(len(available), rows // min(SMALLEST_SHARE, chunk)))
        self._share = share = min(chunk, 1 << (-(-rows // count) - 1).bit_length())
        self._used = min(count, -(-rows // share))
        devices = available[: self._used]
        is_long = rows >= _FEWEST_LONG_CALLS * _CHUNKS_PER_CALL * len(devices) * share
        # A call holds the results of all its chunks, which the working memory includes.
        is_small = _CHUNKS_PER_CALL * workload.working_bytes <= self._machine.chunk_bytes
        loops = not self._machine.is_accelerator and (is_small if chunk == 1 else is_long)
        self._most_chunks = _CHUNKS_PER_CALL if loops else 1
        leaves, tree = jax.tree.flatten(self._shared)
        self.rows_per_call = len(devices) * self._most_chunks * share
        self._call = _compiled(self._function, tree, devices, self._most_chunks)
        self._leaves = [_replicated_copy(devices, leaf) for leaf in leaves]

    def _fit_in_memory(self, columns: tuple[np.ndarray, ...]) -> None:
        """Shrink an accelerator's chunk until the compiler says that it fits.

        The workload's estimate is rough, and knows nothing of a gradient's tape.
        """
        while True:
            shapes = tuple(
                jax.ShapeDtypeStruct((self.rows_per_call, *c.shape[1:]), c.dtype) for c in columns
            )
            used = self._call.lower(shapes, (np.int32(1), self._leaves)).compile().memory_analysis()
            needed = used.temp_size_in_bytes + used.output_size_in_bytes
            if needed <= self._machine.chunk_bytes or self._share == 1:
                break
            self._lay_out(Workload(math.ceil(needed / self._share)))
        require_memory("One evaluation", needed, on_device=True)
        self._fits_memory = True

    def _run_locally(self, columns: tuple[np.ndarray, ...]) -> Any:
        """Evaluate the rows on this process's devices. The last row pads the last call."""
        if not self._fits_memory:
            self._fit_in_memory(columns)
        count, devices = len(columns[0]), self._machine.devices[: self._used]
        in_flight = 1 if self._machine.is_accelerator else _CHUNKS_IN_FLIGHT // self._most_chunks
        slots = np.arange(self._most_chunks * self._share)  # of one device
        pieces, running = list[np.ndarray](), deque[tuple[jax.Array, np.ndarray]]()

        def collect() -> None:
            packed, filled = running.popleft()
            pieces.append(np.asarray(packed)[filled])

        for first in range(0, count, self.rows_per_call):
            chunks = min(-((first - count) // (self._used * self._share)), self._most_chunks)
            each = chunks * self._share
            chosen = first + (each * np.arange(self._used)[:, None] + slots).ravel()
            rows = tuple(column[np.minimum(chosen, count - 1)] for column in columns)
            shared = _on_all(devices, chunks), self._leaves
            packed, layout = self._call(_placed(rows, devices), shared)
            running.append((packed, np.tile(slots < each, self._used)))
            if len(running) > in_flight:
                collect()
        while running:
            collect()
        return layout.unpack(np.concatenate(pieces)[:count])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Layout:
    """How to unpack results that come back as one matrix of floats, to save on transfers."""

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
    """One row's results as a single vector of floats, and the layout that unpacks it."""
    leaves, tree = jax.tree.flatten(results)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    row = jnp.concatenate([leaf.ravel() for leaf in leaves], dtype=float)
    return row, _Layout(tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=64)
def _compiled(function: Function, tree: Any, devices: tuple, most_chunks: int) -> Any:
    """The jitted call `(rows, (chunks, leaves)) -> (packed, layout)`.

    Each device is given rows for `most_chunks`, and evaluates only the first `chunks`, so that one
    program serves batches of all sizes. `tree` unflattens the shared leaves.
    """

    def each(rows: Any, shared: Any) -> Any:
        if len(rows[0]) == 1:
            results = function(shared, *(column[0] for column in rows))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)
        return jax.vmap(functools.partial(function, shared))(*rows)

    def over_rows(rows: Any, leaves: list) -> Any:
        return jax.vmap(_packed)(remembered(each, function, rows, tree.unflatten(leaves)))

    def chunk_by_chunk(rows: Any, shared: tuple[jax.Array, list]) -> Any:
        chunks, leaves = shared
        if most_chunks == 1:
            return over_rows(rows, leaves)
        evaluate, size = jax.jit(over_rows), len(rows[0]) // most_chunks

        def chunk(number: Any) -> Any:
            return tuple(lax.dynamic_slice_in_dim(part, number * size, size) for part in rows)

        def with_chunk(number: jax.Array, packed: jax.Array) -> jax.Array:
            results = evaluate(chunk(number), leaves)[0]
            return lax.dynamic_update_slice_in_dim(packed, results, number * size, 0)

        one, layout = evaluate.eval_shape(chunk(0), leaves)
        return lax.fori_loop(0, chunks, with_chunk, jnp.zeros((len(rows[0]), one.shape[1]))), layout

    return _sharded(chunk_by_chunk, devices)


def over_devices(function: Function, shared: Any, stacked: Any) -> Any:
    """`function(shared, item)` for each of the pytrees that are stacked along a first axis.

    A CPU's core takes its items one after another. That suits work of uneven length, where under
    vmap all would wait for the slowest.
    """
    here, count = machine(), len(jax.tree.leaves(stacked)[0])

    def work(mine: np.ndarray) -> Any:
        share = -(-len(mine) // len(here.devices))
        devices = here.devices[: -(-len(mine) // share)]
        rows = mine[np.minimum(np.arange(len(devices) * share), len(mine) - 1)]
        padded = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], stacked)
        results = _item_by_item(function, here, devices)(_placed(padded, devices), shared)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(mine)], results)

    if processes.count() == 1:
        return work(np.arange(count))
    return processes.share_rows(work, count, fingerprint(function, stacked, shared))


@functools.lru_cache(maxsize=16)
def _item_by_item(function: Function, here: Machine, devices: tuple) -> Any:
    def over_rows(rows: Any, shared: Any) -> Any:
        one = functools.partial(function, shared)
        return jax.vmap(one)(rows) if here.is_accelerator else lax.map(one, rows)

    return _sharded(over_rows, devices)


def _sharded(over_rows: Function, devices: tuple) -> Any:
    """Jit `over_rows(rows, shared)`, with the rows divided among the devices."""
    whole, split = _replicated(devices), _by_row(devices)
    return jax.jit(on_each_device(over_rows, whole.mesh, split.spec), in_shardings=(split, whole))


def _placed(rows: Any, devices: tuple) -> Any:
    """The rows divided among the devices, which JAX does not do itself with several processes."""
    return jax.device_put(rows, _by_row(devices)) if jax.distributed.is_initialized() else rows


def _by_row(devices: tuple) -> NamedSharding:
    return NamedSharding(_replicated(devices).mesh, PartitionSpec("batch"))


@functools.cache
def _replicated(devices: tuple) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec())


@functools.cache
def _on_all(devices: tuple, count: int) -> jax.Array:
    """A small count on each device. It is kept, since sending it would slow every call."""
    with concretely():  # A caller's trace must not end up in the cache.
        return jax.device_put(np.int32(count), _replicated(devices))


_copies: dict[tuple[tuple, int], jax.Array] = {}


def _replicated_copy(devices: tuple, leaf: Any) -> jax.Array:
    """`leaf`, copied to each device. A JAX array's copy is reused while the array lives."""
    key = devices, id(leaf)
    if key in _copies:
        return _copies[key]
    copy = jax.device_put(leaf, _replicated(devices))
    if isinstance(leaf, jax.Array) and copy is not leaf:
        _copies[key] = copy
        weakref.finalize(leaf, _copies.pop, key, None)
    return copy
