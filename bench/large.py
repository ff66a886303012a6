"""Large global solutions of the multi-country model, each in a new process with an empty cache.

large.py            22 states at level 3, 40 at level 3 and 100 at level 2
large.py baseline   22 states at level 3, beside the paper's function iteration in NumPy
"""

import json
import sys
import time

import function_iteration
import numpy as np
import pandas as pd
from timing import describe_machine, in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd

SIZES = [(22, 3), (100, 2), (40, 3)]
# The finer quadrature has 10,041 nodes for 20 shocks, so the errors are taken at few points.
ERROR_POINTS = 100


def solve(states: str, level: str, started: str) -> None:
    model = jd.example("multi_country", countries=int(states) // 2)
    solver = jd.Smolyak(int(level))
    solution = jd.solve(model, solver)
    row = {"states": states, "level": level, "cold start (s)": time.time() - float(started)}
    row |= {"CPU (s)": time.process_time(), "peak (GB)": peak_gigabytes()}
    row |= {"steps": solution.iterations, "method": solution.method}
    if states == "22":
        row["again (s)"] = seconds(lambda: jd.solve(model, solver, {"tau": 2.1}))
    row["points"] = len(solution.to_frame())
    row["Euler error"] = solution.euler_errors(ERROR_POINTS).max
    print(json.dumps(row))


def beside_numpy() -> None:
    ours = in_cold_process(__file__, "22", "3")
    model = jd.example("multi_country", countries=11)
    linear = function_iteration.policies_of(jd.solve(model, jd.Perturbation()))
    linear(np.full((1013, 11), 23.0), np.zeros((1013, 11)))  # Its start is not timed.
    started = time.perf_counter()
    k, a, policies, sweeps = function_iteration.solve(11, 3, linear)
    elapsed = time.perf_counter() - started
    gap = np.abs(function_iteration.policies_of(jd.solve(model, jd.Smolyak(3)))(k, a) - policies)
    print(describe_machine())
    print(f"NumPy: {elapsed:.1f} s for {sweeps} sweeps, stopped at a step of 1e-5")
    for name in ("cold start (s)", "again (s)"):
        print(f"jaxdsge, {name[:-4]}: {ours[name]:.1f} s, {elapsed / ours[name]:.1f} times faster")
    print(f"Largest gap between their policies: {gap.max():.1e}")


def main() -> None:
    print(describe_machine())
    for states, level in SIZES:
        row = pd.DataFrame([in_cold_process(__file__, str(states), str(level))])
        print(row.to_string(index=False, float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["baseline"]:
        beside_numpy()
    else:
        solve(*sys.argv[1:]) if sys.argv[1:] else main()
