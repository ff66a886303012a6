"""Every filter's accuracy and cost, at its defaults. docs/filters.md has the table."""

import statistics
import warnings

import numpy as np
from growth_policy import ERRORS
from timing import describe_machine, seconds

import jaxdsge as jd

KEYS = 8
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
CASES = [
    ("growth", "growth_large", jd.Smolyak(5), "steady_state", ERRORS),
    ("growth", "growth_small", jd.Smolyak(5), "steady_state", None),
    ("nk_small", "us_quarterly", jd.Perturbation(2), "stationary", None),
    ("sv_interest_rate", "us_quarterly", jd.Smolyak(), "stationary", None),
]


def measured(likelihood: jd.Likelihood) -> str:
    values, times = [], []
    for key in range(KEYS):
        times.append(seconds(lambda key=key: values.append(float(likelihood(key=key)))))
    cost = statistics.median(times)
    return f"{np.mean(values):12.2f}{np.std(values, ddof=1):9.3f}{1e3 * cost:9.1f}"


def main() -> None:
    warnings.simplefilter("ignore", jd.ResultWarning)  # The table shows what they warn of.
    print(describe_machine())
    for model, data, solver, init, params in CASES:
        print(f"\n{f'{model}, {data}':32}{'mean':>12}{'s.d.':>9}{'ms':>9}")
        for filter in FILTERS:
            arguments = jd.example(model), jd.example_data(data), solver, filter, init
            try:
                result = measured(jd.Likelihood(*arguments, params=params))
            except jd.Error:
                result = f"{'refused':>12}"
            print(f"{type(filter).__name__:32}{result}", flush=True)


if __name__ == "__main__":
    main()
