"""The command line: `jaxdsge solve`, `simulate` and `estimate`."""

import argparse
import sys
import warnings
from typing import Any

import jaxdsge as jd
from jaxdsge.cli import common, estimate, simulate, solve

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxdsge", description=jd.__doc__)
    parser.add_argument("--version", action="version", version=jd.__version__)
    commands = parser.add_subparsers(required=True, metavar="{solve,simulate,estimate}")
    for name, module in {"solve": solve, "simulate": simulate, "estimate": estimate}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        common.add_arguments(command)
        module.add_arguments(command)
        command.set_defaults(run=module.run, warnings=[])
    options = parser.parse_args(arguments)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in options.warnings:
            options.warnings.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jd.ResultWarning)
            warnings.showwarning = show
            return options.run(options)
    except (jd.Error, OSError) as problem:
        print(f"error: {problem}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
