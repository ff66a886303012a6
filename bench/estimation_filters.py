"""Section 4.2 of Winschel and Kraetzig (2008): the growth model by each of their filters.

By default: the log-likelihood at the true parameters, with the settings of their section 4.2.1.
--full estimates with each, with the settings of their Tables 9, 11 and 12, and compares marginal
likelihoods as in their Table 16. The data are ours, so levels differ from theirs.
"""

import argparse
import statistics
import warnings

from growth_policy import ERRORS
from tables import table
from timing import seconds

import jaxdsge as jd

DATA = {"small": ("growth_small", {}), "large": ("growth_large", ERRORS)}
# With their seconds for one evaluation.
EVALUATED = {
    "Kalman": (jd.Kalman(), 0.015),
    "Extended Kalman": (jd.ExtendedKalman(), 0.2),
    "Smolyak Kalman, level 3": (jd.SmolyakKalman(3), 0.2),
    "Smolyak sum, 20 components": (jd.SmolyakSum(20, level=3), 0.5),
    "Smolyak particle, 500": (jd.SmolyakParticle(500), 6.0),
    "Bootstrap, 40,000": (jd.BootstrapParticle(40_000), 120.0),
}
# With what their Smolyak Kalman filter's log marginal likelihood exceeds each by, at p = 0.5.
ESTIMATED = {
    "Smolyak Kalman": (jd.SmolyakKalman(3), {}),
    "Kalman": (jd.Kalman(), {"small": 104.0}),
    "Smolyak sum": (jd.SmolyakSum(5, level=2), {"small": -1.4, "large": 0.3}),
    "Smolyak particle": (jd.SmolyakParticle(500), {"small": -2.5, "large": 0.3}),
}
KEYS, PARTICLE_CHAINS = 5, 16


def likelihood_of(errors: str, filter: object) -> jd.Likelihood:
    name, params = DATA[errors]
    solver = jd.Perturbation(1) if filter == jd.Kalman() else jd.Smolyak(3)
    data = jd.example_data(name)
    return jd.Likelihood(jd.example("growth"), data, solver, filter, "steady_state", params=params)


def evaluated(name: str) -> dict:
    (filter, theirs), row = EVALUATED[name], {"Filter": name}
    for errors in DATA:
        likelihood = likelihood_of(errors, filter)
        values = [float(likelihood(key=key)) for key in range(KEYS if filter.is_random else 1)]
        spread = f" ± {statistics.stdev(values):.2f}" if filter.is_random else ""
        row[f"With {errors} errors"] = f"{statistics.mean(values):.2f}{spread}"
    own = statistics.median(seconds(likelihood) for _ in range(KEYS))
    return row | {"Seconds": own, "Their seconds": theirs}


def estimate(errors: str, names: list[str], draws: int | None, burn_in: int | None) -> list[dict]:
    """Rows for the docs. Each parameter's estimates go to the screen only."""
    rows, first = [], None
    mode = jd.find_mode(likelihood_of(errors, jd.SmolyakKalman(3)), starts=1)
    for name in names:
        filter, theirs = ESTIMATED[name]
        chains = PARTICLE_CHAINS if filter.is_random else None
        # The linear model's posterior lies elsewhere, so its chains do not start at that mode.
        run = jd.sample(
            likelihood_of(errors, filter),
            jd.MixtureMH(chains, burn_in=burn_in),
            draws,
            start=None if filter == jd.Kalman() else mode,
        )
        summary, evidence = run.summary(), float(run.marginal_likelihood())
        print(f"{name}, {errors} errors: {evidence:.2f}\n{summary.to_string()}\n", flush=True)
        first = first or (summary, evidence)
        shifts = (summary["mean"] - first[0]["mean"]).abs() / first[0]["sd"]
        rows.append(
            {
                "Errors": errors,
                "Filter": name,
                "Largest R-hat": f"{max(run.r_hat.values()):.3f}",
                "Largest shift in a mean (s.d.)": f"{shifts.max():.2f}",
                "Loss in log marginal likelihood": f"{first[1] - evidence:.1f}",
                "Theirs": theirs.get(errors) if names[0] == "Smolyak Kalman" else None,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="the estimations")
    add("--errors", nargs="+", choices=DATA, help="the data sets (default: both)")
    add("--filters", nargs="+", choices=ESTIMATED, help="(default: all)")
    add("--draws", type=int, help="by chain (default: those of jd.sample)")
    add("--burn-in", type=int, help="(default: until the diagnostics are met)")
    options = parser.parse_args()
    if not options.full and any(vars(options).values()):
        parser.error("the other options need --full")
    warnings.simplefilter("ignore", jd.ResultWarning)  # The tables show noise and convergence.
    if not options.full:
        table(map(evaluated, EVALUATED))
        return
    settings = options.filters or list(ESTIMATED), options.draws, options.burn_in
    rows = [row for errors in options.errors or DATA for row in estimate(errors, *settings)]
    table(rows, "Whole estimations, each against the first with the same data:")


if __name__ == "__main__":
    main()
