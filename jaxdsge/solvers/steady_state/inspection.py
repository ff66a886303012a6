"""A steady state for people to look at, whether or not the model has a stable solution there."""

import numpy as np

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.model.model import Model
from jaxdsge.solvers.steady_state.roots import root_moduli
from jaxdsge.solvers.steady_state.search import (
    anchor,
    find_steady_state,
    linearise_near,
    unknowns_of,
)
from jaxdsge.solvers.steady_state.system import SteadySystem

_residual = jit_when_hot(SteadySystem.residual, static_argnums=0)
_ROUNDING = 1e-13


def levels(model: Model, theta: np.ndarray) -> dict[str, float]:
    """The declared variables' steady state, by name."""
    names, values = model.states + model.structure.policies, find_steady_state(model, theta)
    return {n: float(x) for n, x in zip(names, values, strict=True) if n in model.policies}


def moduli(model: Model, theta: np.ndarray) -> np.ndarray:
    """The moduli of the linearised model's roots, in rising order."""
    near = anchor(model.structure, theta, find_steady_state(model, theta))
    found = linearise_near(model.structure, theta, near)
    assert found is not None
    return root_moduli(found[1])


def residuals(model: Model, theta: np.ndarray) -> dict[str, float]:
    """The residuals of the user's equations at the start values, as Dynare's `resid` gives them."""
    structure = model.structure
    names = (name.partition("(")[0] for name in structure.states + structure.policies)
    values = np.array([model.steady_state_guess.get(name, 0.0) for name in names])
    with np.errstate(all="ignore"):
        unknowns = unknowns_of(SteadySystem(structure), values)
    found = _residual.on_host(SteadySystem(structure), unknowns, theta)
    equations = structure.transitions + structure.conditions + structure.static_conditions
    pairs = zip(equations, np.where(np.abs(found) < _ROUNDING, 0.0, found).tolist(), strict=True)
    return {str(equation): residual for equation, residual in pairs if equation.text}
