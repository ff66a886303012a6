"""Load and solve a model with 40 variables and 25 states, in a new process with an empty cache."""

import json
import sys
import time
from pathlib import Path

import pandas as pd
from timing import describe_machine, in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd


def solve(order: str, started: str) -> None:
    model, solver = jd.load(Path(__file__).with_name("countries.mod")), jd.Perturbation(int(order))
    solution = jd.solve(model, solver)
    row = {"order": order, "load and solve (s)": time.time() - float(started)}
    row["peak (GB)"] = peak_gigabytes()
    row["solve again (s)"] = seconds(lambda: jd.solve(model, solver, {"tau": 3.0}))
    row["moments (s)"] = seconds(lambda: solution.moments().variance["c1"])
    row["peak with moments (GB)"] = peak_gigabytes()
    print(json.dumps(row))


def main() -> None:
    rows = [in_cold_process(__file__, order) for order in "123"]
    print(describe_machine())
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    solve(*sys.argv[1:]) if sys.argv[1:] else main()
