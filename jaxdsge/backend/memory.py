"""Refuse at once a request that cannot fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path

from jaxdsge.errors import Error

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def available() -> float:
    """The machine's memory in bytes, or its container's limit. Infinite if neither is known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(what: str, needed: float) -> None:
    if needed > available():
        raise Error(
            f"{what} would take about {needed / 2**30:,.0f} GB of memory, and this machine has "
            f"{available() / 2**30:,.0f} GB. Ask for less."
        )
