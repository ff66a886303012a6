"""The inversion filter on medium_nk and US data, solution included, and its gradient.

python bench/inversion.py [--full]. The long version adds order 3, and the central difference
filter on the same solution, data and start.
"""

import sys

import jax
from tables import table
from timing import side_by_side

import jaxdsge as jd


def measured(order: int, filter: object) -> dict:
    model, data = jd.example("medium_nk"), jd.example_data("us_medium_scale")
    likelihood = jd.Likelihood(model, data, jd.Perturbation(order), filter, "steady_state")
    params = {name: model.params[name] for name in model.estimated}
    value, both = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    calls = {"value": lambda: value(params), "both": lambda: both(params)}
    (_, alone), (first, with_gradient) = side_by_side(calls, rounds=4, repeats=3).values()
    return {
        "`medium_nk`": f"Order {order}, `{type(filter).__name__}`",
        "Log-likelihood": f"{value(params):.2f}",
        "Value (ms)": 1e3 * alone,
        f"With its gradient in {len(params)} parameters (ms)": 1e3 * with_gradient,
        "Ratio": with_gradient / alone,
        "First gradient (s)": first,
    }


if __name__ == "__main__":
    cases = [(2, jd.Inversion())]
    if "--full" in sys.argv:
        cases += [(3, jd.Inversion()), (2, jd.CentralDifferenceKalman())]
    table(measured(*case) for case in cases)
