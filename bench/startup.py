"""How long an estimation takes to begin sampling: at its first start, and at a second one.

The clock runs from the start of the process until the first checkpoint appears, which follows the
search for starting points and the first sweeps.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tables import table

SCRIPT = """
import jaxdsge as jd
likelihood = jd.Likelihood(jd.example("growth_us"), jd.example_data("growth_us"))
jd.sample(likelihood, checkpoint="run.jaxdsge", checkpoint_every=0)
"""
COMMAND = "-m jaxdsge estimate growth_us --output results --checkpoint-every 0"
STARTS = {"`jaxdsge estimate growth_us`": COMMAND.split(), "`jd.sample`": ["-c", SCRIPT]}
DEPENDENCIES = [
    "-c",
    "import jax, equinox, pandas, sympy, scipy.optimize; open('run.jaxdsge', 'w')",
]


def until_checkpoint(arguments: list[str], cache: str) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as folder:
        before, started = os.times(), time.perf_counter()
        command, silent = [sys.executable, *arguments], subprocess.DEVNULL
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=silent) as process:
            while True:
                ended = process.poll() is not None
                if any(Path(folder).rglob("run.jaxdsge")):
                    break
                if ended:
                    raise RuntimeError(f"{arguments} ended without a checkpoint.")
                time.sleep(0.02)
            elapsed = time.perf_counter() - started
            process.kill()
    return elapsed, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    rows = []
    for name, arguments in STARTS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, second, imports = (
                until_checkpoint(own, cache) for own in (arguments, arguments, DEPENDENCIES)
            )
        rows.append(
            {
                "": name,
                "First start (s)": first[0],
                "Second start (s)": second[0],
                "Its CPU time (s)": second[1],
                "Importing the dependencies alone (s)": imports[0],
            }
        )
    table(rows, "From the start of the process to the first checkpoint of `growth_us`.")


if __name__ == "__main__":
    main()
