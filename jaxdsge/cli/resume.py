"""Go on with a run that was interrupted, or draw more."""

import argparse
import time
from pathlib import Path

from jaxdsge.cli import methods, results
from jaxdsge.cli.folder import Folder
from jaxdsge.cli.output import Output

EXAMPLES = ["growth_us-results", "growth_us-results --draws 5000"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `resume`."""
    add = parser.add_argument
    add(
        "folder",
        metavar="FOLDER",
        type=Path,
        help="from estimate; its files are brought up to date",
    )
    add("--draws", type=int, help="by chain, in all (default: as first asked for)")
    methods.add_device(parser)
    results.add_arguments(parser)


def run(options: argparse.Namespace, out: Output) -> int:
    """Go on with the folder's run, and write its files anew."""
    from jaxdsge.estimation.sampling import resumed

    started = time.perf_counter()
    folder = Folder.existing(options.folder)
    out.after_interruption = folder.how_to_resume()
    out.say(f"Resuming {options.folder} ...")
    posterior = resumed(
        folder.run,
        options.draws,
        device=options.device,
        checked=False,
        **methods.checkpointing(options),
    )
    key = posterior.run.subject.key
    return results.deliver(posterior, folder, out, options, key, started).status
