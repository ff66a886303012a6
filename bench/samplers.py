"""Effective draws per second on growth_small.csv, with the search for the mode and the warm-up.

Each sampler first makes a token run, which leaves compilation out of the time. An argument names
the one sampler to run.
"""

import sys
import time
import warnings

from timing import describe_machine

import jaxdsge as jd

# Each with its draws by chain, and a token version.
RUNS = {
    "ParallelMH": (jd.ParallelMH(), 2_000, jd.ParallelMH(burn_in=1)),
    # Along this thin, curved ridge a draw takes hundreds of steps, so the run is kept short.
    "NUTS": (jd.NUTS(2, burn_in=80), 80, jd.NUTS(2, burn_in=20)),
}


def main() -> None:
    warnings.simplefilter("ignore", jd.ResultWarning)  # The table says how each run went.
    likelihood = jd.Likelihood(
        jd.example("growth"), jd.example_data("growth_small"), init="steady_state"
    )
    print(describe_machine())
    print(
        f"{'':12}{'seconds':>9}{'least ESS':>11}{'per second':>12}{'R-hat':>8}{'divergences':>13}"
    )
    for name, (sampler, draws, token) in RUNS.items():
        if sys.argv[1:] not in ([], [name]):
            continue
        jd.sample(likelihood, token, 4, progress=False)
        started = time.perf_counter()
        posterior = jd.sample(likelihood, sampler, draws, progress=False)
        seconds, ess = time.perf_counter() - started, min(posterior.ess.values())
        divergences = "" if posterior.divergences is None else posterior.divergences.sum()
        print(
            f"{name:12}{seconds:9.0f}{ess:11.0f}{ess / seconds:12.1f}"
            f"{max(posterior.r_hat.values()):8.3f}{divergences:>13}",
            flush=True,
        )


if __name__ == "__main__":
    main()
