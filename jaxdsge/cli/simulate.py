"""Write a simulated path, or an impulse response, to a CSV file."""

import argparse
from pathlib import Path

import jaxdsge as jd
from jaxdsge.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--periods", type=int, help="(default: the file's own, else 200, or 40 for --irf)")
    add("--irf", metavar="SHOCK", help="the response to one standard deviation of this shock")
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FILE", help="a new file (default: MODEL-simulation.csv)")


def run(options: argparse.Namespace) -> int:
    if options.output and options.output.exists():
        raise jd.Error(f"'{options.output}' exists. Choose another file with --output.")
    model = common.load(options)
    defaults, periods = model._defaults, options.periods
    solver = common.solver(options, model, defaults.solve_order)
    solution = jd.solve(model, solver, dict(options.set))
    if options.irf:
        periods = (defaults.irf_periods or 40) if periods is None else periods
        table = solution.irf(options.irf, periods, key=options.key).to_frame()
    else:
        periods = defaults.periods if periods is None else periods
        table = solution.simulate(periods, key=options.key).to_frame()
    kind = "irf" if options.irf else "simulation"
    path = options.output or common.unused_path(f"{model.name}-{kind}", ".csv")
    table.to_csv(path, mode="x")
    print(f"{model.name}: {common.described(solver)}\n")
    print(common.text(table.agg(["mean", "std", "min", "max"]).T, 6))
    print(f"\nWrote {len(table)} periods to {path}")
    return 0
