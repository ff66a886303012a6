"""What a command prints: text as it goes, or one JSON object at the end."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from jaxdsge.errors import BoundsWarning

BAD_INPUT, NOT_CONVERGED, NOT_EXACT, INTERRUPTED = 2, 3, 4, 130


class Output:
    """Prints a command's results. Of several processes, only the writer prints more than errors."""

    def __init__(self, as_json: bool):
        self.warnings: list[str] = []
        self.warned_of_bounds = False
        self.after_interruption = "interrupted"
        self._as_json, self._fields = as_json, dict[str, Any]()

    def say(self, text: str | None, **fields: Any) -> None:
        """Print the text for people or, under --json, keep the same facts as fields."""
        self.add(**fields)
        if text is not None and not self._as_json and _is_writer():
            print(text, flush=True)

    def add(self, **fields: Any) -> None:
        self._fields |= fields

    def warn(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        """As `warnings.showwarning`, but it leaves out a warning that repeats an earlier one.

        States that leave the grid do so again in the smoother and in every simulation, so only the
        first such warning is shown until `warned_of_bounds` is cleared.
        """
        is_of_bounds = issubclass(category, BoundsWarning)
        if str(message) in self.warnings or (is_of_bounds and self.warned_of_bounds):
            return
        self.warnings.append(str(message))
        self.warned_of_bounds |= is_of_bounds
        if _is_writer():
            print(f"warning: {message}", file=sys.stderr)

    def fail(self, message: str, prefix: str = "error: ") -> None:
        """Print the message as one line on stderr, and end any JSON with it."""
        line = " ".join(part.strip() for part in message.splitlines() if part.strip())
        print(f"{prefix}{line}", file=sys.stderr)
        # Estimates that were reached are kept, since the failure may be that of saving them.
        self._fields = (self._fields if "summary" in self._fields else {}) | {"error": line}
        self.finish()

    def finish(self) -> None:
        if self._as_json and _is_writer():
            print(json.dumps(_plain(self._fields | {"warnings": self.warnings}), indent=2))


def _is_writer() -> bool:
    if "jax" not in sys.modules:  # One of several processes would have imported it by now.
        return True
    from jaxdsge.backend.system import processes

    return processes.is_writer()


def _plain(value: Any) -> Any:
    """The value as JSON holds it: a table has an object for each row, and NaN becomes null."""
    if hasattr(value, "columns"):
        value = value.to_dict("index")
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
