"""The bootstrap filter with 40,000 particles, beside two peers; then its memory.

    python3 -m venv peer && peer/bin/pip install particles
    python bench/particle_speed.py peer/bin/python

A peer that is absent is skipped. All resample systematically when half of the sample is lost.
"""

import json
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from dynare import dynare
from growth_policy import DEGREES, ERRORS, finished_policy
from timing import describe_machine, in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd

PARTICLES, TURNS = 40_000, 5
# The estimation command only sets Dynare up, with a few particles. The filter keeps their number.
DYNARE = f"""
estimated_params_init(use_calibration); end;
options_.particle.pruning = 1; options_.cova_compute = 0;
estimation(datafile='data.csv', order=2, number_of_particles=50, nonlinear_filter_initialization=3,
    resampling=generic, resampling_threshold=0.5, mode_compute=0, mh_replic=0, nograph,
    plot_priors=0);
verbatim;
options_.particle.number_of_particles = {PARTICLES}; options_.qz_criterium = 1 - 1e-6;
clear sequential_importance_particle_filter non_linear_dsge_likelihood;
x = get_all_parameters(estim_params_, M_); limits = prior_bounds(bayestopt_, options_.prior_trunc);
tic; v = non_linear_dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, ...
    bayestopt_, limits, oo_);
printf('RESULT %.9g %.12g\\n', toc, -v);
end;
"""


def growth(particles: int, repeats: int = 1) -> jd.Likelihood:
    data = pd.concat([jd.example_data("growth_large")] * repeats, ignore_index=True)
    filter = jd.BootstrapParticle(particles)
    return jd.Likelihood(
        jd.example("growth"), data, jd.Smolyak(3), filter, "steady_state", params=ERRORS
    )


def new_keynesian(particles: int) -> jd.Likelihood:
    model, data = jd.example("nk_small"), jd.example_data("us_quarterly")
    return jd.Likelihood(model, data, jd.Perturbation(2), jd.BootstrapParticle(particles))


def row(name: str, ours: list[float], theirs: list[float], values: tuple[float, float]) -> None:
    own, peer = statistics.median(ours), statistics.median(theirs) if theirs else None
    against = f"{peer:10.2f}{peer / own:11.1f}" if peer else f"{'skipped':>10}{'':11}"
    print(f"{name:28}{own:13.3f}{against}{values[0]:11.1f}{values[1]:11.1f}", flush=True)


def beside_particles(python: str | None, form: str) -> None:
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
        command = [python, str(Path(__file__).with_name("particles_peer.py"))]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
        ) as peer:
            print(json.dumps(problem, default=np.ndarray.tolist), file=peer.stdin)
            for _ in range(TURNS + 1):
                print(form, file=peer.stdin)
                time, their_value = json.loads(peer.stdout.readline())
                theirs.append(time)
                ours += [seconds(likelihood) for _ in range(3)]
    row(f"growth; particles, {form}", ours, theirs[1:], (value, their_value))


def beside_dynare() -> None:
    likelihood = new_keynesian(PARTICLES)
    value, ours = float(likelihood()), [seconds(likelihood) for _ in range(TURNS)]
    peer = dynare("nk_small", DYNARE)
    ours += [seconds(likelihood) for _ in range(TURNS)]
    their_value = peer[1] - float(likelihood.model.log_prior()) if peer else np.nan
    row("nk_small, order 2; Dynare", ours, [peer[0]] if peer else [], (value, their_value))


MEMORY = {
    "growth, a million particles": lambda: growth(10**6),
    "nk_small at order 2, a million": lambda: new_keynesian(10**6),
    "growth, 200,000, 100 periods": lambda: growth(200_000),
    "growth, 200,000, 1,000 periods": lambda: growth(200_000, 10),
}


def main() -> None:
    print(describe_machine())
    print(
        f"{'':28}{'jaxdsge (s)':>13}{'peer (s)':>10}{'faster by':>11}"
        f"{'our value':>11}{'theirs':>11}"
    )
    for form in ("usual", "tuned"):
        beside_particles(sys.argv[1] if len(sys.argv) > 1 else None, form)
    beside_dynare()
    for name in MEMORY:
        print(f"{name:34}{in_cold_process(__file__, name):5.2f} GB at the peak", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.ResultWarning)  # The bootstrap filter collapses in 2008.
    if len(sys.argv) > 2:
        MEMORY[sys.argv[1]]()().block_until_ready()
        print(peak_gigabytes())
    else:
        main()
