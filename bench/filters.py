"""Every filter's accuracy and cost, on the growth model, or with --full on two others."""

import argparse
import statistics
import warnings

import numpy as np
from growth_policy import ERRORS
from tables import cell, table
from timing import seconds

import jaxdsge as jd

KEYS = 5
FILTERS = [
    jd.ExtendedKalman(),
    jd.UnscentedKalman(),
    jd.CentralDifferenceKalman(),
    jd.SmolyakKalman(),
    jd.SmolyakSum(),
    jd.BootstrapParticle(),
    jd.AuxiliaryParticle(),
    jd.MeanShiftedParticle(),
    jd.SmolyakParticle(),
    jd.TwistedParticle(),
]
# Model, data, solver, start and parameters.
USUAL = {
    "`growth_large`": ("growth", "growth_large", jd.Smolyak(5), "steady_state", ERRORS),
    "`growth_small`": ("growth", "growth_small", jd.Smolyak(5), "steady_state", None),
}
FULL = {
    "`nk_small`, order 2": ("nk_small", "us_quarterly", jd.Perturbation(2), "stationary", None),
    "`sv_interest_rate`": ("sv_interest_rate", "us_quarterly", jd.Smolyak(), "stationary", None),
}


def measured(filter: object, model: str, data: str, solver: object, init: str, params: dict) -> str:
    try:
        likelihood = jd.Likelihood(
            jd.example(model), jd.example_data(data), solver, filter, init, params=params
        )
        likelihood()
    except jd.Error:
        return "refused"
    values, times = [], []
    for key in range(KEYS):
        times.append(seconds(lambda key=key: values.append(float(likelihood(key=key)))))
    noise = f" ± {np.std(values, ddof=1):.2f}" if hasattr(filter, "particles") else ""
    return f"{np.mean(values):.2f}{noise} ({cell(1e3 * statistics.median(times))})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    cases = FULL if parser.parse_args().full else USUAL
    warnings.simplefilter("ignore", jd.ResultWarning)  # The table shows what they warn of.
    table(
        {"": f"`{type(filter).__name__}`"}
        | {name: measured(filter, *case) for name, case in cases.items()}
        for filter in FILTERS
    )


if __name__ == "__main__":
    main()
