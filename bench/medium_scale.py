"""Linear models of 40 and 100 variables beside Dynare on Octave, which is skipped if absent.

Each likelihood includes the steady state and the solution, and is timed after compilation. The
programs take turns. Dynare has its default options, so it stops updating the covariance once the
gain has settled; the value that is compared comes from one more call with `riccati_tol=0`.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from octave import dynare_result
from tables import SKIPPED, note, table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge import examples

FILES = {
    "smets_wouters": examples.MODELS["smets_wouters"],
    "regions": Path(__file__).with_name("regions.mod"),
}
BATCH, TURNS, SIMULATED_PERIODS, CALLS_OF_A_RUN = 256, 2, 200, 2000
IN_DYNARE = """
estimation(datafile='data.csv', mode_compute=0, mh_replic=0, nograph, plot_priors=0);
verbatim;
options_.qz_criterium = 1 - 1e-6;
x = get_all_parameters(estim_params_, M_); limits = prior_bounds(bayestopt_, options_.prior_trunc);
f = @(options) -dsge_likelihood(x, dataset_, dataset_info, options, M_, estim_params_, ...
                                bayestopt_, limits, oo_);
times = zeros(30, 1);
for n = 1:30, tic; v = f(options_); times(n) = toc; end
options_.riccati_tol = 0;
printf('RESULT %.9g %.14g\\n', median(times), f(options_));
end;
"""


def likelihood_of(name: str) -> jd.Likelihood:
    model = jd.load(FILES[name])
    if name == "smets_wouters":
        return jd.Likelihood(model, jd.example_data("us_medium_scale"))
    paths = jd.solve(model, jd.Perturbation()).simulate(SIMULATED_PERIODS, key=0)
    return jd.Likelihood(model, paths.to_frame()[list(model.observables)])


def dynare(name: str, data: pd.DataFrame) -> tuple[float, float] | None:
    """Seconds for one call, and the log posterior."""
    return dynare_result(FILES[name].read_text().split("\nestimation(")[0] + IN_DYNARE, data)


def calls_of(likelihood: jd.Likelihood) -> dict[str, Callable[[], object]]:
    """As a user makes them, with every estimated parameter given."""
    names = list(likelihood.model.priors)
    point = {name: likelihood.model.params[name] for name in names}
    spread = 1 + 0.002 * np.random.default_rng(0).normal(size=(len(names), BATCH))
    batch = {name: point[name] * row for name, row in zip(names, spread, strict=True)}
    vector = np.array(list(point.values()))
    both = jax.jit(jax.value_and_grad(lambda v: likelihood(dict(zip(names, v, strict=True)))))
    return {
        "value": lambda: likelihood(point),
        "gradient": lambda: both(vector),
        "batch": lambda: likelihood.batch(batch),
    }


def one_run() -> None:
    """Says when it is ready, waits for a line, and prints how long its evaluations then took."""
    likelihood = likelihood_of("smets_wouters")
    values = np.linspace(5, 6, CALLS_OF_A_RUN)
    print(likelihood.batch({"phi": values[:BATCH]})[0], likelihood({"phi": 5.0}), flush=True)
    while sys.stdin.readline():
        started = time.perf_counter()
        for piece in np.array_split(values, CALLS_OF_A_RUN // BATCH + 1):
            likelihood.batch({"phi": piece})
        print(time.perf_counter() - started, flush=True)


def alone_and_together() -> tuple[float, float]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--one-run"]
    with subprocess.Popen(command, **pipes) as first, subprocess.Popen(command, **pipes) as second:

        def slowest(*runs: subprocess.Popen) -> float:
            for run in runs:
                print(file=run.stdin, flush=True)
            return max(float(run.stdout.readline()) for run in runs)

        first.stdout.readline(), second.stdout.readline()
        turns = [(slowest(first), slowest(first, second)) for _ in range(3)]
    return tuple(map(statistics.median, zip(*turns, strict=True)))


def main() -> None:
    rows, checks = [], []
    for name in FILES:
        likelihood = likelihood_of(name)
        calls, ours, peers = calls_of(likelihood), [], []
        batch = {"batch": calls.pop("batch")}
        for _ in range(TURNS):
            ours.append(side_by_side(calls, 10, 10) | side_by_side(batch, 2, 1))
            peers.append(dynare(name, likelihood.data))
        value, gradient, batched = (
            statistics.median(turn[call][1] for turn in ours) for call in (*calls, *batch)
        )
        peer = statistics.median(turn[0] for turn in peers) if all(peers) else None
        rows.append(
            {
                "": f"`{name}`, {len(likelihood.data)} periods",
                "jaxdsge (ms)": 1e3 * value,
                "Dynare (ms)": 1e3 * peer if peer else SKIPPED,
                "Faster by": peer and peer / value,
                "With the gradient (values)": gradient / value,
                f"Per vector of {BATCH} (values)": batched / BATCH / value,
                "First value (s)": ours[0]["value"][0],
                "First gradient (s)": ours[0]["gradient"][0],
            }
        )
        posterior = likelihood() + likelihood.model.log_prior()
        theirs = f"{peers[0][1]:.12g}" if peer else SKIPPED
        checks.append(
            {"Log posterior": f"`{name}`", "jaxdsge": f"{posterior:.12g}", "Dynare": theirs}
        )
    table(rows)
    table(checks, "Both did the same work:")
    alone, together = alone_and_together()
    note(
        f"{CALLS_OF_A_RUN:,} evaluations of `smets_wouters` in batches took {alone:.2f} s in one "
        f"process, and {together / alone:.1f} times as long with two such processes at once."
    )


if __name__ == "__main__":
    one_run() if sys.argv[1:] == ["--one-run"] else main()
