"""Write a simulated path, or an impulse response, to a CSV file."""

import argparse
import os
from pathlib import Path

import jaxdsge as jd
from jaxdsge.cli import common
from jaxdsge.cli.output import Output

EXAMPLES = ["growth --periods 1000", "sv_open_economy --irf u_vol_spread"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_arguments(parser)
    add = parser.add_argument
    add("--periods", type=int, help="(default: the file's own, else 200, or 40 for --irf)")
    add("--irf", metavar="SHOCK", help="the response to one standard deviation of this shock")
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FILE", help="a new file (default: MODEL-simulation.csv)")


def run(options: argparse.Namespace, out: Output) -> int:
    """Write the path to a new file, and print each variable's mean and range."""

    def require_new_file() -> None:
        if options.output and options.output.exists():
            raise jd.Error(f"'{options.output}' exists. Choose another file with --output.")

    model = common.load(options)
    from jaxdsge.backend.system import disk, processes
    from jaxdsge.report.files import write_csv

    processes.from_writer(require_new_file)
    defaults, periods = model.file_options, options.periods
    solver = common.solver(options, model, defaults.solve_order)
    solution = jd.solve(model, solver, dict(options.set))
    if options.irf:
        periods = (defaults.irf_periods or 40) if periods is None else periods
        table = solution.irf(options.irf, periods, key=options.key).to_frame()
    else:
        periods = defaults.periods if periods is None else periods
        start = "steady_state" if defaults.histval is None else "histval"
        table = solution.simulate(periods, key=options.key, start=start).to_frame()
    kind = "irf" if options.irf else "simulation"

    def write() -> bytes:
        path = options.output or disk.unused_path(f"{model.name}-{kind}", ".csv")
        write_csv(table, path)
        return os.fsencode(path)

    path = os.fsdecode(processes.from_writer(write) or b"")
    method, summary = solver.description, table.agg(["mean", "std", "min", "max"]).T
    out.say(f"{model.name}: {method}\n", model=model.name, solver=method)
    out.say(common.text(summary, 6), summary=summary)
    out.say(f"\nWrote {len(table)} periods to {path}", periods=len(table), file=path)
    return 0
