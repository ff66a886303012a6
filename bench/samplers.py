"""Effective draws per second on growth_us, with the search for the mode and the warm-up.

Each sampler first makes a token run, which leaves compilation out of the time.
"""

import time
import warnings

from tables import table

import jaxdsge as jd

# Each with its draws by chain, and a token version.
RUNS = {
    "`ParallelMH()`": (jd.ParallelMH(), 500, jd.ParallelMH(burn_in=1)),
    "`NUTS(2, burn_in=150)`": (
        jd.NUTS(2, burn_in=150),
        200,
        jd.NUTS(2, burn_in=20),
    ),
}


def measured(likelihood: jd.Likelihood, name: str) -> dict:
    sampler, draws, token = RUNS[name]
    started = time.perf_counter()
    jd.sample(likelihood, token, 4, progress=False)
    compiled = time.perf_counter()
    posterior = jd.sample(likelihood, sampler, draws, progress=False)
    seconds, ess = time.perf_counter() - compiled, min(posterior.ess.values())
    return {
        "": name,
        "Draws by chain": draws,
        "Seconds": seconds,
        "Least effective sample": ess,
        "Per second": ess / seconds,
        "Largest R-hat": f"{max(posterior.r_hat.values()):.3f}",
        "Divergences": None if posterior.divergences is None else int(posterior.divergences.sum()),
        "Token run, compiling (s)": compiled - started,
    }


def main() -> None:
    warnings.simplefilter("ignore", jd.ResultWarning)  # The table says how each run went.
    likelihood = jd.Likelihood(jd.example("growth_us"), jd.example_data("growth_us"))
    table(measured(likelihood, name) for name in RUNS)


if __name__ == "__main__":
    main()
