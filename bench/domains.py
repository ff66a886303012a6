"""Solve each model file of a folder with `jd.Smolyak(3)` and no option, beside order 3.

    python bench/domains.py FOLDER_OR_FILE ...

A file passes if the mean Euler error on a simulation is below that of third-order perturbation on
its own simulation, and under 2% of the simulation is outside the domain. Where the solver says that
the shocks look like percent, they are divided by 100.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import jaxdsge as jd

MOST_OUTSIDE = 0.02


def solved(model: jd.Model) -> tuple[jd.Solution, dict[str, float]]:
    try:
        return jd.solve(model, jd.Smolyak(3)), {}
    except jd.SolveError as failure:
        if "look like percent" not in str(failure):
            raise
    sizes = {f"stderr {e}": model.params[f"stderr {e}"] / 100 for e in model.shocks}
    return jd.solve(model, jd.Smolyak(3), sizes), sizes


def row(path: Path, periods: int) -> tuple[bool, str]:
    model, start = jd.load(path), time.process_time()
    solution, params = solved(model)
    seconds, domain = time.process_time() - start, solution.solver.domain
    ours, local = (
        each.euler_errors(periods, over="simulation")
        for each in (solution, jd.solve(model, jd.Perturbation(3), params))
    )
    if not isinstance(domain, str):
        degree = f", degree {3 + domain.extra_degree}" * (domain.shape == "ellipsoid")
        domain = domain.shape + degree + ", logs" * bool(domain.log_states or domain.log_policies)
    cells = domain + ", shocks / 100" * bool(params), f"{ours.mean:.1e}", f"{local.mean:.1e}"
    passes = ours.mean < local.mean and ours.outside < MOST_OUTSIDE
    return passes, " | ".join([*cells, f"{ours.outside:.1%}", f"{seconds:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--periods", type=int, default=10_000)
    arguments, count = parser.parse_args(), 0
    files = [f for p in arguments.paths for f in (sorted(p.rglob("*.mod")) if p.is_dir() else [p])]
    warnings.simplefilter("ignore")
    print(
        "| File | Passes | Domain | Euler error | Order 3's | Outside | CPU s |\n"
        + "|---" * 7
        + "|"
    )
    for path in files:
        start = time.process_time()
        try:
            passes, text = row(path, arguments.periods)
        except jd.Error as failure:
            cause = " ".join(str(failure).split())[:300]
            passes, text = False, f"{cause} | | | | {time.process_time() - start:.1f}"
        count += passes
        print(f"| {path.stem} | {'yes' if passes else 'no'} | {text} |", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\n{count} of {len(files)} pass, in {peak:.1f} GB at most.")


if __name__ == "__main__":
    main()
