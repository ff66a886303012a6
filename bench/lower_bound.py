"""Estimate the New Keynesian model with a lower bound, on data simulated from it.

One likelihood has the global solution, and the other the linear one, which cannot see the bound.
The linear mode, which is cheap, shapes the proposals of both samplers.
"""

import time
import warnings

from tables import table

import jaxdsge as jd

METHODS = {"Global": [jd.Smolyak(3), jd.CentralDifferenceKalman()], "Linear": [jd.Perturbation()]}


def main() -> None:
    model, data = jd.example("nk_zlb"), jd.example_data("nk_zlb_simulated")
    warnings.filterwarnings("ignore", "Perturbation cannot see")
    mode = jd.find_mode(jd.Likelihood(model, data, jd.Perturbation()))
    rows = [{"": "True", **{f"`{name}`": model.params[name] for name in model.estimated}}]
    for label, solver_and_filter in METHODS.items():
        started = time.process_time()
        likelihood = jd.Likelihood(model, data, *solver_and_filter)
        posterior = jd.sample(likelihood, jd.RandomWalkMH(8, burn_in=100), 1_500, start=mode)
        draws = posterior.draws.items()
        rows.append(
            {
                "": label,
                **{f"`{name}`": f"{own.mean():.3g} ({own.std():.2g})" for name, own in draws},
                "Log marginal likelihood": f"{posterior.marginal_likelihood():.1f}",
                "Least effective sample": min(posterior.ess.values()),
                "CPU seconds": time.process_time() - started,
            }
        )
    table(rows, "Posterior means, with standard deviations. The times include compilation.")


if __name__ == "__main__":
    main()
