"""The machine: its devices, their memory, and how many parameter vectors fill them.

Nothing else in the package asks JAX for the platform.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import psutil

from jaxdsge.errors import Error

# A CPU's chunk should stay in the cache. An accelerator's call takes nearly as long for few
# vectors as for many, so its chunk is as large as its memory allows.
CPU_CHUNK, _CPU_CHUNK_BYTES = 32, 2**28
_ACCELERATOR_CHUNK = 2**16
_CHUNK_SHARE = 0.5  # of a device's memory. The rest is for the results, and for other programs.
_UNSHARED_WORK = 500_000  # operations in a batch of factorisations; see `cpu_chunk_for`


class Workload(NamedTuple):
    """What one evaluation of a function asks of a device."""

    working_bytes: int = 0  # about how much memory it holds
    cpu_chunk: int = CPU_CHUNK  # how many evaluations a CPU should take together, under vmap
    useful_devices: int = 1  # among how many devices one evaluation can be divided with gain


def cpu_chunk_for(order: int) -> int:
    """The CPU's chunk for a function that factorises matrices of this order.

    From about a million operations, jaxlib shares a batch of matrices out over XLA's threads and
    waits for them. When every device does so at once, no thread is left, and the process hangs.
    """
    return min(CPU_CHUNK, _power_of_two_within(_UNSHARED_WORK / max(order, 1) ** 3))


@dataclass(frozen=True)
class Machine:
    """This process's devices of one platform. On a CPU, each core is a device.

    Attributes:
        devices: JAX's objects for them.
        is_accelerator: Whether they are anything but a CPU's cores.
        name: The kind of device, for messages.
        device_bytes: The memory that one device can use. A CPU's cores all share the host's.
        host_bytes: The host's memory.
    """

    devices: tuple[Any, ...]
    is_accelerator: bool
    name: str
    device_bytes: int
    host_bytes: int

    def __str__(self) -> str:
        count = len(self.devices)
        if not self.is_accelerator:
            return f"{count} CPU core{'s' * (count > 1)}"
        return f"{count} x {self.name}" if count > 1 else self.name

    def __deepcopy__(self, _: dict) -> "Machine":
        return self  # JAX cannot copy its devices.

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Inside, this thread computes on these devices."""
        token = _in_use.set(self)
        try:
            # JAX compiles anew for each default device, so it is changed only if it must be.
            is_default = self.devices[0] == _of_default_device().devices[0]
            with contextlib.nullcontext() if is_default else jax.default_device(self.devices[0]):
                yield
        finally:
            _in_use.reset(token)

    @property
    def chunk_bytes(self) -> float:
        """The most memory that one device's chunk of a batch may hold."""
        if self.is_accelerator:
            return _CHUNK_SHARE * self.device_bytes
        return min(_CPU_CHUNK_BYTES, _CHUNK_SHARE * self.host_bytes / len(self.devices))

    def chunk(self, workload: Workload) -> int:
        """How many evaluations fill one device. It is a power of two, so few shapes compile."""
        most = _ACCELERATOR_CHUNK if self.is_accelerator else workload.cpu_chunk
        return _power_of_two_within(min(most, self.chunk_bytes / max(workload.working_bytes, 1)))


_in_use = contextvars.ContextVar[Machine | None]("machine", default=None)


def machine() -> Machine:
    """The machine in use: the innermost `Machine.in_use`, or else that of JAX's default device."""
    return _in_use.get() or _of_default_device()


def _of_default_device() -> Machine:
    default = jax.config.values["jax_default_device"]  # None, a device, or the name of a platform
    return _described(getattr(default, "platform", default))


def cpu() -> Machine:
    """The CPU's cores as a machine, or the machine in use if JAX has no CPU backend."""
    try:
        return _described("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return machine()


@functools.cache
def _described(platform: str | None) -> Machine:
    devices, host = tuple(jax.local_devices(backend=platform)), psutil.virtual_memory().total
    own = (devices[0].memory_stats() or {}).get("bytes_limit", host)
    return Machine(devices, devices[0].platform != "cpu", devices[0].device_kind, own, host)


def require_memory(what: str, needed: float, *, on_device: bool = False) -> None:
    """Refuse at once a request that cannot fit in the host's memory, or in one device's."""
    here = machine()
    holder, available = "this machine", here.host_bytes
    if on_device and here.is_accelerator:
        holder, available = f"the {here.name}", here.device_bytes
    if needed > available:
        raise Error(
            f"{what} would take about {needed / 2**30:,.0f} GB of memory, and {holder} has "
            f"{available / 2**30:,.0f} GB. Ask for less."
        )


def _power_of_two_within(limit: float) -> int:
    return 1 << max(int(limit), 1).bit_length() - 1
