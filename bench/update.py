"""Smets-Wouters with four more quarters: an update of the old posterior, beside a fresh run.

Each starts in its own process with an empty compilation cache, and the update from a saved run.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from tables import note, table
from timing import in_cold_process

import jaxdsge as jd

NEW_QUARTERS = 4
CAPTION = "`smets_wouters` with four more quarters, compilation included."


def one_run(kind: str, path: str) -> None:
    model, data = jd.example("smets_wouters"), jd.example_data("us_medium_scale")
    started = time.perf_counter()
    if kind == "update":
        posterior = jd.load_results(path).update(data)
    else:
        posterior = jd.sample(jd.Likelihood(model, data[:-NEW_QUARTERS] if kind == "old" else data))
    seconds = time.perf_counter() - started
    if kind == "old":
        posterior.save(path)
    row = {
        "Time (s)": seconds,
        "Converged": posterior.converged,
        "Largest R-hat": f"{max(posterior.r_hat.values()):.3f}",
        "Least effective sample": min(posterior.ess.values()),
        "Log marginal likelihood": f"{posterior.marginal_likelihood():.2f}",
    }
    print(json.dumps({"row": row, "summary": posterior.summary()[["mean", "sd"]].to_dict()}))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "old.jaxdsge"))
        _, fresh, updated = (in_cold_process(__file__, k, path) for k in ("old", "fresh", "update"))
    table([{"Run": "fresh", **fresh["row"]}, {"Run": "update", **updated["row"]}], CAPTION)
    first, second = (pd.DataFrame(run["summary"]) for run in (fresh, updated))
    gap = ((first["mean"] - second["mean"]) / first["sd"]).abs().max()
    share = updated["row"]["Time (s)"] / fresh["row"]["Time (s)"]
    note(f"The update takes {share:.2f} of the time. No mean differs by over {gap:.2f} s.d.")


if __name__ == "__main__":
    one_run(*sys.argv[1:3]) if len(sys.argv) > 1 else main()
