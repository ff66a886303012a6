"""Run a function of one vector over many: vmap within a chunk, and a chunk for each device.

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

from jaxdsge.backend.compiler.traces import remembered
from jaxdsge.backend.digest import fingerprint
from jaxdsge.backend.machine import Machine, Workload, machine, require_memory
from jaxdsge.backend.sharding import Sharding, on_each_device
from jaxdsge.backend.system import processes

SMALLEST_SHARE = 4  # rows of a device
_CALLS_IN_FLIGHT = 8
# Dispatching a call costs about as much as evaluating a cheap chunk, so large batches run several
# chunks per call.
_TURNS, _FEWEST_LONG_CALLS = 8, 4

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
        workload: Of one row.
        rows: The usual number. Shapes are fixed for it, and any other number is cut or padded.
    """

    def __init__(self, function: Function, shared: Any, workload: Workload, rows: int):
        self._function, self._shared, self._machine = function, shared, machine()
        self._division, self._wanted = division(workload, rows), -(-rows // processes.count())
        self._subject = fingerprint(function, shared) if processes.count() > 1 else b""
        self._is_sized = not self._machine.is_accelerator
        self._lay_out(self._machine.chunk(workload))

    def __call__(self, *columns: Any) -> Any:
        """The function's results, as NumPy arrays with a row for each row of the columns."""
        columns = tuple(map(np.asarray, columns))
        if self._division.devices > 1:
            shared, run = self._division.placed_in(self._shared), self._division.run
            results = [run(self._function, (), shared, *row) for row in zip(*columns, strict=True)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        if processes.count() == 1:
            return self._here(columns)
        return processes.share_rows(
            lambda mine: self._here(tuple(column[mine] for column in columns)),
            len(columns[0]),
            self._subject + fingerprint(columns),
        )

    def _lay_out(self, chunk: int) -> None:
        rows, available = self._wanted, self._machine.devices
        count = max(1, min(len(available), rows // min(SMALLEST_SHARE, chunk)))
        self._share = share = min(chunk, 1 << (-(-rows // count) - 1).bit_length())
        self._used = min(count, -(-rows // share))
        devices = available[: self._used]
        is_long = share > 1 and rows >= _FEWEST_LONG_CALLS * _TURNS * len(devices) * share
        turns = _TURNS if is_long and not self._machine.is_accelerator else 1
        leaves, tree = jax.tree.flatten(self._shared)
        self.rows_per_call = len(devices) * turns * share
        self._call = _compiled(self._function, tree, devices, turns)
        self._leaves = [_on_each(devices, leaf) for leaf in leaves]

    def _fit_in_memory(self, columns: tuple[np.ndarray, ...]) -> None:
        """Shrink an accelerator's chunk until the compiler says that it fits.

        The workload's estimate is rough, and knows nothing of a gradient's tape.
        """
        while True:
            shapes = tuple(
                jax.ShapeDtypeStruct((self.rows_per_call, *c.shape[1:]), c.dtype) for c in columns
            )
            used = self._call.lower(shapes, self._leaves).compile().memory_analysis()
            needed = used.temp_size_in_bytes + used.output_size_in_bytes
            if needed <= self._machine.chunk_bytes or self._share == 1:
                break
            self._lay_out(self._machine.chunk(Workload(math.ceil(needed / self._share))))
        require_memory("One evaluation", needed, on_device=True)
        self._is_sized = True

    def _here(self, columns: tuple[np.ndarray, ...]) -> Any:
        if not self._is_sized:
            self._fit_in_memory(columns)
        pieces, count = list[Any](), len(columns[0])
        in_flight = 1 if self._machine.is_accelerator else _CALLS_IN_FLIGHT
        for first in range(0, count, self.rows_per_call):
            chosen = np.minimum(np.arange(first, first + self.rows_per_call), count - 1)
            rows = tuple(column[chosen] for column in columns)
            packed, layout = self._call(
                _placed(rows, self._machine.devices[: self._used]), self._leaves
            )
            pieces.append(packed)
            if len(pieces) > in_flight:
                pieces[-in_flight - 1] = np.array(pieces[-in_flight - 1])
        return layout.unpack(np.concatenate(pieces)[:count])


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
def _compiled(function: Function, tree: Any, devices: tuple, turns: int) -> Any:
    def each(rows: Any, shared: Any) -> Any:
        if len(rows[0]) == 1:
            results = function(shared, *(column[0] for column in rows))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)
        return jax.vmap(functools.partial(function, shared))(*rows)

    def over_rows(rows: Any, leaves: list) -> Any:
        return jax.vmap(_packed)(remembered(each, function, rows, tree.unflatten(leaves)))

    def in_turns(rows: Any, leaves: list) -> Any:
        chunks = tuple(part.reshape(turns, len(part) // turns, *part.shape[1:]) for part in rows)
        packed, layout = lax.map(lambda chunk: over_rows(chunk, leaves), chunks)
        return packed.reshape(len(rows[0]), packed.shape[-1]), layout

    return _sharded(in_turns if turns > 1 else over_rows, devices)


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
    whole, split = _everywhere(devices), _by_row(devices)
    return jax.jit(on_each_device(over_rows, whole.mesh, split.spec), in_shardings=(split, whole))


def _placed(rows: Any, devices: tuple) -> Any:
    """With several processes, JAX does not divide NumPy's arrays by itself."""
    return jax.device_put(rows, _by_row(devices)) if jax.distributed.is_initialized() else rows


def _by_row(devices: tuple) -> NamedSharding:
    return NamedSharding(_everywhere(devices).mesh, PartitionSpec("batch"))


@functools.cache
def _everywhere(devices: tuple) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec())


_copies: dict[tuple[tuple, int], jax.Array] = {}


def _on_each(devices: tuple, leaf: Any) -> jax.Array:
    """A copy on each device. JAX's arrays never change, so theirs are kept while they live."""
    key = devices, id(leaf)
    if key in _copies:
        return _copies[key]
    copy = jax.device_put(leaf, _everywhere(devices))
    if isinstance(leaf, jax.Array) and copy is not leaf:
        _copies[key] = copy
        weakref.finalize(leaf, _copies.pop, key, None)
    return copy
