"""Whole estimations with default settings, each in a new process with an empty compilation cache.

Times run from the start of the process. Winschel and Kraetzig (2008) report two hours on
16 processors for the growth model.
"""

import json
import sys
import time

import pandas as pd
from timing import describe_machine, in_cold_process, peak_gigabytes

import jaxdsge as jd

CASES = [
    ("growth", "growth_large", "steady_state"),
    ("growth", "growth_small", "steady_state"),
    ("growth_us", "growth_us", "stationary"),
]


def estimate(model: str, data: str, init: str, key: str, started: str) -> None:
    likelihood = jd.Likelihood(jd.example(model), jd.example_data(data), init=init)
    float(likelihood())
    first = time.time() - float(started)
    posterior = jd.sample(likelihood, key=int(key))
    evidence = float(posterior.marginal_likelihood())
    row = {
        "data": data,
        "key": key,
        "first value (s)": round(first, 1),
        "all (s)": round(time.time() - float(started)),
        "peak (GB)": peak_gigabytes(),
        "burn-in": posterior.burn_in,
        "R-hat": round(max(posterior.r_hat.values()), 3),
        "least ESS": round(min(posterior.ess.values())),
        "log marginal likelihood": round(evidence, 2),
    }
    print(json.dumps(row))


def main() -> None:
    rows = [in_cold_process(__file__, *case, key) for case in CASES for key in "012"]
    print(describe_machine())
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    estimate(*sys.argv[1:]) if sys.argv[1:] else main()
