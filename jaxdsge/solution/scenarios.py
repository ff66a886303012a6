"""The shocks and the starting state that a user asks a simulation or a response for."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, ModelError, SolveError, suggestion
from jaxdsge.model.model import Model
from jaxdsge.solution import impulse_responses, simulation
from jaxdsge.solution.moments import has_closed_form
from jaxdsge.solution.named_states import state_vectors
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.solver import Solver

_STARTS = ("steady_state", "stochastic_steady_state", "mean", "histval")


def shock_matrix(model: Model, shocks: Any) -> Any:
    """The user's table, mapping or array as periods x shocks. A shock that is left out is zero."""
    names = list(model.shocks)
    try:
        if isinstance(shocks, pd.DataFrame | Mapping):
            table = pd.DataFrame(shocks if isinstance(shocks, pd.DataFrame) else dict(shocks))
            for name in table.columns:
                shock_position(model, name)
            shocks = table.reindex(columns=names, fill_value=0.0)
        matrix = jnp.asarray(shocks) if is_traced(shocks) else np.asarray(shocks, dtype=float)
    except (TypeError, ValueError) as problem:
        raise Error(
            f"shocks must be a table of numbers, a row for each period: {problem}"
        ) from None
    if matrix.ndim == 1 and len(names) == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or len(matrix) == 0:
        raise Error(
            f"shocks must have a row for each period and a column for each of "
            f"{', '.join(names)}, but its shape is {matrix.shape}."
        )
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise Error("shocks must be finite numbers.")
    return matrix


def shock_position(model: Model, name: str) -> int:
    if name not in model.shocks:
        raise ModelError(f"'{name}' is not a shock.{suggestion(name, model.shocks)}")
    return model.shocks.index(name)


def starting_state(
    model: Model, solver: Solver, dynamics: Dynamics, start: str | Mapping[str, float], key: Key
) -> Array:
    """The solution's own state for the user's `start`, as `simulation.first_state` takes it.

    `key` is used only for a mean that has no closed form.
    """
    if not isinstance(start, str):
        points, shape = state_vectors(dynamics.linear, start)
        lags = [name for name in model.states if name not in model.shocks]
        if shape or not set(start.keys()).issubset(lags):
            raise Error(f"start takes one number for each state, and no shocks: {', '.join(lags)}.")
        return _from_levels("start", model, dynamics, points[0])
    if start not in _STARTS:
        raise Error(f"There is no start '{start}'.{suggestion(start, _STARTS)}")
    if start == "histval":
        return _histval(model, dynamics)
    if start == "steady_state" or solver.is_linear:
        return dynamics.rest
    if start == "stochastic_steady_state":
        state = impulse_responses.stochastic_steady_state(dynamics)
    elif has_closed_form(dynamics):
        state = _stationary_mean(dynamics)
    else:
        lengths = simulation.LONG_RUN, simulation.burn_in(dynamics)
        active = np.ones(len(model.shocks))
        state = simulation.long_run(dynamics, as_key(key), *lengths, active)[0].mean(axis=(0, 1))
        # What the sample leaves of the shocks' zero mean would add to the first period's shocks.
        state *= 1 - dynamics.embed(jnp.asarray(np.isin(model.states, model.shocks), float))
    if not is_traced(state) and not np.isfinite(state).all():
        raise SolveError(f"This solution has no {start.replace('_', ' ')}: it drifts or explodes.")
    return state


def _histval(model: Model, dynamics: Dynamics) -> Array:
    lags = model.file_options.histval
    if not isinstance(lags, tuple):
        raise ModelError(lags or "The model file has no histval block before its first command.")
    levels = state_vectors(dynamics.linear, dict(lags))[0][0]
    return _from_levels("histval", model, dynamics, levels)


def _from_levels(source: str, model: Model, dynamics: Dynamics, levels: Any) -> Array:
    """The solution's own state, with the model's states at these levels.

    Under loglinear, a solution of first order is linear in the logarithms of the lags.
    """
    logged = model.structure.logged
    if not is_traced(levels):
        for state, level in zip(model.states, levels, strict=True):
            if not np.isfinite(level):
                raise Error(f"{source} must give {state} a finite value.")
            if level <= 0 and state.partition("(")[0] in logged:
                raise ModelError(f"Under loglinear, {source} must give {state} a positive value.")
    if logged and (dynamics.is_linear or dynamics.series.is_piecewise):
        levels = dynamics.equations.linearised(levels)
    return dynamics.embed(jnp.asarray(levels))


@jax.jit
def _stationary_mean(dynamics: Dynamics) -> Array:
    return dynamics.series.mean()
