"""Effective draws a second on nk_small at first order, beside Dynare's random-walk sampler.

Dynare is handed the mode and the Hessian, and keeps every draw. One estimator gives all the
effective samples.
"""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io
from tables import SKIPPED, note, table

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.samplers.diagnostics import mixing

DYNARE_DRAWS = 4_000
# The sampler's own loop is timed: its other work, such as the posterior's tables, is not.
COMMANDS = """
estimation(datafile='data.csv', mode_compute=0, mode_file=start, mh_replic=0, nograph,
  plot_priors=0);
verbatim;
options_.qz_criterium = 1 - 1e-6; options_.mh_replic = {draws}; options_.mh_nblck = 1;
options_.mh_jscale = {scale}; bayestopt_.jscale(:) = {scale}; options_.console_mode = true;
start = load('start.mat'); limits = prior_bounds(bayestopt_, options_.prior_trunc);
[own, options_, bayestopt_] = check_posterior_sampler_options([], options_, limits, bayestopt_);
own.invhess = inv(start.hh);
[own, options_] = check_posterior_sampler_options(own, options_, limits, bayestopt_);
tic;
posterior_sampler('dsge_likelihood', own.proposal_distribution, start.xparam1, own, limits, ...
  dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, oo_);
printf('RESULT %.6g\\n', toc);
end;
"""


def dynare(mode: jd.Fit) -> tuple[float, np.ndarray] | None:
    """Its seconds, and its draws as one chain."""
    if shutil.which("octave") is None:
        return None
    names = sorted(mode.params, key=lambda name: not name.startswith("stderr"))  # Dynare's order
    start = {
        "xparam1": np.array([[mode.params[name]] for name in names]),
        "hh": np.linalg.inv(mode.covariance().loc[names, names]),
        "parameter_names": np.array([[name.split()[-1]] for name in names], dtype=object),
    }
    text = examples.MODELS["nk_small"].read_text().split("\nstoch_simul")[0]
    commands = COMMANDS.format(draws=DYNARE_DRAWS, scale=2.38 / np.sqrt(len(names)))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.mod").write_text(f"{text}\n{commands}")
        io.savemat(Path(folder, "start.mat"), start)
        jd.example_data("us_quarterly").to_csv(Path(folder, "data.csv"))
        command = ["octave", "--no-gui", "--quiet", "--eval", "dynare model nolog"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        found = re.search(r"RESULT (\S+)", done.stdout)
        if found is None:
            note(f"Dynare did not run: {done.stderr.strip()[-300:]}")
            return None
        draws = io.loadmat(Path(folder, "model/metropolis/model_mh1_blck1.mat"))["x2"]
    return float(found[1]), draws[None, :, [names.index(name) for name in mode.params]]


def main() -> None:
    model = jd.example("nk_small")
    likelihood = jd.Likelihood(model, jd.example_data("us_quarterly"), jd.Perturbation(1))
    mode = jd.find_mode(likelihood, starts=1)
    runs = {
        "`RandomWalkMH()` from the mode": (jd.RandomWalkMH(), 3_000, mode),
        "`IndependenceMH()` from the mode": (jd.IndependenceMH(), 1_000, mode),
        "`ParallelMH()` from the priors": (jd.ParallelMH(), 1_000, None),
    }
    timed = {}
    for label, (sampler, draws, start) in runs.items():
        started = time.perf_counter()
        posterior = jd.sample(likelihood, sampler, draws, start=start, progress=False)
        timed[label] = time.perf_counter() - started, np.stack([*posterior.draws.values()], -1)
    peer = dynare(mode)
    peer_rate = peer and mixing(peer[1]).ess.min() / peer[0]
    rows = [] if peer else [{"Sampler": "Dynare's random walk", "Seconds": SKIPPED}]
    everything = np.concatenate([draws.reshape(-1, draws.shape[2]) for _, draws in timed.values()])
    for label, (seconds, draws) in (
        ({"Dynare's random walk": peer} if peer else {}) | timed
    ).items():
        least = mixing(draws).ess.min()
        gaps = (draws.mean(axis=(0, 1)) - everything.mean(axis=0)) / everything.std(axis=0)
        rows.append(
            {
                "Sampler": label,
                "Draws": draws[..., 0].size,
                "Seconds": seconds,
                "Least effective sample": least,
                "Per second": least / seconds,
                "Times Dynare's": least / seconds / peer_rate if peer_rate else SKIPPED,
                "Largest gap in a mean (s.d.)": np.abs(gaps).max(),
            }
        )
    table(
        rows,
        "`nk_small` at first order. Our times include compilation and burn-in. The mode and its "
        "Hessian, where used, are not timed. Gaps are from the mean of all our draws.",
    )


if __name__ == "__main__":
    main()
