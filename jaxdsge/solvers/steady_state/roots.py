"""The roots of the linearised model, by SciPy's QZ. Not for compiled code."""

import numpy as np
import scipy.linalg

from jaxdsge.solvers.steady_state.system import Linearisation

# Roots below this are stable, so that a unit root is. It is Dynare's qz_criterium.
STABLE_BELOW = 1 + 1e-6


def root_moduli(linearisation: Linearisation) -> np.ndarray:
    """In rising order."""
    a, b = np.asarray(linearisation.tomorrow), -np.asarray(linearisation.today)
    size = np.abs(np.hstack([a, b])).max(axis=1, keepdims=True, initial=1e-300)
    return np.sort(np.abs(scipy.linalg.eigvals(b / size, a / size)))
