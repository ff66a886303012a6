"""From a cold start to the printed answer, as after each edit of a file, beside Dynare on Octave.

Each program reads the same file in a new process; ours has an empty cache. They take turns, and
each figure is the median over the turns. Dynare is skipped if it is absent.
"""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tables import SKIPPED, table

from jaxdsge import examples

NK = examples.MODELS["nk_small"].read_text().split("\nstoch_simul")[0]
COUNTRIES = Path(__file__).with_name("countries.mod").read_text()
SEVENTY = COUNTRIES.replace("1:8", "1:70").replace("n, 8)", "n, 70)").replace(")/8;", ")/70;")
SOLVE = "\nstoch_simul(order={}, pruning, irf=0, nograph);\n"
# The text, a variable whose steady state both must print (None for an error), and the turns.
CASES = {
    "`nk_small`, first order": (NK + SOLVE.format(1), "c", 3),
    "`nk_small`, second order": (NK + SOLVE.format(2), "c", 3),
    "40 variables, first order": (f"{COUNTRIES}steady;{SOLVE.format(1)}", "k1", 1),
    "350 variables, first order": (f"{SEVENTY}steady;{SOLVE.format(1)}", "k1", 1),
    "40 variables, no steady state": (
        COUNTRIES.replace("rho*a@{n}(-1)", "1 + a@{n}(-1)^2") + SOLVE.format(1),
        None,
        1,
    ),
    "A syntax error": (NK.replace("model;", "model; (", 1), None, 3),
}
OURS = [sys.executable, "-m", "jaxdsge"]
DYNARE = ["octave", "--no-gui", "--quiet", "--eval", "dynare model nolog"]


def timed(command: list[str], text: str, variable: str | None) -> tuple[float, float | None]:
    """Seconds, and the variable's steady state."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.mod").write_text(text)
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
            environment.pop(name, None)
        started = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        seconds = time.perf_counter() - started
    found = variable and re.search(rf"^{variable}\s+(\S+)", done.stdout, re.MULTILINE)
    if (variable and not found) or (text and not variable and not done.returncode):
        raise RuntimeError(f"{command[0]} did not give the expected answer: {done.stderr[-500:]}")
    return seconds, float(found[1]) if found else None


def main() -> None:
    commands = [[*OURS, "solve", "model.mod"]] + [DYNARE] * bool(shutil.which("octave"))
    timed(commands[0], *CASES["`nk_small`, first order"][:2])  # Python's bytecode, as if installed
    rows = []
    for name, (text, variable, turns) in CASES.items():
        runs = [[timed(command, text, variable) for command in commands] for _ in range(turns)]
        ours, *peer = (statistics.median(s for s, _ in side) for side in zip(*runs, strict=True))
        values = [value for _, value in runs[0] if value is not None]
        if values and max(values) - min(values) > 1e-5 * max(map(abs, values)):
            raise RuntimeError(f"{name}: the steady states of {variable} differ: {values}")
        rows.append(
            {
                "": name,
                "jaxdsge (s)": ours,
                "Dynare (s)": peer[0] if peer else SKIPPED,
                "Times as long": ours / peer[0] if peer else None,
            }
        )
    libraries = [sys.executable, "-c", "import jax, equinox, sympy, pandas, scipy.linalg"]
    for name, command in (("`--help`", [*OURS, "--help"]), ("Importing the libraries", libraries)):
        seconds = statistics.median(timed(command, "", None)[0] for _ in range(3))
        rows.append({"": name, "jaxdsge (s)": seconds, "Dynare (s)": None, "Times as long": None})
    table(rows, "`jaxdsge solve model.mod` and `dynare model`, from a cold start.")


if __name__ == "__main__":
    main()
