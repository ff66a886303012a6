"""Whole estimations of published files, as the README quotes them, and Dynare's run of the first.

It needs Dynare's examples, and Johannes Pfeifer's DSGE_mod in the folder that `DSGE_MOD` names.
"""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from estimate_command import estimated
from scipy import io
from tables import note, table

from jaxdsge.samplers.diagnostics import mixing

EXAMPLES = Path(os.environ.get("DYNARE_EXAMPLES", "/usr/share/doc/dynare/examples"))
SMETS_WOUTERS = Path(os.environ.get("DSGE_MOD", "."), "Smets_Wouters_2007/Smets_Wouters_2007.mod")


def dynare() -> str:
    """Its time on fs2000.mod without graphs, and the effective sample of the half that it keeps."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("fs2000.mod", "fsdat_simul.m"):
            shutil.copy(EXAMPLES / name, folder)
        command = ["octave", "--no-gui", "--quiet", "--eval", "dynare fs2000 nolog nograph"]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
        seconds = time.perf_counter() - started
        files = Path(folder, "fs2000/metropolis").glob("fs2000_mh1_blck*.mat")
        draws = np.array([io.loadmat(file)["x2"] for file in files])
    _, ess, tail_ess = mixing(draws[:, draws.shape[1] // 2 :])
    least = min(ess.min(), tail_ess.min())
    return f"`dynare fs2000` takes {seconds:.0f} s, for a least effective sample of {least:.0f}."


if __name__ == "__main__":
    cases = [
        (EXAMPLES / "fs2000.mod", ""),
        (EXAMPLES / "fs2000.mod", "--level 3"),
        (SMETS_WOUTERS, ""),
    ]
    for path in {path for path, _ in cases if not path.exists()}:
        note(f"There is no {path.name}, so it is skipped.")
    table(estimated(f"{shlex.quote(str(p))} {more}") for p, more in cases if p.exists())
    if shutil.which("octave") and EXAMPLES.exists():
        note(dynare())
