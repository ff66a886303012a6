"""Work that goes on beside the main thread's, as compiling can on a core that is idle."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxdsge.backend.machine import machine
from jaxdsge.backend.system import processes

Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin the work on the machine in use, and return a function that waits for its result."""
    if processes.count() > 1:  # They must all do the same things in the same order.
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, machine().in_use()(work))
    pool.shutdown(wait=False)
    return future.result
