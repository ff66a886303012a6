"""Load and solve a model with 40 variables and 25 states, in a new process with an empty cache."""

import json
import sys
import time
from pathlib import Path

from tables import table
from timing import in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd


def solve(order: str, started: str) -> None:
    model, solver = jd.load(Path(__file__).with_name("countries.mod")), jd.Perturbation(int(order))
    solution = jd.solve(model, solver)
    row = {"Order": order, "Load and solve (s)": time.time() - float(started)}
    row["Peak (GB)"] = peak_gigabytes()
    row["Solve again (s)"] = seconds(lambda: jd.solve(model, solver, {"tau": 3.0}))
    row["First moments (s)"] = seconds(lambda: solution.moments().variance["c1"])
    row["Peak with moments (GB)"] = peak_gigabytes()
    print(json.dumps(row))


def main() -> None:
    table(in_cold_process(__file__, order) for order in "123")


if __name__ == "__main__":
    solve(*sys.argv[1:]) if sys.argv[1:] else main()
