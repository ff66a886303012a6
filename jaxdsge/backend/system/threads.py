"""Run work in a background thread, so that an idle core can compile meanwhile."""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxdsge.backend.machine import machine
from jaxdsge.backend.system import processes

Result = TypeVar("Result")

# One piece of work at a time, since each compilation under way holds hundreds of megabytes.
_WORKER = ThreadPoolExecutor(1)
_rehearsals: dict[Future, Callable[[], object]] = {}  # those that have not ended, in their order


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin the work on the machine in use, and return a function that waits for its result.

    If other work has kept it from beginning by then, that function does it instead. While it waits,
    it does any rehearsals that have not begun.
    """
    if processes.count() > 1:  # They must all do the same things in the same order.
        return work
    future, run = _submitted(work)

    @functools.cache
    def wait() -> Result:
        if future.cancel():
            return run()
        for other in list(_rehearsals):
            if not future.done() and (rehearsal := _rehearsals.pop(other, None)) and other.cancel():
                with contextlib.suppress(Exception):  # The real work will meet it again.
                    rehearsal()
        return future.result()

    weakref.finalize(wait, future.cancel)  # Work that nobody can wait for any more need not begin.
    return wait


def rehearse(work: Callable[[], object]) -> Callable[[], object]:
    """Begin work whose only use is to compile code. The result cancels it, unless it has begun."""
    if processes.count() > 1:
        return lambda: None
    future, run = _submitted(work)
    _rehearsals[future] = run
    future.add_done_callback(lambda ended: _rehearsals.pop(ended, None))
    return future.cancel


def _submitted(work: Callable[[], Result]) -> tuple[Future, Callable[[], Result]]:
    """The work's place in the queue, and a function that does it in any thread instead."""
    run = functools.partial(contextvars.copy_context().run, machine().in_use()(work))
    return _WORKER.submit(run), run
