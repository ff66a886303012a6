"""What a model was read from."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class ModelText:
    """All that `readers.model_file.reread` needs. Every field can be written as JSON."""

    name: str
    format: Literal["dge", "mod"]
    text: str
    # What the model uses of other files, by the name as written. What `load` read is in base 64,
    # and a file of which only the presence counts is empty.
    included: dict[str, str] = field(default_factory=dict)
    defines: dict[str, Any] = field(default_factory=dict)  # see `readers.dynare.defines`
    external_steady_state: bool = False  # whether a Python function was passed
    at_estimation: bool = False  # whether it stands as at its first estimation, not first command
    command: int | None = None  # or at which of all the file's commands, counted from 0
