"""The command line."""

import argparse
import atexit
import gc
import importlib
import os
import sys
import warnings
from typing import NoReturn

import jaxdsge as jd
from jaxdsge.cli import folder
from jaxdsge.cli.output import BAD_INPUT, INTERRUPTED, Output

# Each is a module of this folder, and only the one that is asked for is imported.
_COMMANDS = {
    "run": "Carry out all of a Dynare file's commands, and write one report.",
    "solve": "Solve a model and print the solution.",
    "simulate": "Write a simulated path, or an impulse response, to a CSV file.",
    "estimate": "Estimate a model: draw from its posterior, or find a maximum.",
    "resume": "Go on with a run that was interrupted, or draw more.",
    "forecast": "Forecast from a saved run's draws, on its own data or on newer ones.",
    "compare": "Compare saved runs on the same data by their marginal likelihoods.",
}
_EPILOG = """\
Try: jaxdsge estimate growth_us. Each command has its own --help.
The exit status is 0 on success, 2 for bad input, 3 without convergence, 4 if the posterior could
not be made exact or a global solution's level did not settle, and 130 after Ctrl-C."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise jd.Error(f"{message}. See: {self.prog} --help")


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status. By default the arguments are the process's."""
    if arguments is None:  # The process is our own, and not a program that calls this function.
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # On small matrices, BLAS threads only spin.
        # Importing and tracing make millions of objects, and few of them are garbage.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)  # Nor need the interpreter search them as it ends.
        # On Windows, redirected output has an encoding that lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        arguments = sys.argv[1:]
    try:
        options = _parser(arguments).parse_args(arguments)
    except jd.Error as problem:
        Output("--json" in arguments).fail(str(problem))
        sys.exit(BAD_INPUT)
    out = Output(options.json)
    try:
        with folder.held_locks, warnings.catch_warnings():
            warnings.simplefilter("always", jd.ResultWarning)
            warnings.showwarning = out.warn
            status = options.run(options, out)
    except (jd.Error, OSError) as problem:
        out.fail(str(problem))
        return BAD_INPUT
    except KeyboardInterrupt:
        out.fail(out.after_interruption, prefix="")
        return INTERRUPTED
    out.finish()
    return status


def _parser(arguments: list[str]) -> argparse.ArgumentParser:
    """The parser, which knows the options of only the command that `arguments` name."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(prog="jaxdsge", description=jd.__doc__, epilog=_EPILOG, formatter_class=layout)
    parser.add_argument("--version", action="version", version=jd.__version__)
    commands = parser.add_subparsers(required=True, metavar=f"{{{','.join(_COMMANDS)}}}")
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in _COMMANDS.items():
        if name != chosen:
            commands.add_parser(name, help=summary)
            continue
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(
            name,
            help=summary,
            description=module.__doc__,
            epilog="examples:\n" + "\n".join(f"  jaxdsge {name} {e}" for e in module.EXAMPLES),
            formatter_class=layout,
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object, not text")
        command.set_defaults(run=module.run)
    return parser
