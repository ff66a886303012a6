"""Notice MATLAB code that changes what a deterministic simulation is given."""

import numpy as np

from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.paths import ShockPath
from jaxdsge.readers.dynare.script.settings import Settings

_PATHS = ("endo_simul", "exo_simul")


def set_up(memory: Memory, settings: Settings) -> None:
    """A setup writes the paths anew. They are not kept here, so a later change shows."""
    settings.edited_paths = None
    for name in _PATHS:
        memory.remove_field("oo_", name)


def notice_edits(memory: Memory, settings: Settings) -> None:
    if (shocks := memory.remove_field("M_", "det_shocks")) is not None:
        if isinstance(shocks, np.ndarray) and shocks.size == 0:
            settings.foreseen.clear()
        else:
            settings.no_foresight = "MATLAB code that sets M_.det_shocks is not supported."
    if (shocks := memory.remove_field("M_", "surprise_shocks")) is not None:
        settings.surprises.clear()
        if not (isinstance(shocks, np.ndarray) and shocks.size == 0):
            reason = "MATLAB code that sets M_.surprise_shocks is not supported."
            settings.surprises.append(ShockPath("", False, reason, 0))
    for name in ("ys0_", "ex0_"):
        if memory.machine.get(name) is not None:
            settings.no_foresight = f"MATLAB code that sets {name} is not supported: use endval."
    for name in _PATHS:
        if memory.field("oo_", name) is not None:
            settings.edited_paths = (
                f"MATLAB code that changes oo_.{name} after the setup is not supported: use "
                "histval, endval and shocks."
            )
