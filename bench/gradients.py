"""What a gradient costs beside a value, and a whole quasi-maximum likelihood fit."""

import time

import jax
from growth_policy import ERRORS
from tables import table
from timing import side_by_side

import jaxdsge as jd

START = {"phi4": 0.4, "alpha": 0.6, "alpha_pi": 10.0, "rho_a": 0.5, "stderr Ez": 0.003}


def andreasen() -> jd.Likelihood:
    model, solver = jd.example("andreasen"), jd.Perturbation(order=2)
    data = jd.solve(model, solver).simulate(200).to_frame()
    return jd.Likelihood(model, data, solver, jd.CentralDifferenceKalman(), "steady_state")


def beside_value(name: str, likelihood: jd.Likelihood, params: dict) -> dict:
    functions = {"value": jax.jit(likelihood), "both": jax.jit(jax.value_and_grad(likelihood))}
    calls = {kind: lambda f=function: f(params) for kind, function in functions.items()}
    (_, value), (first, both) = side_by_side(calls, rounds=5, repeats=5).values()
    return {
        "": name,
        "Parameters": len(params),
        "Value (ms)": 1e3 * value,
        "With its gradient (ms)": 1e3 * both,
        "Ratio": both / value,
        "First gradient (s)": first,
    }


def fit(likelihood: jd.Likelihood) -> dict:
    row = {}
    for heading in ("First fit (s)", "Again (s)"):
        started = time.perf_counter()
        result = jd.maximize(likelihood, start=START)
        row[heading] = time.perf_counter() - started
    return row | {"Converged": "yes" if result.converged else "no"}


def main() -> None:
    growth = jd.Likelihood(
        jd.example("growth"), jd.example_data("growth_large"), init="steady_state"
    )
    his = andreasen()
    fitted = fit(his)  # First, so that it finds nothing compiled.
    cases = {
        "`growth`, level 3, Smolyak Kalman filter": (growth, growth.model.params | ERRORS),
        "`andreasen`, order 2, central difference filter, 200 periods": (his, his.model.params),
    }
    table(beside_value(name, *case) for name, case in cases.items())
    table([fitted], "`jd.maximize` over five of `andreasen`'s parameters, with standard errors:")


if __name__ == "__main__":
    main()
