"""The whole of `jaxdsge estimate` with its default sampler, from an empty compilation cache.

Without arguments it runs the bundled examples. Otherwise each argument is what follows `estimate`:

    python bench/estimate_command.py fs2000.mod "Smets_Wouters_2007.mod --first-obs 71"

With `--beside FOLDER`, each also runs from the checkout of another version in that folder.
"""

import argparse
import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tables import table

EXAMPLES = ["growth_us", "growth --level 3", "smets_wouters"]
LARGER = ["nk_zlb_us --level 3", "medium_nk --order 2", "medium_nk --order 3"]
HERE = Path(__file__).resolve().parents[1]


def estimated(arguments: str, keep_in: str | None = None, checkout: Path = HERE) -> dict:
    words = shlex.split(arguments)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as printed:
        command = [sys.executable, "-P", "-m", "jaxdsge", "estimate", *words, "--json"]
        started = time.perf_counter()
        process = subprocess.Popen(
            [*command, "--output", f"{keep_in or folder}/results"],
            env=os.environ
            | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": str(checkout)},
            stdout=printed,
        )
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - started
        printed.seek(0)
        result = json.load(printed)
    row = {"`jaxdsge estimate`": f"`{shlex.join([Path(words[0]).name, *words[1:]])}`"}
    if "error" in result:
        return row | {"Error": result["error"]}
    summary, modes = result["summary"].values(), result["modes"].values()
    return row | {
        "Seconds": seconds,
        "Peak (GB)": usage.ru_maxrss / 2**20,
        "Chains x draws": f"{result['chains']} x {result['draws']:,}",
        "Largest R-hat": f"{max(line['r_hat'] for line in summary):.3f}",
        "Least effective sample": min(
            *(line["ess"] for line in summary), *result["tail_ess"].values()
        ),
        "Modes": ", ".join(f"{mode['probability']:.0%}" for mode in modes),
        "Log marginal likelihood": f"{result['marginal_likelihood']['value']:.2f}",
    }


def beside(arguments: str, other: Path | None) -> dict:
    row = estimated(arguments)
    if other:
        theirs = estimated(arguments, checkout=other.resolve())
        row["Other's seconds"] = theirs.get("Seconds")
        row["Its log marginal likelihood"] = theirs.get("Log marginal likelihood")
        row["Times as fast"] = theirs.get("Seconds", math.nan) / row.get("Seconds", math.nan)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--full", action="store_true", help="the larger nonlinear examples")
    parser.add_argument("--beside", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    cases = options.cases or (LARGER if options.full else EXAMPLES)
    table(beside(case, options.beside) for case in cases)
