"""Solve a model and print the solution."""

import argparse

import pandas as pd

import jaxdsge as jd
from jaxdsge.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has only the common ones."""


def run(options: argparse.Namespace) -> int:
    model = common.load(options)
    solver = common.solver(options, model, model._defaults.solve_order)
    solution = jd.solve(model, solver, dict(options.set))
    print(f"{model.name}: {common.described(solver)}")
    print(f"\nSteady state and first-order terms\n{common.text(solution._linear_frame())}")
    if isinstance(solver, jd.Perturbation):
        moments = solution.moments()
        columns = {
            "mean": moments.mean,
            "variance": moments.variance,
            "autocorrelation": moments.autocorrelation(1),
        }
        table = pd.DataFrame({name: dict(values) for name, values in columns.items()})
        print(f"\nMoments ({moments.method['variance']})\n{common.text(table)}")
    elif model.policies:
        grid, errors = solution.to_frame(), solution.euler_errors()
        print(f"\nGlobal solution: {len(grid)} points, {solution.iterations} iterations")
        print(f"Method: {solution.method}")
        print(common.text(grid, 6, index=False, max_rows=70))
        print(f"\nEuler errors over the box: largest {errors.max:.3g}, mean {errors.mean:.3g}")
    return 0
