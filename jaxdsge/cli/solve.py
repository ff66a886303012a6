"""Solve a model and print the solution."""

import argparse

import jaxdsge as jd
from jaxdsge.cli import common
from jaxdsge.cli.output import Output

EXAMPLES = ["growth --set tau=2", "my_model.mod --order 3"]

add_arguments = common.add_arguments


def run(options: argparse.Namespace, out: Output) -> int:
    """Print the first-order solution, and then the moments or a global solution's errors."""
    model = common.load(options)
    import pandas as pd

    from jaxdsge.report import page

    solver = common.solver(options, model, model.file_options.solve_order)
    solution = jd.solve(model, solver, dict(options.set))
    words, linear = solution.solver.description, solution.linear_frame()
    out.say(f"{model.name}: {words}", model=model.name, solver=words, params=solution.params)
    out.say(
        f"\nSteady state and first-order terms\n{common.text(linear)}",
        steady_state=solution.steady_state,
        first_order=linear.drop(columns="steady state"),
    )
    if solution.bounds is None:
        moments = solution.moments()
        columns = {
            "mean": moments.mean,
            "variance": moments.variance,
            "autocorrelation": moments.autocorrelation(1),
        }
        table = pd.DataFrame({name: dict(values) for name, values in columns.items()})
        table = page.moments_without_noise(table)
        method = moments.method["variance"]
        is_simulated = method == "simulation"
        printed = common.text(table, 3 if is_simulated else 8)
        out.say(f"\nMoments ({method})\n{printed}", moments=table)
        if len(model.shocks) > 1:
            shares = moments.variance_decomposition()
            title = "Variance decomposition, in percent" + " (simulation)" * is_simulated
            percent = page.printed(100 * shares, ".0f" if is_simulated else ".2f").to_string()
            out.say(f"\n{title}\n{percent}", variance_decomposition=shares)
    elif model.policies:
        grid, errors = solution.to_frame(), solution.euler_errors()
        out.say(
            f"\nGlobal solution: {len(grid)} points, {solution.iterations} iterations\n"
            f"Method: {solution.method}\n{common.text(grid, 6, index=False, max_rows=70)}",
            iterations=solution.iterations,
            grid=grid.to_dict("list"),
        )
        out.say(
            f"\nEuler errors over the box: largest {errors.max:.3g}, mean {errors.mean:.3g}",
            euler_errors={"max": errors.max, "mean": errors.mean},
        )
    return 0
