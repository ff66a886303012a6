"""Filters on medium_nk and US data, solution included, and Dynare's particle filter beside them.

By default: order 2. With --full: order 3.

Dynare's particle filter is accurate only with large measurement errors. We take its start, and like
it resample in every period. Its Gaussian filters are left out, since they miss the value on which
the particle filters agree: `nlkf` by 4, and `gf` by over 1,000.
"""

import statistics
import sys

import jax
from octave import dynare_result, dynare_start, particle_likelihood
from tables import SKIPPED, table
from timing import seconds, side_by_side

import jaxdsge as jd
from jaxdsge import examples

DATA, SECOND = jd.example_data("us_medium_scale"), jd.Perturbation(2)
SMALL, LARGE, KEYS = 0.1, 2.0, 10  # errors, as multiples of each series' standard deviation
PARTICLES = 20_000
BESIDE_DYNARE = {
    f"`BootstrapParticle({PARTICLES})`": jd.BootstrapParticle(PARTICLES, threshold=1),
    "`TwistedParticle(200)`": jd.TwistedParticle(200),
    "`CentralDifferenceKalman()`": jd.CentralDifferenceKalman(),
}


def with_gradient(order: int, filter: object) -> dict:
    model = jd.example("medium_nk")
    likelihood = jd.Likelihood(model, DATA, jd.Perturbation(order), filter, "steady_state")
    params = {name: model.params[name] for name in model.estimated}
    value, both = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    calls = {"value": lambda: value(params), "both": lambda: both(params)}
    (_, alone), (first, together) = side_by_side(calls, rounds=4, repeats=3).values()
    return {
        f"`medium_nk`, order {order}": f"`{type(filter).__name__}`",
        "Log-likelihood": f"{value(params):.2f}",
        "Value (ms)": 1e3 * alone,
        f"With its gradient in {len(params)} parameters (values)": together / alone,
        "First gradient (s)": first,
    }


def with_errors(share: float) -> str:
    """The model's text, without its estimation command."""
    sizes = " ".join(f"var {name}; stderr {share * DATA[name].std()};" for name in DATA)
    text = examples.MODELS["medium_nk"].read_text().split("\nestimation(")[0]
    return f"{text}\nshocks; {sizes} end;\n"


def over_keys(likelihood: jd.Likelihood) -> tuple[str, float]:
    """The value, with its standard deviation, and the seconds for one."""
    likelihood()
    values = []
    times = [seconds(lambda k=key: values.append(float(likelihood(key=k)))) for key in range(KEYS)]
    spread = f" ± {statistics.stdev(values):.2f}" if likelihood.filter.is_random else ""
    return f"{statistics.mean(values):.2f}{spread}", statistics.median(times)


def with_small_errors() -> dict:
    filter = jd.TwistedParticle(5_000)
    value, own = over_keys(jd.Likelihood(jd.parse(with_errors(SMALL)), DATA, SECOND, filter))
    return {"": f"`TwistedParticle({filter.particles})`", "Log-likelihood": value, "Seconds": own}


def beside_dynare() -> list[dict]:
    text = with_errors(LARGE)
    model = jd.parse(text)
    peer = dynare_result(text + particle_likelihood(PARTICLES), DATA)
    theirs = {"": f"Dynare's bootstrap filter, {PARTICLES:,}", "Seconds": SKIPPED}
    if peer:
        theirs |= {"Seconds": peer[0], "Log-likelihood": f"{peer[1] - model.log_prior():.2f}"}
    rows = [theirs]
    for name, filter in BESIDE_DYNARE.items():
        value, own = over_keys(jd.Likelihood(model, DATA, SECOND, filter, dynare_start(model)))
        rows.append(
            {"": name, "Seconds": own, "Log-likelihood": value, "Faster by": peer and peer[0] / own}
        )
    return rows


if __name__ == "__main__":
    order = 3 if "--full" in sys.argv else 2
    table(with_gradient(order, each) for each in (jd.Inversion(), jd.CentralDifferenceKalman()))
    if order == 2:
        caption = "From a stationary start, with errors a tenth of the series' standard deviations:"
        table([with_small_errors()], caption)
        table(beside_dynare(), "Dynare's filter needs large errors, here twice those deviations:")
