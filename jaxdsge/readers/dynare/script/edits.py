"""Notice MATLAB code that changes inputs which are not kept in Dynare's structs here."""

import numpy as np

from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.paths import unknown_path
from jaxdsge.readers.dynare.script.settings import Settings
from jaxdsge.readers.matlab.values import Unknown

_PATHS = ("endo_simul", "exo_simul")


def set_up(memory: Memory, settings: Settings) -> None:
    """Forget earlier edits of the paths, which a setup writes anew.

    The paths are never stored in oo_ here, so a field that appears there later is an edit.
    """
    settings.edited_paths = None
    for name in _PATHS:
        memory.remove_field("oo_", name)


def notice_edits(memory: Memory, settings: Settings) -> None:
    """Follow or refuse the edits that MATLAB code has made since the last statement.

    Emptying M_.det_shocks or M_.surprise_shocks is followed. Every other edit is recorded as a
    reason to refuse the commands that would read it.
    """
    if (shocks := memory.remove_field("M_", "det_shocks")) is not None:
        if isinstance(shocks, np.ndarray) and shocks.size == 0:
            settings.deterministic_shocks.clear()
        else:
            settings.no_foresight = "MATLAB code that sets M_.det_shocks is not supported."
    if (shocks := memory.remove_field("M_", "surprise_shocks")) is not None:
        settings.surprises.clear()
        if not (isinstance(shocks, np.ndarray) and shocks.size == 0):
            reason = "MATLAB code that sets M_.surprise_shocks is not supported."
            settings.surprises.append(unknown_path(reason))
    if memory.remove_field("M_", "heteroskedastic_shocks") is not None:
        reason = "MATLAB code that sets M_.heteroskedastic_shocks is not supported."
        settings.heteroskedastic.append(unknown_path(reason))
    for name in ("ys0_", "ex0_"):
        if memory.evaluator.get(name) is not None:
            settings.no_foresight = f"MATLAB code that sets {name} is not supported: use endval."
    for name in _PATHS:
        if memory.field("oo_", name) is not None:
            settings.edited_paths = (
                f"MATLAB code that changes oo_.{name} after the setup is not supported: use "
                "histval, endval and shocks."
            )


def notice_lasting_edits(memory: Memory, settings: Settings) -> None:
    """Record, at a command, the edits that no later statement is taken to undo."""
    evaluator = memory.evaluator

    def has(struct: str, name: str) -> bool:
        return isinstance(fields := evaluator.globals[struct], dict) and name in fields

    if any(evaluator.get(name) is not None for name in ("estim_params_", "bayestopt_")):
        settings.no_likelihood = "MATLAB code that sets Dynare's priors is not supported."
    if has("M_", "filter_initial_state") and not memory.declared.is_first_reading:
        settings.no_likelihood = "MATLAB code that sets M_.filter_initial_state is not supported."
    if has("M_", "endo_histval"):
        settings.history = Unknown("MATLAB code that sets M_.endo_histval is not supported")
    if has("oo_", "initval_series"):
        settings.no_foresight = "MATLAB code that sets oo_.initval_series is not supported."
