"""Run work in a background thread, so that an idle core can compile meanwhile."""

import contextvars
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxdsge.backend.machine import machine
from jaxdsge.backend.system import processes

Result = TypeVar("Result")

# One piece of work at a time, since each compilation under way holds hundreds of megabytes.
_WORKER = ThreadPoolExecutor(1)


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin the work on the machine in use, and return a function that waits for its result.

    If other work has kept it from beginning by then, that function does it instead.
    """
    if processes.count() > 1:  # They must all do the same things in the same order.
        return work
    context, work = contextvars.copy_context(), machine().in_use()(work)
    future = _WORKER.submit(context.run, work)
    wait = functools.cache(lambda: context.run(work) if future.cancel() else future.result())
    weakref.finalize(wait, future.cancel)  # Work that nobody can wait for any more need not begin.
    return wait
