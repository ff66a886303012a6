"""What each trick of `backend/compiler` gains: the time without it, over the time with it.

Each case runs in a new process, on a core of its own, with an empty cache. A trick earns its place
by gaining a tenth, in the first call or in later ones. Name tricks to measure only those.
"""

import functools
import importlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

from tables import table

FREE_CORES = queue.SimpleQueue()


def patch(module: str, **replacements: object) -> None:
    vars(importlib.import_module(f"jaxdsge.backend.compiler.{module}")).update(replacements)


def without_flag(text: str) -> None:
    flags = vars(importlib.import_module("jaxdsge.backend.compiler.flags"))
    flags["_FLAGS"] = [row for row in flags["_FLAGS"] if text not in " ".join(row[:2])]


def switch_off(trick: str) -> None:
    """Before the modules that use it are imported."""
    if trick.startswith("flag"):
        return without_flag(
            {"flag for whole loops": "small_while", "flag for wide vectors": "width"}[trick]
        )
    import jax
    import jax.numpy as jnp

    def as_floats(x):
        return jnp.asarray(x, dtype=float)

    module, replacements = {
        "once": ("elementwise", {"once": as_floats}),
        "in_lanes": ("elementwise", {"in_lanes": lambda count: count}),
        "log": ("logarithm", {"log": jnp.log}),
        "normals": ("normals", {"normals": lambda k, *shape: list(jax.random.normal(k, shape))}),
        "scan_by_entry": ("entries", {"scan_by_entry": jax.lax.scan}),
        "times": ("entries", {"times": lambda m, e: list(m @ jnp.stack(list(map(as_floats, e))))}),
        "in_any_row": ("branches", {"in_any_row": lambda flag: flag}),
        "jit_when_hot": ("interpreter", {"_RUNS_IN_A_COMPILATION": -1}),
        "jit_to_suit": ("effort", {"_ENTRIES_IN_AN_OPTIMISATION": 0}),
        "remembered": ("traces", {"_SOURCE": None}),
    }[trick]
    return patch(module, **replacements)


def work(case: str):
    import jax
    import numpy as np

    import jaxdsge as jd
    from jaxdsge.examples import OWN_DATA
    from jaxdsge.posterior.predictive.across_draws import AcrossDraws

    def likelihood(name, data, *methods, **options):
        return jd.Likelihood(jd.example(name), jd.example_data(data), *methods, **options)

    def batch(own, name, count):
        values = own.base_values[name] * np.linspace(0.99, 1.01, count)
        return lambda: own.batch({name: values})

    def gradient(own):
        point = {name: float(own.base_values[name]) for name in own.model.estimated}
        function = jax.jit(jax.value_and_grad(own))
        return lambda: jax.block_until_ready(function(point))[0]

    def growth(filter):
        return likelihood("growth", "growth_large", jd.Smolyak(3), filter, "steady_state")

    def smoothed(own):  # A report smooths at 100 vectors.
        vectors = np.tile(own.parameter_vector(None), (100, 1))
        return lambda: AcrossDraws(own, vectors, 0).smoothed().to_frame().to_numpy()

    second, linear = jd.Perturbation(2), ("smets_wouters", OWN_DATA["smets_wouters"])
    return {
        "growth, batch": lambda: batch(growth(jd.SmolyakKalman()), "tau", 512),
        "growth, gradient": lambda: gradient(growth(jd.SmolyakKalman())),
        "growth, particles": lambda: growth(jd.BootstrapParticle()),
        "growth, report": lambda: smoothed(growth(jd.SmolyakKalman())),
        "nk_small, batch": lambda: batch(likelihood("nk_small", "us_quarterly"), "tau", 256),
        "nk_small, particles": lambda: likelihood(
            "nk_small", "us_quarterly", second, jd.BootstrapParticle()
        ),
        "nk_zlb_us, batch": lambda: batch(
            likelihood("nk_zlb_us", OWN_DATA["nk_zlb_us"], jd.Smolyak(3), jd.SmolyakKalman()),
            "tau",
            32,
        ),
        "smets_wouters, gradient": lambda: gradient(likelihood(*linear)),
        "medium_nk, gradient": lambda: gradient(
            likelihood("medium_nk", linear[1], second, jd.CentralDifferenceKalman())
        ),
        "medium_nk, solve": lambda: lambda: jd.solve(jd.example("medium_nk"), second).status,
    }[case]()


# Each trick, with the cases that it was written for.
TRICKS = {
    "flag for whole loops": ["growth, batch", "smets_wouters, gradient"],
    "flag for wide vectors": ["growth, batch", "growth, particles"],
    "once": ["growth, batch"],
    "in_lanes": ["nk_zlb_us, batch", "medium_nk, gradient"],
    "log": ["growth, batch", "growth, particles"],
    "normals": ["growth, particles"],
    "scan_by_entry": ["growth, batch", "growth, gradient"],
    "times": ["nk_small, particles"],
    "in_any_row": ["nk_small, batch", "nk_zlb_us, batch"],
    "jit_when_hot": ["medium_nk, solve"],
    "jit_to_suit": ["growth, report"],
    "remembered": ["growth, batch"],
}


def child(case: str, trick: str) -> None:
    warnings.simplefilter("ignore")
    importlib.import_module("jaxdsge")
    if trick:
        switch_off(trick)
    import numpy as np
    from timing import seconds

    started = time.perf_counter()
    function = work(case)
    value = float(np.mean(function()))
    first, later, started = time.perf_counter() - started, [], time.perf_counter()
    while time.perf_counter() - started < 3:
        later.append(seconds(function))
    print(json.dumps({"first": first, "later": np.quantile(later, 0.2), "value": value}))


def measured(case: str, trick: str, second_start: bool) -> dict:
    core = FREE_CORES.get()
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        environment.pop("XLA_FLAGS", None)
        command = ["taskset", "-c", str(core), sys.executable, __file__, "--child", case, trick]
        try:
            runs = [
                subprocess.check_output(command, env=environment) for _ in range(1 + second_start)
            ]
        finally:
            FREE_CORES.put(core)
    return json.loads(runs[-1])


def main(tricks: list[str]) -> None:
    for core in os.sched_getaffinity(0):
        FREE_CORES.put(core)
    rows, pool = [], ThreadPoolExecutor(FREE_CORES.qsize())
    submitted = functools.cache(functools.partial(pool.submit, measured))
    pairs = {
        # Remembered traces serve the second start.
        (trick, case): [submitted(case, off, trick == "remembered") for off in ("", trick)]
        for trick in tricks
        for case in TRICKS[trick]
    }
    for (trick, case), pair in pairs.items():
        with_it, without = (each.result() for each in pair)
        ratios = {f"{n.title()} call": without[n] / with_it[n] for n in ("first", "later")}
        ratios["Gap in the value"] = abs(without["value"] - with_it["value"])
        rows.append({"Trick": trick if " " in trick else f"`{trick}`", "Case": case, **ratios})
    table(rows, f"The time without each, over the time with it, on jax {version('jax')}.")
    # A particle filter's value has noise: other normals or rounding give other draws.
    assert all(row["Gap in the value"] < 1e-6 for row in rows if "particles" not in row["Case"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        main([name for name in sys.argv[1:] if name != "--full"] or list(TRICKS))
