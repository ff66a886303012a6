"""Drop compiled code now and then, so that a process can go through any number of models.

JAX keeps every program that it has compiled, whether or not its model is still in use. A
likelihood takes some 20 MB and 300 memory maps, and Linux ends a process at about 65,000 maps. JAX
cannot drop one program alone, so all go. Those still needed come back from the cache on disk.
"""

import contextlib
import ctypes
import functools
import gc
import sys
from collections.abc import Hashable, Iterator

import jax
import psutil

from jaxdsge.backend.tracing import is_tracing

most_kept = 32  # different models, with their solvers and filters
_seen: set[int] = set()
_LONG_COMPILATION = 1.0  # seconds
_LARGE_PROCESS = 2e9  # bytes
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def make_room_for(kernel: Hashable) -> None:
    """Drop all compiled code if `kernel` is new and `most_kept` others have been seen.

    Call this before `kernel` is compiled.
    """
    try:
        identity = hash(kernel)
    except TypeError:
        identity = id(kernel)
    if identity not in _seen and len(_seen) >= most_kept and not is_tracing():
        drop_compiled_code()
    _seen.add(identity)


@contextlib.contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Make Python look for cycles rarely. That takes a quarter of the time of tracing otherwise."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], _OBJECTS_BETWEEN_COLLECTIONS))
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def uses_much_memory() -> bool:
    """Whether the process uses so much memory that compiled code is worth dropping."""
    return psutil.Process().memory_info().rss > _LARGE_PROCESS


def drop_compiled_code() -> None:
    _seen.clear()
    jax.clear_caches()
    gc.collect()


@functools.cache
def return_memory_after_compiling() -> None:
    """From now on, give freed memory back to the system after each long compilation, on Linux.

    The C library otherwise keeps what each compiler thread once used. The command line calls this.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def after(event: str, seconds: float, **_: object) -> None:
        if trim and seconds > _LONG_COMPILATION and event.endswith("backend_compile_duration"):
            trim(0)

    jax.monitoring.register_event_duration_secs_listener(after)  # type: ignore[arg-type]
