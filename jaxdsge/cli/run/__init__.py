"""Carry out a Dynare file's commands in order, and write everything to one page."""

import argparse
from pathlib import Path

from jaxdsge.cli import common, methods, results
from jaxdsge.cli.output import Output

EXAMPLES = ["paper.mod", "paper.mod --order 3", "paper.mod --level 3 --output global"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_arguments(parser)
    methods.add_arguments(parser)
    results.add_arguments(parser)
    add = parser.add_argument
    add("--key", type=int, default=0, help="the random seed (default: %(default)s)")
    add("--output", type=Path, metavar="FOLDER", help="new or empty (default: MODEL-results)")


def run(options: argparse.Namespace, out: Output) -> int:
    from jaxdsge.cli.run.commands import carry_out

    return carry_out(options, out)
