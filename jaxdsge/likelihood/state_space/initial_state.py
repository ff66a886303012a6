"""The distribution from which a filter starts."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.errors import Error
from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.taylor import padded
from jaxdsge.solvers.dynamics import Dynamics

Init = str | tuple[Any, Any]
_NAMED = ("stationary", "steady_state")


def checked_init(init: Init, states: tuple[str, ...]) -> tuple[str, Gaussian | None]:
    """The kind of start, and the user's own moments in the order of the states."""
    if isinstance(init, str) and init in _NAMED:
        return init, None
    if not (isinstance(init, tuple | list) and len(init) == 2):
        raise Error(
            f"init must be 'stationary', 'steady_state' or (mean, covariance), not {init!r}."
        )
    mean, covariance = init
    order, count = list(states), len(states)
    try:
        if isinstance(mean, Mapping | pd.Series):
            mean = pd.Series(dict(mean))
            mean = mean[order] if len(mean) == count else mean
        if isinstance(covariance, pd.DataFrame) and not isinstance(covariance.index, pd.RangeIndex):
            covariance = covariance.loc[order, order]
        mean, covariance = np.asarray(mean, dtype=float), np.asarray(covariance, dtype=float)
        fits = mean.shape == (count,) and covariance.shape == (count, count)
    except (KeyError, TypeError, ValueError):
        fits = False
    if not (fits and np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise Error(
            f"init needs a finite mean and a {count} x {count} covariance "
            f"for the states {', '.join(states)}, in that order."
        )
    rounding = 1e-10 * np.abs(covariance).max(initial=0.0)
    asymmetric = (np.abs(covariance - covariance.T) > rounding).any()
    if asymmetric or (np.linalg.eigvalsh(covariance) < -rounding).any():
        raise Error("The covariance in init must be symmetric and positive semidefinite.")
    return "given", Gaussian(mean, covariance)


def given_states(structure: Structure) -> tuple[str, ...]:
    """The states that a user's mean and covariance cover: not today's shocks, which are drawn."""
    return tuple(name for name in structure.states if name not in structure.shocks)


def initial_state(dynamics: Dynamics, kind: str, given: Gaussian | None) -> Gaussian:
    """The state before the first row."""
    equations, structure = dynamics.equations, dynamics.equations.structure
    size = len(dynamics.rest)
    if kind == "stationary":
        mean, covariance = dynamics.stationary()
    elif given is None:
        mean, covariance = dynamics.rest, jnp.zeros((size, size))
    else:
        mean = dynamics.rest.at[: len(given.mean)].set(given.mean)
        covariance = padded(given.covariance, size, 2)
    # An initial value that is a parameter is known: condition the other states on it.
    for i, state in enumerate(structure.states):
        if symbols.initial_name(state) in structure.parameters:
            value = equations.parameter(symbols.initial_name(state))
            parts = 1.0 * (np.arange(size) % len(structure.states) == i)  # which sum to this state
            spread = covariance @ parts
            uncertain = parts @ spread > 0
            gain = jnp.where(
                uncertain, spread / jnp.where(uncertain, parts @ spread, 1.0), np.eye(size)[i]
            )
            mean, covariance = (
                mean + gain * (value - parts @ mean),
                covariance - jnp.outer(gain, spread),
            )
            if size == len(structure.states):
                covariance *= np.outer(1 - parts, 1 - parts)  # exactly zero, not nearly
    return Gaussian(mean, covariance)
