"""Compare saved runs on the same data: marginal likelihoods, Bayes factors and probabilities."""

import argparse

import jaxdsge as jd
from jaxdsge.cli import common
from jaxdsge.cli.output import NOT_CONVERGED, Output

EXAMPLES = ["global-run linear-run", "global-run linear-run --prior 1 3"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", metavar="RUN", nargs="+", help="a folder from estimate, or a saved run's file")
    add("--prior", type=float, nargs="+", metavar="WEIGHT", help="one for each (default: equal)")


def run(options: argparse.Namespace, out: Output) -> int:
    """Print the comparison. The status says if any of the runs has not converged."""
    labels, weights = options.runs, options.prior or [1.0] * len(options.runs)
    if len(set(labels)) < len(labels):
        raise jd.Error("A run is named twice.")
    if len(weights) != len(labels):
        raise jd.Error(f"--prior has {len(weights)} weight(s) for {len(labels)} run(s).")
    runs = {label: jd.load_results(label) for label in labels}
    table = jd.compare(runs, dict(zip(labels, weights, strict=True)))
    evidence = [posterior.marginal_likelihood() for posterior in runs.values()]
    table.insert(1, "standard error", [estimate.standard_error for estimate in evidence])
    table["method"] = [estimate.method for estimate in evidence]
    table["converged"] = [posterior.converged for posterior in runs.values()]
    table["approximate"] = [bool(posterior.approximation) for posterior in runs.values()]
    out.say(common.text(table, 7), runs=table)
    for label, posterior in runs.items():
        if posterior.approximation:
            out.say(f"{label} is APPROXIMATE: {posterior.approximation}.")
    return 0 if table["converged"].all() else NOT_CONVERGED
