"""Run the benchmarks, each in its own process, and write their tables into the docs.

    python bench/run.py                  all of them; keep the machine idle meanwhile
    python bench/run.py scaling dynare   these alone; the other sections stay as they are
    python bench/run.py --full large     a long version, where the docs have a section for one

A section of the docs lies between `<!-- bench NAME -->` and `<!-- end -->`. A script that has none
gets one at the end of performance.md. Each is written as soon as its script ends, and names the
machine if it is not the one at the top of performance.md.
"""

import argparse
import contextlib
import importlib.metadata
import json
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from pathlib import Path

from tables import RECORDS

BENCH = Path(__file__).resolve().parent
DOCS = BENCH.parent / "docs"
NOT_BENCHMARKS = {
    "run",
    "tables",
    "timing",
    "octave",
    "growth_policy",
    "function_iteration",
    "particles_peer",
    "domains",  # These two are for files of your own.
    "model_files",
    "sequences",  # It checks answers, and writes a fixture of the tests.
}
SECTION = re.compile(r"<!-- bench ([\w -]+) -->\n.*?<!-- end -->", re.DOTALL)
QUIET = 0.15  # Other jobs may use this much of a core unmentioned.


def main(arguments: list[str] | None = None) -> int:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a script in bench/")
    parser.add_argument("--full", action="store_true", help="the long versions")
    parser.add_argument(
        "--limit",
        type=float,
        metavar="SECONDS",
        help="stop a script that takes longer (default: 600, but 7200 with --full)",
    )
    options = parser.parse_args(arguments)
    known = jobs(options.full)
    names = [Path(name).stem for name in options.names]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}")
    failed = []
    for name in names or known:
        print(f"## {known[name]}\n", flush=True)
        text, succeeded = run(known[name], options.limit or (7200 if options.full else 600))
        write(known[name], text)
        failed += [] if succeeded else [name]
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def pages() -> list[Path]:
    return sorted(DOCS.glob("*.md"), key=lambda page: (page.name != "performance.md", page.name))


def jobs(full: bool) -> dict[str, str]:
    """By each script's name, that name and its arguments. They are in the order of the docs."""
    marked = [job for page in pages() for job in SECTION.findall(page.read_text("utf-8"))]
    scripts = sorted({script.stem for script in BENCH.glob("*.py")} - NOT_BENCHMARKS)
    return {job.split()[0]: job for job in marked + scripts if job.endswith(" --full") == full}


def run(job: str, limit: float) -> tuple[str, bool]:
    """The text of its section, and whether it succeeded."""
    name, *arguments = job.split()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "records")
        file.touch()
        path = os.pathsep.join(filter(None, [str(BENCH.parent), os.environ.get("PYTHONPATH")]))
        settings = {RECORDS: str(file), "PYTHONPATH": path}
        settings["JAX_COMPILATION_CACHE_DIR"] = str(Path(folder, "cache"))
        command = [sys.executable, BENCH / f"{name}.py", *arguments]
        started, busy = time.perf_counter(), busy_seconds()
        status, usage = wait(command, os.environ | settings, limit)
        elapsed = time.perf_counter() - started
        others = (busy_seconds() - busy - usage.ru_utime - usage.ru_stime) / elapsed
        records = [json.loads(line) for line in file.read_text("utf-8").splitlines()]

    parts = [record["text"] for record in records if "text" in record]
    if status:
        cause = f"It was stopped after {limit:g} s" if elapsed >= limit else f"Exit status {status}"
        parts.append(f"**This benchmark failed.** {cause}.")
    elif not parts:
        parts.append("**This benchmark failed.** It reported nothing.")
        status = 1
    compiling = sum(record.get("compiling", 0) for record in records)
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    footer = (
        f"`{' '.join(['python', f'bench/{name}.py', *arguments])}` takes {elapsed:,.0f} s"
        + (f" ({compiling:,.0f} compiling)" if compiling >= 0.5 else "")
        + f" and {peak:.1f} GB."
    )
    if machine() not in (DOCS / "performance.md").read_text("utf-8").partition("<!-- bench")[0]:
        footer += f" {machine()}."
    if others > QUIET and not status:
        footer += f" Other jobs used {others:.1f} cores meanwhile, so the times are too long."
    print(footer, end="\n\n", flush=True)
    return "\n\n".join(map(wrapped, [*parts, footer])), not status


def wait(command: list, environment: dict, limit: float) -> tuple:
    """Its exit status and its use of resources. Nothing that it started outlives it."""
    process = subprocess.Popen(command, env=environment, start_new_session=True)

    def stop() -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(limit, stop)
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    finally:
        timer.cancel()
        stop()
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage


def write(job: str, text: str) -> None:
    section = f"<!-- bench {job} -->\n\n{text}\n\n<!-- end -->"
    for page in pages():
        old = page.read_text("utf-8")
        if job in SECTION.findall(old):
            new = SECTION.sub(lambda found: section if found[1] == job else found[0], old)
            break
    else:
        page = DOCS / "performance.md"
        title = job.replace("_", " ").capitalize()
        new = f"{page.read_text('utf-8')}\n## {title}\n\n{section}\n"
    page.write_text(new, "utf-8")


def wrapped(text: str) -> str:
    return text if "\n" in text else textwrap.fill(text, 100, break_on_hyphens=False)


def busy_seconds() -> float:
    """Of all the cores, since the machine started. Zero where that is not known."""
    file = Path("/proc/stat")
    if not file.exists():
        return 0.0
    user, nice, system = map(int, file.read_text().split()[1:4])
    return (user + nice + system) / os.sysconf("SC_CLK_TCK")


def machine() -> str:
    file = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", file.read_text()) if file.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{found[1] if found else platform.machine()}, {cores} cores, "
        f"Python {platform.python_version()}, jax {importlib.metadata.version('jax')}"
    )


if __name__ == "__main__":
    sys.exit(main())
