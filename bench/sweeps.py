"""A block of sweeps as one compiled `scan`, beside the sampler's own loop on the host.

The loop calls the density that the run has compiled already, on all devices. The scan must compile
it again, inside the sweep. Both make the same moves from the same keys.
"""

import jax
import numpy as np
from tables import table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge.backend.keys import split
from jaxdsge.samplers.population.chains import labelled
from jaxdsge.samplers.population.moves import sweep

SWEEPS = 50


def measured(name: str, likelihood: jd.Likelihood) -> dict:
    run = jd.sample(likelihood, draws=300, check=False, progress=False).run
    state, keys = run.loop.progress.state, split(0, SWEEPS + 1)
    first = labelled(keys[0], state.mixture, *state.population)

    def step(chains, key):
        return sweep(key, chains, state.tuning, state.mixture, run.density)

    def on_the_host():
        chains = first
        for key in keys[1:]:
            chains, _ = step(chains, key)
        return chains.points

    scan = jax.jit(lambda chains, keys: jax.lax.scan(step, chains, keys)[0].points)
    times = side_by_side({"loop": on_the_host, "scan": lambda: scan(first, keys[1:])}, 5, 2)
    np.testing.assert_allclose(scan(first, keys[1:]), on_the_host(), rtol=1e-6)
    return {
        "32 chains": name,
        "Loop (ms a sweep)": 1e3 * times["loop"][1] / SWEEPS,
        "Scan (ms a sweep)": 1e3 * times["scan"][1] / SWEEPS,
        "Compiling the scan (s)": times["scan"][0] - times["scan"][1],
    }


if __name__ == "__main__":
    growth, small = jd.example("growth_us"), jd.example("nk_small")
    cases = {
        "`growth_us`, level 3": jd.Likelihood(
            growth, jd.example_data("growth_us"), filter=jd.SmolyakKalman()
        ),
        "`nk_small`, first order": jd.Likelihood(small, jd.example_data("us_quarterly")),
    }
    table(measured(*case) for case in cases.items())
