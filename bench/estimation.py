"""Whole estimations with default settings, each in a new process with an empty compilation cache.

Times run from the start of the process. Winschel and Kraetzig (2008) report two hours on
16 processors for the growth model. --full runs the other two data sets.
"""

import json
import sys
import time

from tables import table
from timing import in_cold_process, peak_gigabytes

import jaxdsge as jd

USUAL, FULL = ["growth_small"], ["growth_large", "growth_us"]


def estimate(data: str, started: str) -> None:
    model, init = ("growth_us", "stationary") if data == "growth_us" else ("growth", "steady_state")
    likelihood = jd.Likelihood(jd.example(model), jd.example_data(data), init=init)
    float(likelihood())
    first = time.time() - float(started)
    posterior = jd.sample(likelihood, progress=False)
    evidence = float(posterior.marginal_likelihood())
    row = {
        "Data": f"`{data}`",
        "First value (s)": first,
        "Total (s)": time.time() - float(started),
        "Peak (GB)": peak_gigabytes(),
        "Burn-in": int(posterior.burn_in),
        "Largest R-hat": f"{max(posterior.r_hat.values()):.3f}",
        "Least effective sample": float(min(posterior.ess.values())),
        "Log marginal likelihood": f"{evidence:.2f}",
    }
    print(json.dumps(row))


if __name__ == "__main__":
    if sys.argv[1:] in ([], ["--full"]):
        table(in_cold_process(__file__, data) for data in (FULL if sys.argv[1:] else USUAL))
    else:
        estimate(*sys.argv[1:])
