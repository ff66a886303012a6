"""Large global solutions of the multi-country model, each in a new process with an empty cache.

large.py          22 states at level 3, beside the paper's function iteration in NumPy
large.py --full   40 states at level 3, and 100 at level 2
"""

import json
import sys
import time

import function_iteration
import numpy as np
from tables import note, table
from timing import in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd

BESIDE_NUMPY, LARGER = 22, [(40, 3), (100, 2)]
# The finer quadrature has 10,041 nodes for 20 shocks, so the errors are taken at few points.
ERROR_POINTS = 100


def solve(states: str, level: str, started: str) -> None:
    model = jd.example("multi_country", countries=int(states) // 2)
    solver = jd.Smolyak(int(level))
    solution = jd.solve(model, solver)
    elapsed = time.time() - float(started)
    row = {"States": int(states), "Level": int(level), "Points": len(solution.to_frame())}
    row |= {"From a cold start (s)": elapsed, "Peak (GB)": peak_gigabytes()}
    if int(states) == BESIDE_NUMPY:
        row["Again (s)"] = seconds(lambda: jd.solve(model, solver, {"tau": 2.1}))
    row[f"Largest Euler error at {ERROR_POINTS} points"] = float(
        solution.euler_errors(ERROR_POINTS).max
    )
    if int(states) == BESIDE_NUMPY:
        row |= numpy_baseline(model, solution)
    print(json.dumps(row))


def numpy_baseline(model: jd.Model, solution: jd.Solution) -> dict:
    countries = BESIDE_NUMPY // 2
    shape = len(solution.to_frame()), countries
    linear = function_iteration.policies_of(jd.solve(model, jd.Perturbation()))
    linear(np.full(shape, 23.0), np.zeros(shape))  # Its start is not timed.
    started = time.perf_counter()
    k, a, policies, sweeps = function_iteration.solve(countries, 3, linear)
    elapsed = time.perf_counter() - started
    gap = np.abs(function_iteration.policies_of(solution)(k, a) - policies).max()
    return {"peer": (elapsed, sweeps, float(gap))}


def beside_numpy() -> None:
    row = in_cold_process(__file__, str(BESIDE_NUMPY), "3")
    elapsed, sweeps, gap = row.pop("peer")
    table([row])
    note(
        f"The paper's function iteration, in vectorised NumPy, took {elapsed:.0f} s and {sweeps} "
        f"sweeps to reach a step of 1e-5, and ended {gap:.1e} from our policies. jaxdsge is "
        f"{elapsed / row['From a cold start (s)']:.1f} times as fast from a cold start, and "
        f"{elapsed / row['Again (s)']:.1f} times once compiled."
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["--full"]:
        table(in_cold_process(__file__, *map(str, size)) for size in LARGER)
    else:
        solve(*sys.argv[1:]) if sys.argv[1:] else beside_numpy()
