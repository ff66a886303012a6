"""How a benchmark reports: Markdown on the screen, which run.py also puts in the docs.

    table([{"Filter": "Kalman", "Time (ms)": 1.234, "Peer (ms)": SKIPPED}], "What this shows.")

Numbers get three significant digits. Pass text where that is too few.
"""

import atexit
import json
import math
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real

RECORDS = "JAXDSGE_BENCH_RECORDS"  # names the file in which run.py collects, a line of JSON each
SKIPPED = "skipped"  # for a peer that is not installed


def table(rows: Iterable[Mapping[str, object]], caption: str = "") -> None:
    """The keys are the headings. A row may leave some out."""
    rows = list(rows)
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, *([cell(row.get(heading)) for heading in headings] for row in rows)]
    head, *body = (f"| {' | '.join(line)} |" for line in lines)
    if caption:
        note(caption)
    note("\n".join([head, "|" + "---|" * len(headings), *body]))


def note(text: str) -> None:
    print(text, end="\n\n", flush=True)
    record(text=text)


def cell(value: object) -> str:
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value).replace("|", r"\|")
    if isinstance(value, Integral) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"


def record(**facts: object) -> None:
    if RECORDS in os.environ:
        with open(os.environ[RECORDS], "a", encoding="utf-8") as file:
            print(json.dumps(facts), file=file)


def _record_compiling() -> None:
    import jax

    durations = []

    def listen(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    atexit.register(lambda: record(compiling=sum(durations)))


if RECORDS in os.environ:
    _record_compiling()
