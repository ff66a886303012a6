"""Perturbation beside Dynare on Octave, after compilation. Dynare is skipped if it is absent.

The likelihood is nk_small's at first order, with the solution; the solution is sv_open_economy's at
third order. The two programs take turns, and each figure is the median over the turns.
"""

import statistics

import numpy as np
from octave import dynare_result
from tables import SKIPPED, note, table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge import examples

BATCH, TURNS = 1024, 2
UNTIL_COMPILED = 600  # `jd.solve` interprets its first calls.
TIME_IT = """
verbatim;
times = zeros(30, 1);
for n = 1:30, tic; {call}; times(n) = toc; end
printf('RESULT %.9g %.12g\\n', median(times), {value});
end;
"""
LIKELIHOOD = """
estimated_params_init(use_calibration); end;
estimation(datafile='data.csv', mode_compute=0, mh_replic=0, nograph, plot_priors=0);
verbatim;
options_.qz_criterium = 1 - 1e-6;
x = get_all_parameters(estim_params_, M_); limits = prior_bounds(bayestopt_, options_.prior_trunc);
end;
""" + TIME_IT.format(
    call="v = dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_,"
    " limits, oo_)",
    value="-v",
)
SOLUTION = "stoch_simul(order=3, pruning, irf=0, nomoments, noprint);" + TIME_IT.format(
    call="dr = resol(0, M_, options_, oo_)", value="dr.ghs2(dr.inv_order_var(1)) / 2"
)


def dynare(example: str, commands: str) -> tuple[float, float] | None:
    """Seconds for one call, and the value that shows it did the same work."""
    text = examples.MODELS[example].read_text().split("\nstoch_simul")[0]
    return dynare_result(f"{text}\n{commands}", jd.example_data("us_quarterly"))


def main() -> None:
    nk, sv, third = jd.example("nk_small"), jd.example("sv_open_economy"), jd.Perturbation(3)
    likelihood = jd.Likelihood(nk, jd.example_data("us_quarterly"), jd.Perturbation(1))
    taus = np.linspace(3, 4, BATCH)
    solving = "`sv_open_economy`, third-order solution"
    calls = {
        "`nk_small`, first-order likelihood with its solution": lambda: likelihood({"tau": 3.5}),
        f"The same, per vector in a batch of {BATCH:,}": lambda: likelihood.batch({"tau": taus}),
        solving: lambda: jd.solve(sv, third, {"nu": 4.0}),
    }
    early = side_by_side(calls, rounds=2, repeats=5)
    for _ in range(UNTIL_COMPILED):
        calls[solving]()
    ours, peers = [], []
    for _ in range(TURNS):
        ours.append(side_by_side(calls, rounds=5, repeats=5))
        peers.append([dynare("nk_small", LIKELIHOOD), dynare("sv_open_economy", SOLUTION)])

    rows = []
    for name, job, count in zip(calls, (0, 0, 1), (1, BATCH, 1), strict=True):
        own = statistics.median(turn[name][1] for turn in ours) / count
        times = [turn[job][0] for turn in peers if turn[job]]
        peer = statistics.median(times) if times else None
        rows.append(
            {
                "": name,
                "jaxdsge (ms)": 1e3 * own,
                "Dynare (ms)": 1e3 * peer if peer else SKIPPED,
                "Faster by": peer and peer / own,
                "First call (s)": early[name][0],
            }
        )
    table(rows)
    note(f"Until `jd.solve` has been compiled, a solution takes {1e3 * early[solving][1]:.0f} ms.")
    solution = jd.solve(sv, third)
    risk = solution.policy({})["c"] - solution.steady_state["c"]
    checks = {"Log posterior": likelihood() + nk.log_prior(), "Risk term of `c`": risk}
    table(
        (
            {"": name, "jaxdsge": f"{value:.9g}", "Dynare": f"{peer[1]:.9g}" if peer else SKIPPED}
            for (name, value), peer in zip(checks.items(), peers[0], strict=True)
        ),
        "Both did the same work:",
    )


if __name__ == "__main__":
    main()
