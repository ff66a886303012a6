"""`likelihood.batch` and its gradient on the CPU's cores and, if JAX finds one, on the GPU.

It also counts the turns of loops in one evaluation, in the form that each kind of device gets. On a
GPU every turn launches kernels. With `--full` it times the default sampler on each device too.
"""

import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
from tables import note, table
from timing import seconds

import jaxdsge as jd
from jaxdsge.backend.compiler import interpreter
from jaxdsge.backend.machine import Machine, cpu, machine
from jaxdsge.examples import OWN_DATA
from jaxdsge.likelihood.criterion import call
from jaxdsge.optimize.log_density import LogDensity

SECOND = jd.Perturbation(2)
# The example, its solver and filter, and how many vectors a GPU gets. Each core gets a 128th.
CASES = {
    "`growth`, level 3": ("growth", jd.Smolyak(3), jd.SmolyakKalman(), 65_536),
    "`smets_wouters`": ("smets_wouters", None, None, 16_384),
    "`nk_zlb_us`, level 3": ("nk_zlb_us", jd.Smolyak(3), jd.SmolyakKalman(), 8_192),
    "`medium_nk`, order 2, central difference": (
        "medium_nk",
        SECOND,
        jd.CentralDifferenceKalman(),
        8_192,
    ),
    "`medium_nk`, order 2, inversion": ("medium_nk", SECOND, jd.Inversion(), 8_192),
}
WITH_GRADIENTS = ("smets_wouters", "medium_nk")  # whose default sampler uses them
SAMPLED = list(CASES)[1:4]


def likelihood_of(case: str) -> jd.Likelihood:
    name, solver, filter, _ = CASES[case]
    data = jd.example_data("growth_large" if name == "growth" else OWN_DATA[name])
    known_start = name == "growth" or filter == jd.Inversion()
    init = "steady_state" if known_start else "stationary"
    return jd.Likelihood(jd.example(name), data, solver, filter, init)


def compiled(case: str, here: Machine) -> dict:
    """By what they give, functions that evaluate a batch near the calibration. Each ran once."""
    with here.in_use():
        likelihood, count = likelihood_of(case), CASES[case][3]
        count = count if here.is_accelerator else count * len(here.devices) // 128
        names = likelihood.model.estimated
        centre = np.array([likelihood.base_values[name] for name in names], float)
        points = centre * np.random.default_rng(0).normal(1, 1e-3, (count, len(names)))
        density = replace(LogDensity.of(likelihood, names, False, 0), batch_size=count)
    calls = {"value": lambda: density.batch(points).value}
    if CASES[case][0] in WITH_GRADIENTS:
        calls["gradient"] = lambda: density.gradients(points).gradient
    calls = {what: here.in_use()(function) for what, function in calls.items()}
    return {what: (function, function()) for what, function in calls.items()}


def turns(case: str, here: Machine) -> int:
    """Counted by running one evaluation in NumPy. A loop that is itself batched counts once."""
    count = 0

    def counting(loop, place):
        def counted(*arguments):
            def body(*values):
                nonlocal count
                count += 1
                return arguments[place](*values)

            return loop(*arguments[:place], body, *arguments[place + 1 :])

        return counted

    likelihood, loops = likelihood_of(case), vars(interpreter)
    patched = {"_while": counting(loops["_while"], 1), "_scan": counting(loops["_scan"], 0)}
    with here.in_use(), mock.patch.dict(loops, patched):
        evaluate = interpreter.jit_when_hot(call).interpreted
        evaluate(likelihood.criterion, likelihood.parameter_vector(None))
    return count


def sampled(case: str, device: str) -> dict:
    """The second run, so that compiling is left out."""
    likelihood = likelihood_of(case)
    for _ in range(2):
        started = time.perf_counter()
        posterior = jd.sample(likelihood, device=device, check=False, progress=False)
    return {
        f"{device.upper()} (s)": time.perf_counter() - started,
        f"Its least effective sample ({device})": min(posterior.ess.values()),
    }


def main() -> None:
    warnings.simplefilter("ignore", jd.ResultWarning)
    machines = {"CPU": cpu()} | ({"GPU": machine()} if machine().is_accelerator else {})
    described = replace(cpu(), devices=cpu().devices[-1:], is_accelerator=True)
    with ThreadPoolExecutor(len(cpu().devices)) as pool:
        work = {(c, n): pool.submit(compiled, c, m) for c in CASES for n, m in machines.items()}
    rows = []
    for case in CASES:
        row, found = {"": case}, {name: work[case, name].result() for name in machines}
        for name, calls in found.items():
            for what, (function, result) in calls.items():
                best = min(seconds(function) for _ in range(3))
                row[f"{name}, {what} (µs)"] = 1e6 * best / len(result)
        if "GPU" in found:
            here, there = (found[name]["value"][1] for name in machines)
            row["Largest relative gap"] = np.abs(there[: len(here)] / here - 1).max()
        row["Turns, CPU's form"] = turns(case, cpu())
        row["Turns, GPU's form"] = turns(case, machines.get("GPU", described))
        rows.append(row)
    table(rows, f"By vector, on {' and '.join(map(str, machines.values()))}.")
    if "GPU" not in machines:
        note("JAX found no GPU in this run.")
    if "--full" in sys.argv:
        devices = [name.lower() for name in machines]
        table({"": c} | {k: v for d in devices for k, v in sampled(c, d).items()} for c in SAMPLED)


if __name__ == "__main__":
    main()
