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
# The work from `rehearse` that has not ended, in its order, with a function that does each piece.
_rehearsals: dict[Future, Callable[[], object]] = {}


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin the work on the machine in use, and return a function that waits for its result.

    If the work is still queued when that function is called, the calling thread does it. If it is
    under way, the calling thread does any queued work from `rehearse` while it waits. Queued work
    is cancelled if the function is garbage collected.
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
    """Queue work whose only use is to compile code that will be needed later.

    It returns a function that cancels the work, unless that has begun.
    """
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
