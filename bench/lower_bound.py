"""Estimate the New Keynesian model with a lower bound, on data simulated from it.

The posterior is sampled twice: with the global solution, and with the linear one, which cannot see
the bound. An argument sets the number of draws for each chain.
"""

import sys
import time
import warnings

import pandas as pd
from timing import describe_machine

import jaxdsge as jd


def main(draws: int = 250) -> None:
    model, data = jd.example("nk_zlb"), jd.example_data("nk_zlb_simulated")
    warnings.filterwarnings("ignore", "Perturbation cannot see")
    table = {"true": {name: model.params[name] for name in model.estimated}}
    print(describe_machine())
    methods = {"linear": [jd.Perturbation()], "global": [jd.Smolyak(3), jd.SmolyakKalman(2)]}
    for name, solver_and_filter in methods.items():
        started = time.perf_counter()
        likelihood = jd.Likelihood(model, data, *solver_and_filter)
        posterior = jd.sample(likelihood, jd.ParallelMH(chains=16), draws=draws, key=0)
        table[f"{name} mean"] = {key: values.mean() for key, values in posterior.draws.items()}
        table[f"{name} s.d."] = {key: values.std() for key, values in posterior.draws.items()}
        print(posterior.summary())
        print(
            f"{name}: {time.perf_counter() - started:.0f} s, "
            f"log marginal likelihood {float(posterior.marginal_likelihood()):.1f}",
            flush=True,
        )
    print(pd.DataFrame(table).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
