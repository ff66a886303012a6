"""From a parameter vector to dynamics: the pure function behind `solve` and every likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import ModelError, SolveError
from jaxdsge.model import symbols
from jaxdsge.model.model import Model, Structure
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.linear import solve_linear
from jaxdsge.solvers.steady_state import find_steady_state, steady_state
from jaxdsge.status import Status, first_problem, unless


class Setup(NamedTuple):
    """What is worked out once, outside compiled code, and serves every parameter vector."""

    start: np.ndarray  # for the steady state
    prepared: Any


def set_up(model: Model, solver: Solver, theta: np.ndarray) -> Setup:
    """Find the steady state at `theta`, and at the calibration, where the bounds are stated."""
    names = model._structure.parameters
    for name, value in zip(names, theta, strict=True):
        if not np.isfinite(value) or (value < 0 and name.startswith(symbols.stderr_name(""))):
            raise ModelError(f"Parameter '{name}' cannot be {value:g}.")
    calibrated = np.array([model._calibration.get(n, v) for n, v in zip(names, theta, strict=True)])
    try:
        reference = find_steady_state(model, calibrated)
    except SolveError:
        if np.array_equal(calibrated, theta):
            raise
        reference = None
    start = find_steady_state(model, theta, reference)
    return Setup(start, solver._prepare(model, start if reference is None else reference))


def solve_vector(structure: Structure, solver: Solver, theta: Array, setup: Setup) -> Dynamics:
    linear = solve_linear(steady_state(structure, theta, jnp.asarray(setup.start)))
    is_size = np.array([name.startswith(symbols.stderr_name("")) for name in structure.parameters])
    valid = (jnp.isfinite(theta) & ((theta >= 0) | ~is_size.astype(bool))).all()
    status = first_problem(unless(valid, Status.INVALID_PARAMETERS), linear.status)
    return solver._solve(linear._replace(status=status), setup.prepared)
