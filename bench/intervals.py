"""How often the 95% intervals of GMM and simulated moments hold the truth, at orders 2 and 3.

Each sample is drawn from premium.dge and fitted from a start away from the truth. A fit without a
standard error counts as a miss. Give a number to change how many samples there are.
"""

import math
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from tables import note, table

import jaxdsge as jd

SAMPLES, DROPPED = 200, 100
MOMENTS = [
    "mean(Premium)",
    "std(Premium)",
    "std(Growth)",
    "corr(Growth, Growth(-1))",
    "corr(Growth, Growth(-2))",
]
START = {"rho": 0.3, "stderr Ex": 0.15, "stderr Ev": 0.25}
# Method, order, and each row's periods and covariance. The longest come first.
CASES = [
    (jd.GMM, 3, [(2_000, "hac"), (200, "hac"), (200, "model")]),
    (jd.SimulatedMoments, 3, [(2_000, "hac")]),
    (jd.SimulatedMoments, 2, [(2_000, "hac")]),
    (jd.GMM, 2, [(2_000, "hac")]),
]
compilations = []


def study(method: type, order: int, periods: int, covariance: str, samples: int) -> dict:
    model, solver = jd.load(Path(__file__).with_name("premium.dge")), jd.Perturbation(order)
    solution, truth = jd.solve(model, solver), np.array([model.params[name] for name in START])
    options = {"covariance": covariance, "burn_in": DROPPED}
    if method is jd.SimulatedMoments:
        options["replications"] = 4  # so few that the correction for them matters
    results = []
    for key in range(samples):
        data = solution.simulate(DROPPED + periods, key=key).to_frame()[DROPPED:]
        conditions = method(model, data, MOMENTS, solver, key=key, **options)
        fit = jd.maximize(conditions, parameters=list(START), start=START)
        results.append(
            [list(fit.params.values()), list(fit.stderr.values()), [fit.j_test.p_value] * 3]
        )
        if key == 0:
            compilations.clear()
    estimates, errors, p_values = np.moveaxis(results, 1, 0)
    covered = np.mean(np.abs(estimates - truth) < 1.96 * errors, axis=0)
    return {
        "Method": method.__name__,
        "Order": order,
        "Periods": periods,
        "Covariance": covariance,
        **{f"Covers {name} (%)": 100 * own for name, own in zip(START, covered, strict=True)},
        "Mean stderr Ev": estimates[:, -1].mean(),
        "J rejects at 5% (%)": 100 * np.mean(p_values[:, 0] < 0.05),
        "No error": int(np.isnan(errors).any(axis=1).sum()),
        "Recompiled": len(compilations),
    }


def rows_of(case: tuple, samples: int) -> list[dict]:
    warnings.simplefilter("ignore", jd.ResultWarning)  # What they warn of shows in the table.
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: (
            event.endswith("backend_compile_duration") and compilations.append(1)
        )
    )
    return [study(*case[:2], *row, samples) for row in case[2]]


def main(samples: int = SAMPLES) -> None:
    # A search from one start keeps one core busy, so the cases run side by side.
    os.environ |= {"JAX_NUM_CPU_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = [row for own in pool.map(rows_of, CASES, [samples] * len(CASES)) for row in own]
    faults = {name: sum(row.pop(name) for row in rows) for name in ("No error", "Recompiled")}
    table(
        sorted(rows, key=lambda row: (-row["Periods"], row["Method"], row["Order"])),
        f"Coverage of 95% intervals over {samples} samples, with a standard error of "
        f"{100 * math.sqrt(0.95 * 0.05 / samples):.1f} points. The volatility of volatility, "
        "stderr Ev, is 0.4.",
    )
    note("{} fits lack standard errors, and {} were recompiled.".format(*faults.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
