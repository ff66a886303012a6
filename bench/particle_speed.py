"""The bootstrap filter with 40,000 particles, beside two peers; then its memory.

    python3 -m venv peer && peer/bin/pip install particles
    PARTICLES_PYTHON=peer/bin/python python bench/particle_speed.py

A peer that is absent is skipped. All resample systematically: beside `particles` when half of the
sample is lost, and beside Dynare in every period.

Beside Dynare, both filters must be accurate, and the bootstrap filter is not on nk_small as it
stands. So the sample ends in 2006, and the measurement errors are three times the file's. We take
Dynare's start.
"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from growth_policy import DEGREES, ERRORS, finished_policy
from octave import dynare_result, dynare_start, particle_likelihood
from tables import SKIPPED, note, table
from timing import in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd
from jaxdsge import examples

PARTICLES, TURNS = 40_000, 3
FORMS = {
    "usual": "`particles` on the growth model, written with its distributions",
    "tuned": "The same, tuned by hand in plain NumPy",
}
PERIODS, NK_ERRORS = 191, {"ygr_obs": 0.54, "infl_obs": 1.95, "int_obs": 1.68}
DYNARE = f"""
shocks; {" ".join(f"var {name}; stderr {size};" for name, size in NK_ERRORS.items())} end;
estimated_params_init(use_calibration); end;
{particle_likelihood(PARTICLES)}"""


def growth(particles: int) -> jd.Likelihood:
    data, filter = jd.example_data("growth_large"), jd.BootstrapParticle(particles)
    return jd.Likelihood(
        jd.example("growth"), data, jd.Smolyak(3), filter, "steady_state", params=ERRORS
    )


def new_keynesian(particles: int) -> jd.Likelihood:
    model, data = jd.example("nk_small"), jd.example_data("us_quarterly")
    errors = {f"stderr {name}": size for name, size in NK_ERRORS.items()}
    methods = jd.Perturbation(2), jd.BootstrapParticle(particles, threshold=1)
    return jd.Likelihood(model, data[:PERIODS], *methods, dynare_start(model), params=errors)


def row(name: str, ours: list[float], theirs: list[float], values: tuple[float, float]) -> dict:
    own, peer = statistics.median(ours), statistics.median(theirs) if theirs else None
    return {
        "Beside": name,
        "jaxdsge (s)": own,
        "Peer (s)": peer or SKIPPED,
        "Faster by": peer and peer / own,
        "Our value": f"{values[0]:.1f}",
        "The peer's": peer and f"{values[1]:.1f}",
    }


def peer_python() -> str | None:
    """An interpreter that has the `particles` package."""
    python = os.environ.get("PARTICLES_PYTHON", sys.executable)
    found = subprocess.run([python, "-I", "-c", "import particles"], capture_output=True)
    return None if found.returncode else python


def beside_particles(python: str | None, form: str) -> dict:
    likelihood, ours, theirs = growth(PARTICLES), [], []
    value, their_value = float(likelihood()), np.nan
    if python is None:
        ours = [seconds(likelihood) for _ in range(TURNS)]
    else:
        problem = finished_policy(likelihood.model, ERRORS) | {
            "degrees": DEGREES,
            "particles": PARTICLES,
        }
        problem |= {"data": likelihood.data.to_numpy(), "errors": list(ERRORS.values())}
        command = [python, "-I", str(Path(__file__).with_name("particles_peer.py"))]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
        ) as peer:
            print(json.dumps(problem, default=np.ndarray.tolist), file=peer.stdin)
            for _ in range(TURNS + 1):
                print(form, file=peer.stdin)
                time, their_value = json.loads(peer.stdout.readline())
                theirs.append(time)
                ours += [seconds(likelihood) for _ in range(3)]
    return row(FORMS[form], ours, theirs[1:], (value, their_value))


def beside_dynare() -> dict:
    likelihood = new_keynesian(PARTICLES)
    value, ours = float(likelihood()), [seconds(likelihood) for _ in range(TURNS)]
    text = examples.MODELS["nk_small"].read_text().split("\nstoch_simul")[0]
    peer = dynare_result(text + DYNARE, likelihood.data)
    ours += [seconds(likelihood) for _ in range(TURNS)]
    their_value = peer[1] - float(likelihood.model.log_prior()) if peer else np.nan
    times = [peer[0]] if peer else []
    spread = statistics.stdev(float(likelihood(key=key)) for key in range(8))
    name = f"Dynare on `nk_small` at order 2, where our value has an s.d. of {spread:.2f}"
    return row(name, ours, times, (value, their_value))


def main() -> None:
    python = peer_python()
    table([*(beside_particles(python, form) for form in FORMS), beside_dynare()])
    peak = in_cold_process(__file__)
    note(f"A million particles on the growth model peak at {peak:.2f} GB.")


if __name__ == "__main__":
    if sys.argv[1:]:
        growth(10**6)().block_until_ready()
        print(peak_gigabytes())
    else:
        main()
