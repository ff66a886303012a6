"""What a gradient costs beside a value, and a whole QML fit from an empty compilation cache."""

import json
import sys
import time

import jax
from growth_policy import ERRORS
from timing import describe_machine, in_cold_process, side_by_side

import jaxdsge as jd


def andreasen() -> jd.Likelihood:
    model, solver = jd.example("andreasen"), jd.Perturbation(order=2)
    data = jd.solve(model, solver).simulate(200).to_frame()
    return jd.Likelihood(model, data, solver, jd.CentralDifferenceKalman(), "steady_state")


def fit_twice() -> None:
    likelihood, times = andreasen(), []
    start = {"phi4": 0.4, "alpha": 0.6, "alpha_pi": 10.0, "rho_a": 0.5, "stderr Ez": 0.003}
    for _ in range(2):
        started = time.perf_counter()
        fit = jd.maximize(likelihood, start=start)
        times.append(time.perf_counter() - started)
    print(json.dumps({"times": times, "converged": fit.converged}))


def main() -> None:
    growth = jd.Likelihood(
        jd.example("growth"), jd.example_data("growth_large"), init="steady_state"
    )
    his = andreasen()
    cases = {
        "growth, global, Smolyak Kalman": (growth, growth.model.params | ERRORS),
        "Andreasen, order 2, CDKF": (his, {n: his.model.params[n] for n in his.model.estimated}),
        "the same, every parameter": (his, his.model.params),
    }
    print(describe_machine())
    print(f"{'':32}{'parameters':>11}{'value (ms)':>12}{'with gradient':>15}{'ratio':>7}")
    for name, (likelihood, params) in cases.items():
        functions = {"value": jax.jit(likelihood), "both": jax.jit(jax.value_and_grad(likelihood))}
        calls = {kind: lambda f=f, p=params: f(p) for kind, f in functions.items()}
        (_, value), (_, both) = side_by_side(calls, rounds=10, repeats=5).values()
        print(f"{name:32}{len(params):11}{1e3 * value:12.2f}{1e3 * both:15.2f}{both / value:7.1f}")
    fit = in_cold_process(__file__, "fit")
    first, second = fit["times"]
    print(
        f"Five-parameter QML fit with standard errors: {second:.1f} s; "
        f"converged: {fit['converged']}"
    )
    print(f"Compiling it took {first - second:.0f} s more.")


if __name__ == "__main__":
    fit_twice() if len(sys.argv) > 1 else main()
