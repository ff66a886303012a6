"""Measuring, for every benchmark."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import jax


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


def side_by_side(
    calls: Mapping[str, Callable[[], object]], rounds: int = 30, repeats: int = 10
) -> dict[str, tuple[float, float]]:
    """Each call's first time, compilation included, and its median time after that.

    The calls take turns, so that a busy spell on the machine slows all alike.
    """
    first = {name: seconds(call) for name, call in calls.items()}
    later: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            later[name] += [seconds(call) for _ in range(repeats)]
    return {name: (first[name], statistics.median(later[name])) for name in calls}


def in_cold_process(script: str, *arguments: str) -> dict:
    """Run a script with an empty compilation cache. It gets the start time as its last argument,
    and prints a line of JSON."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, script, *arguments, str(time.time())]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        return json.loads(subprocess.check_output(command, env=environment))


def peak_gigabytes() -> float:
    """Of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # There, the usage's figure starts from the parent process's.
        return round(int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20, 2)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30, 2)
