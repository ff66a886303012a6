"""The roots of the linearised model, by SciPy. Not for compiled code."""

import numpy as np
import scipy.linalg

from jaxdsge.solvers.steady_state.system import Linearisation

# Roots below this are stable, so that a unit root is. It is Dynare's qz_criterium.
STABLE_BELOW = 1 + 1e-6
_QZ_BELOW = 150  # variables
# An arbitrary number, which is all but surely no root of a model.
NO_ROOT = -0.7391


def root_moduli(linearisation: Linearisation) -> np.ndarray:
    """The moduli of the linearised model's generalised eigenvalues, in rising order."""
    a, b = np.asarray(linearisation.tomorrow), -np.asarray(linearisation.today)
    size = np.abs(np.hstack([a, b])).max(axis=1, keepdims=True, initial=1e-300)
    a, b = a / size, b / size
    # QZ takes seconds for some hundred variables. The eigenvalues of (b - shift a)^-1 a are
    # 1 / (root - shift), and each zero column of a is an infinite root that can be left out.
    factors, pivots, _ = scipy.linalg.lapack.dgetrf(b - NO_ROOT * a) if len(a) else (a, a, 0)
    if len(a) < _QZ_BELOW or np.abs(np.diag(factors)).min() < 1e-8:
        return np.sort(np.abs(scipy.linalg.eigvals(b, a)))
    leads = a.any(axis=0)
    inverses = scipy.linalg.eigvals(scipy.linalg.lu_solve((factors, pivots), a[:, leads])[leads])
    with np.errstate(divide="ignore"):
        finite = np.abs(1 + NO_ROOT * inverses) / np.abs(inverses)
    return np.sort(np.concatenate([finite, np.full((~leads).sum(), np.inf)]))
