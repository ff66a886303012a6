"""What a model was read from."""

from dataclasses import dataclass, field
from typing import Any, Literal

READING = 2  # the rules by which files are read today


@dataclass(frozen=True)
class ModelText:
    """A model's source: all that `readers.model_file.reread` needs, in fields that JSON keeps."""

    name: str
    format: Literal["dge", "mod"]
    text: str
    # What the model uses of other files, by the name as written. A binary file, such as MATLAB's
    # `load` reads, is in base 64. A file of which only the presence counts is empty.
    included: dict[str, str] = field(default_factory=dict)
    defines: dict[str, Any] = field(default_factory=dict)  # see `readers.dynare.defines`
    external_steady_state: bool = False  # whether a Python function was passed
    # The model is that of the file's first stoch_simul or estimation, unless one of these is set.
    at_estimation: bool = False  # It is that of the first estimation.
    command: int | None = None  # It is that of the command in this place, counted from 0.
    # By the place of each earlier command, the values that it left for the later ones.
    results: dict[str, dict[str, float]] = field(default_factory=dict)
    # The version of the rules by which the text is read. A run that was saved without this field
    # keeps the first, under which:
    # - a fourth parameter cut any prior;
    # - a covariance became a correlation, and that of two measurement errors could count twice;
    # - start values could give way to another steady state, and need not be known;
    # - check, resid and stoch_simul set oo_.steady_state;
    # - unknown options of stoch_simul, and MATLAB's edits of M_.filter_initial_state, were skipped.
    reading: int = 1
