"""One computation on many devices: all run the whole of it, but divide its costly rows."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsge.backend.digest import fingerprint
from jaxdsge.backend.machine import machine
from jaxdsge.backend.system import processes

_AXIS = "rows"
# Two threads' programs could each hold one device, and wait for ever for the other.
_ONE_AT_A_TIME = threading.Lock()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sharding:
    """The devices among which one computation divides the rows of its large arrays.

    With more than one device, `index`, `local`, `whole`, `unpadded` and `total` work only inside
    `run`. With one, they work anywhere and divide nothing.
    """

    devices: int = 1  # in all processes together

    @staticmethod
    def over(useful: int, most_in_each: int) -> "Sharding":
        """A sharding over about `useful` devices, or over one if fewer than two are useful.

        Each process gives the same number of devices, and at most `most_in_each`.
        """
        if useful < 2:
            return Sharding()
        count = processes.count()
        there = len(machine().devices) if count == 1 else min(map(len, _by_process()))
        return Sharding(count * max(1, min(-(-useful // count), most_in_each, there)))

    def placed_in(self, tree: Any) -> Any:
        """`tree`, with this in place of each sharding that it holds."""

        def is_sharding(node: Any) -> bool:
            return isinstance(node, Sharding)

        return jax.tree.map(lambda n: self if is_sharding(n) else n, tree, is_leaf=is_sharding)

    @property
    def index(self) -> Any:
        """The position of this device, from 0."""
        return 0 if self.devices == 1 else lax.axis_index(_AXIS)

    def local(self, rows: Array) -> Array:
        """This device's share of the rows. Copies of the last row pad the last shares."""
        if self.devices == 1:
            return rows
        share = -(-len(rows) // self.devices)
        index = lax.axis_index(_AXIS) * share + jnp.arange(share)
        return jnp.asarray(rows)[jnp.minimum(index, len(rows) - 1)]

    def whole(self, local_rows: Array, rows: int) -> Array:
        """All devices' shares, joined and cut to `rows` rows. It undoes `local`."""
        return (
            local_rows
            if self.devices == 1
            else lax.all_gather(local_rows, _AXIS, tiled=True)[:rows]
        )

    def unpadded(self, local_rows: Array, rows: int) -> Array:
        """A share of `rows` rows with its padding set to zero, so that a `total` ignores it."""
        if self.devices == 1:
            return local_rows
        is_real = lax.axis_index(_AXIS) * len(local_rows) + jnp.arange(len(local_rows)) < rows
        return jnp.where(is_real.reshape(-1, *[1] * (local_rows.ndim - 1)), local_rows, 0.0)

    def total(self, part: Array) -> Array:
        """The sum of all devices' parts."""
        # Not psum: every device must add in the same order, to leave a loop at the same step.
        return part if self.devices == 1 else lax.all_gather(part, _AXIS).sum(axis=0)

    def run(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        """`function(*static, *arguments)`, compiled. The results are ordinary local arrays."""
        count = processes.count()
        groups = _by_process() if count > 1 else [list(machine().devices)]
        chosen = [device for group in groups for device in group[: self.devices // count]]
        mesh = Mesh(np.array(chosen), (_AXIS,))
        arguments = jax.tree.map(np.asarray, arguments)
        if count > 1:
            processes.exchange(b"", fingerprint(static, jax.tree.leaves(arguments), self))
            _connect(mesh)
        everywhere = NamedSharding(mesh, PartitionSpec())
        arguments = jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, everywhere, lambda _: leaf),
            arguments,
        )
        with _ONE_AT_A_TIME, processes.in_contact():
            results = _compiled(function, static, mesh)(*arguments)
            return jax.tree.map(lambda r: jnp.asarray(np.asarray(r.addressable_data(0))), results)


def on_each_device(
    function: Callable[..., Any], mesh: Any, rows: PartitionSpec
) -> Callable[[Any, Any], Any]:
    """`jax.shard_map` of `function(divided, shared)`, whose results are divided by `rows` too.

    Empty arrays are made inside and not passed in. XLA drops such an input, and in JAX 0.11 its
    partitioner then reads the input's sharding from an empty list, which ends the process.
    """

    def mapped(divided: Any, shared: Any) -> Any:
        filled, empty = eqx.partition(shared, lambda leaf: jnp.size(leaf) > 0)

        def inside(divided: Any, filled: Any) -> Any:
            made = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), empty)
            return function(divided, eqx.combine(filled, made))

        specs = rows, PartitionSpec()
        sharded = jax.shard_map(inside, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return sharded(divided, filled)

    return mapped


def _by_process() -> list[list]:
    platform = machine().devices[0].platform
    return [jax.local_devices(process, platform) for process in range(processes.count())]


@functools.lru_cache(maxsize=16)
def _compiled(function: Callable[..., Any], static: tuple, mesh: Mesh) -> Callable[..., Any]:
    mapped = on_each_device(lambda _, given: function(*static, *given), mesh, PartitionSpec())
    return jax.jit(lambda *arguments: mapped((), arguments))


@functools.cache
def _connect(mesh: Mesh) -> None:
    """Make the devices' first exchange now, while the processes are in step.

    A first exchange can time out, and one process may compile for longer than the others wait.
    """
    gather = _compiled(lambda: lax.all_gather(lax.axis_index(_AXIS), _AXIS), (), mesh)
    with processes.first_contact():
        gather().block_until_ready()
