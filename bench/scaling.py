"""How time and memory grow with the size of a job, and what more cores give.

The model is the growth model at level 3. A second process is held to one core, and takes turns with
this one. That needs Linux; elsewhere the comparison is skipped.
"""

import json
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable

if sys.argv[1:] == ["one core"]:  # Before JAX counts them.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import numpy as np
import pandas as pd
from growth_policy import ERRORS
from tables import SKIPPED, note, table
from timing import peak_gigabytes, seconds, side_by_side

import jaxdsge as jd

SMALL, LARGE, HUGE = 32, 2_048, 100_000
FOR_CORES = 20_480  # A call that is much shorter would also time the waking of an idle core.
PARTICLES, DRAWS, TURNS = 10_000, 300, 5
AUTOREGRESSION = """
var y; varexo e; parameters rho; rho = 0.5;
model; y = rho*y(-1) + e; end;
shocks; var e; stderr 1; end;
varobs y;
estimated_params; rho, beta_pdf, 0.5, 0.2; end;
"""


def growth(filter: object = None, repeats: int = 1) -> jd.Likelihood:
    data = pd.concat([jd.example_data("growth_large")] * repeats, ignore_index=True)
    model = jd.example("growth")
    return jd.Likelihood(model, data, jd.Smolyak(3), filter, "steady_state", params=ERRORS)


def batch(likelihood: jd.Likelihood, count: int) -> Callable[[], None]:
    generator = np.random.default_rng(0)
    params = {
        "tau": generator.uniform(40, 60, count),
        "alpha": generator.uniform(0.399, 0.401, count),
    }

    def call() -> None:
        if not np.isfinite(likelihood.batch(params)).all():
            raise RuntimeError("Some vectors failed, and a failure takes less time.")

    return call


def one_huge_call() -> None:
    """First of all, so that the peak is its own."""
    likelihood = growth()
    small, rows = batch(likelihood, SMALL), []
    small()
    batch(likelihood, LARGE)()
    before, times = peak_gigabytes(), [seconds(small) for _ in range(100)]
    huge = seconds(batch(likelihood, HUGE)) / HUGE
    usual = statistics.median(times + [seconds(small) for _ in range(100)]) / SMALL
    for count, each, peak in ((SMALL, usual, before), (HUGE, huge, peak_gigabytes())):
        row = {"Vectors in one call": count, "µs per vector": 1e6 * each}
        rows.append(row | {"Ratio": each / usual, "Peak (GB)": peak})
    table(rows)


def sampling(draws: int) -> Callable[[], object]:
    """Of a likelihood so cheap that any growth in the sampler's own work would show."""
    likelihood = jd.Likelihood(jd.parse(AUTOREGRESSION), {"y": [0.3, 1.0, 0.5]}, jd.Perturbation())
    return lambda: jd.sample(likelihood, jd.ParallelMH(burn_in=0), draws, progress=False)


def ten_times() -> None:
    jobs = {
        f"Periods, in a batch of {LARGE:,}": (100, lambda n: batch(growth(None, n // 100), LARGE)),
        "Particles of the bootstrap filter": (PARTICLES, lambda n: growth(jd.BootstrapParticle(n))),
        "Draws of `ParallelMH`, on an autoregression": (DRAWS, sampling),
        "Vectors in a batch": (LARGE, lambda n: batch(growth(), n)),
    }
    rows = []
    for name, (size, job) in jobs.items():
        calls = {"once": job(size), "tenfold": job(10 * size)}
        (_, once), (_, tenfold) = side_by_side(calls, rounds=2, repeats=1).values()
        row = {"": name, "Size": size, "Seconds": once}
        rows.append(row | {"At ten times the size": tenfold, "Ratio": tenfold / once})
    table(rows, "Time that grows in proportion gives a ratio of 10. Fixed costs make it less.")


def more_cores() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    if cores < 2:
        note(f"One core beside several: {SKIPPED}.")
        return
    call, ours, single = batch(growth(), FOR_CORES), [], []
    command, pipe = [sys.executable, __file__, "one core"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as other:
        for _ in range(TURNS + 1):
            print(file=other.stdin)
            single.append(json.loads(other.stdout.readline()))
            ours.append(seconds(call))
    times = {1: statistics.median(single[1:]), cores: statistics.median(ours[1:])}
    table(
        (
            {"Cores": count, "µs per vector": 1e6 * time / FOR_CORES, "Faster by": times[1] / time}
            for count, time in times.items()
        ),
        f"A batch of {FOR_CORES:,}:",
    )


def serve() -> None:
    call = batch(growth(), FOR_CORES)
    for _ in sys.stdin:
        print(seconds(call), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.ResultWarning)  # The short runs do not converge.
    if sys.argv[1:]:
        serve()
    else:
        one_huge_call()
        more_cores()
        ten_times()
