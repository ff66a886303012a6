"""The Monte Carlo study of Andreasen (2008), section 6.

By default it only times the filters. --full runs the study, in about an hour of one core; his used
5,000 runs of each filter and 1,000 fits. docs/andreasen.md sets the results side by side.
"""

import argparse
import time
import warnings

import jax
import numpy as np
import pandas as pd
from tables import table

import jaxdsge as jd
from jaxdsge.examples.andreasen import draw_economies
from jaxdsge.likelihood.criterion import run_key
from jaxdsge.likelihood.filter_checks import by_period

PERIODS, SECOND_ORDER = 200, jd.Perturbation(order=2)
SHOCKS = ["Epi", "Ea", "Ee", "Epsi", "Ez"]  # in the order in which he adds them
LAWS = {"normal": jd.Normal(), "Laplace": jd.Laplace()}
EXPERIMENTS = [*(("normal", count) for count in range(1, 6)), ("Laplace", 5)]
HIS_SECONDS = {"CDKF": "0.14", "bootstrap": "17.1, with 60,000", "mean shifted": "1.8"}
LOST = 5  # A run has diverged if it fails, or if its RMSE is this many times the CDKF's.


def model_with(law: str) -> jd.Model:
    return jd.example("andreasen").with_distributions(dict.fromkeys(SHOCKS, LAWS[law]))


def solvable_economies(model: jd.Model, law: str, count: int) -> list[dict]:
    found = []
    for params in draw_economies(3 * count + 20, distribution=LAWS[law]):
        try:
            jd.solve(model, SECOND_ORDER, params)
        except jd.SolveError:
            continue
        found.append(params)
        if len(found) == count:
            break
    return found


def one_run(likelihood: jd.Likelihood, states: np.ndarray, key: int) -> dict:
    """From the criterion, since `filtered` would also spend time on bands."""
    started = time.perf_counter()
    evaluation, _, means = jax.block_until_ready(
        by_period(
            likelihood.criterion,
            likelihood.parameter_vector(None),
            run_key(likelihood.criterion, key),
        )
    )
    seconds = time.perf_counter() - started
    estimates = np.asarray(means).reshape(PERIODS, 2, -1).sum(axis=1)  # the two pruned parts
    return {
        "RMSE": np.sqrt(np.mean((estimates - states) ** 2, axis=0)).sum(),
        "ESS": np.mean(evaluation.particles.ess) if evaluation.particles else np.nan,
        "value": float(evaluation.value),
        "seconds": seconds,
    }


def state_estimation(law: str, shocks: int, runs: int, filters: dict) -> pd.DataFrame:
    model, rows = model_with(law), []
    for run, params in enumerate(solvable_economies(model, law, runs)):
        params |= {f"stderr {name}": 0.0 for name in SHOCKS[shocks:]}
        path = jd.solve(model, SECOND_ORDER, params).simulate(PERIODS, key=run).to_frame()
        states, results = path[list(model.states)].to_numpy(), {}
        for name, filter in filters.items():
            likelihood = jd.Likelihood(
                model, path, SECOND_ORDER, filter, "steady_state", params=params
            )
            first, second = (one_run(likelihood, states, 2 * run + i) for i in range(2))
            results[name] = second | {"variance": (first["value"] - second["value"]) ** 2 / 2}
            usable = np.isfinite(results[name]["variance"])
            lost = not (usable and second["RMSE"] < LOST * results["CDKF"]["RMSE"])
            rows.append({"filter": name, "diverged": lost, **({} if lost else results[name])})
    by_filter = pd.DataFrame(rows).groupby("filter", sort=False)
    columns = {
        "RMSE": by_filter["RMSE"].mean(),
        "ESS": by_filter["ESS"].mean(),
        "diverged": by_filter["diverged"].sum(),
        "noise": by_filter["variance"].mean() ** 0.5,
        "seconds": by_filter["seconds"].median(),
    }
    return pd.DataFrame(columns)


def parameter_estimation(law: str, fits: int) -> None:
    model, params = model_with(law), {"stderr Ez": 0.7 * 0.003}
    solution = jd.solve(model, SECOND_ORDER, params)
    truth, tables, times = pd.Series(model.params | params)[list(model.estimated)], [], []
    for run in range(fits):
        path = solution.simulate(PERIODS, key=run).to_frame()
        filter = jd.CentralDifferenceKalman()
        likelihood = jd.Likelihood(model, path, SECOND_ORDER, filter, "steady_state", params=params)
        started = time.perf_counter()
        summary = jd.maximize(likelihood, starts=1).summary().drop(columns="note")
        times.append(time.perf_counter() - started)
        if summary.notna().all(axis=None):
            tables.append(summary)
    gaps = pd.DataFrame([own["estimate"] - truth for own in tables])
    columns = {"true": truth, "SE": gaps.std(), "bias": gaps.mean()}
    for kind in ("sandwich", "outer_product"):
        errors = pd.DataFrame([own[f"se {kind}"] for own in tables])
        columns[f"{kind}: bias in SE"] = errors.mean() - gaps.std()
        columns[f"{kind}: type I"] = pd.Series(
            np.mean(np.abs(gaps.to_numpy()) > 1.96 * errors.to_numpy(), axis=0), truth.index
        )
    result = pd.DataFrame(columns)
    # In his units: the standard deviation over the perturbation parameter.
    result.loc["stderr Ez", [name for name in result if "type I" not in name]] /= 0.003
    table(
        result.map("{:.3f}".format).reset_index(names="").to_dict("records"),
        f"Quasi-maximum likelihood, {law} shocks: {len(tables)} of {fits} fits have standard "
        f"errors. The first took {times[0]:.0f} s, and the median {np.median(times):.1f} s.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="the study, at the size of --runs and --fits")
    add("--runs", type=int, help="test economies, each with one data set (default: 100)")
    add("--fits", type=int, help="for each distribution of the shocks (default: 100)")
    add("--bootstrap", type=int, default=20_000, help="particles")
    add("--shifted", type=int, default=5_000, help="particles")
    options = parser.parse_args()
    if not options.full and (options.runs, options.fits) != (None, None):
        parser.error("--runs and --fits need --full")
    warnings.simplefilter("ignore", jd.ResultWarning)  # Collapses are what the study counts.
    his = {"resampling": "residual", "threshold": 1}
    filters = {
        "CDKF": jd.CentralDifferenceKalman(),
        "bootstrap": jd.BootstrapParticle(options.bootstrap, **his),
        "mean shifted": jd.MeanShiftedParticle(options.shifted, backup=False, **his),
        "mean shifted, backup": jd.MeanShiftedParticle(options.shifted, **his),
    }
    if not options.full:
        del filters["mean shifted, backup"]
        timed = state_estimation("normal", len(SHOCKS), 1, filters)["seconds"]
        table(
            {"Filter": name, "Seconds": timed[name], "His": HIS_SECONDS[name]} for name in filters
        )
        return
    runs = 100 if options.runs is None else options.runs
    fits = 100 if options.fits is None else options.fits
    for law, shocks in EXPERIMENTS if runs else ():
        results = state_estimation(law, shocks, runs, filters)
        table(results.reset_index().to_dict("records"), f"{shocks} {law} shock(s), {runs} runs:")
    for law in LAWS if fits else ():
        parameter_estimation(law, fits)


if __name__ == "__main__":
    main()
