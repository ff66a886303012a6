"""The command line."""

import argparse
import sys
import warnings
from typing import NoReturn

import jaxdsge as jd
from jaxdsge.cli import compare, estimate, resume, simulate, solve
from jaxdsge.cli.output import BAD_INPUT, INTERRUPTED, Output

_COMMANDS = {
    "solve": solve,
    "simulate": simulate,
    "estimate": estimate,
    "resume": resume,
    "compare": compare,
}
_EPILOG = """\
Try: jaxdsge estimate growth_us. Each command has its own --help.
The exit status is 0 on success, 2 for bad input, 3 without convergence, and 130 after Ctrl-C."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise jd.Error(f"{message}. See: {self.prog} --help")


def main(arguments: list[str] | None = None) -> int:
    try:
        options = _parser().parse_args(arguments)
    except jd.Error as problem:
        Output("--json" in (arguments or sys.argv)).fail(str(problem))
        sys.exit(BAD_INPUT)
    out = Output(options.json)
    try:
        with warnings.catch_warnings():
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


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(prog="jaxdsge", description=jd.__doc__, epilog=_EPILOG, formatter_class=layout)
    parser.add_argument("--version", action="version", version=jd.__version__)
    commands = parser.add_subparsers(required=True, metavar=f"{{{','.join(_COMMANDS)}}}")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog="examples:\n" + "\n".join(f"  jaxdsge {name} {e}" for e in module.EXAMPLES),
            formatter_class=layout,
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object, not text")
        command.set_defaults(run=module.run)
    return parser
