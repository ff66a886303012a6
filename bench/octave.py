"""Dynare on Octave, as a peer."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from tables import note

import jaxdsge as jd


def dynare_result(text: str, data: pd.DataFrame) -> tuple[float, float] | None:
    """Run a file that reads data.csv and prints `RESULT seconds value`. None without Dynare."""
    if shutil.which("octave") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.mod").write_text(text)
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["octave", "--no-gui", "--quiet", "--eval", "dynare model nolog"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    found = re.search(r"RESULT (\S+) (\S+)", done.stdout)
    if found is None:
        print(done.stderr[-1000:], file=sys.stderr)
        note("Octave is installed, but Dynare did not run in it.")
    return found and (float(found[1]), float(found[2]))


def dynare_start(model: jd.Model) -> tuple[dict[str, float], np.ndarray]:
    """Its nonlinear filters start from the steady state plus the constant of the second order."""
    rule = jd.solve(model, jd.Perturbation(2)).policy({})
    lags = [name for name in model.states if name.endswith("(-1)")]
    mean = {name: float(rule[name.removesuffix("(-1)")]) for name in lags}
    return mean, np.zeros((len(lags), len(lags)))


def particle_likelihood(particles: int) -> str:
    """Commands that time one pruned second-order likelihood from `dynare_start`, with its prior.

    The estimation command only sets Dynare up, with a few particles. The filter keeps their number.
    It resamples in every period: in 5.3 a period without resampling does not move the particles.
    """
    return f"""
options_.particle.initial_state_prior_std = 1e-14;
options_.particle.pruning = 1; options_.cova_compute = 0;
estimation(datafile='data.csv', order=2, filter_algorithm=sis, number_of_particles=50,
    nonlinear_filter_initialization=3, resampling=systematic, mode_compute=0, mh_replic=0,
    nograph, plot_priors=0);
verbatim;
options_.particle.number_of_particles = {particles}; options_.qz_criterium = 1 - 1e-6;
clear sequential_importance_particle_filter non_linear_dsge_likelihood;
x = get_all_parameters(estim_params_, M_); limits = prior_bounds(bayestopt_, options_.prior_trunc);
tic; v = non_linear_dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, ...
    bayestopt_, limits, oo_);
printf('RESULT %.9g %.12g\\n', toc, -v);
end;
"""
