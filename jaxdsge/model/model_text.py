"""What a model was read from."""

from dataclasses import dataclass, field
from typing import Any, Literal

READING = 2  # the rules by which files are read today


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
    # By the place of each earlier command, the values that it left for the later ones.
    results: dict[str, dict[str, float]] = field(default_factory=dict)
    # A run that was saved without this was sampled under the first reading, and keeps it: a fourth
    # parameter cut any prior, a covariance became a correlation, that of two measurement errors
    # could count twice, start values could give way to another steady state, check and
    # stoch_simul set oo_.steady_state, and MATLAB's edits of M_.filter_initial_state were skipped.
    reading: int = 1
