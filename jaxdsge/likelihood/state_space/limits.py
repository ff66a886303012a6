"""A series that reaches its limit in the data needs that limit to stay where it is."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.errors import ModelError
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.likelihood.state_space.suitability import limited_observables
from jaxdsge.model.model import Model

_STEP, _ROUNDING = 1e-3, 1e-9


def require_fixed_limits(
    model: Model, source: Source, theta: np.ndarray, shared: Any, exact: pd.DataFrame
) -> None:
    """Raise if an estimated parameter moves a limit that these data reach.

    A value at the limit counts by a probability, and any other by a density. If the limit moved,
    values would change sides, and the likelihoods of two parameter vectors could not be compared.

    Args:
        exact: The data, with NaN for the series that have a measurement error.
    """
    names = model.structure.parameters
    steps = _STEP * np.linspace(0.5, 1, len(names)) * np.isin(names, model.estimated)
    (limits, is_reached), (moved, _) = (
        _limits.on_host(source, values, shared, exact.to_numpy())
        for values in (theta, theta - steps * np.where(theta == 0, -1.0, theta))
    )
    for place in np.flatnonzero(is_reached & (abs(moved - limits) > _ROUNDING * (1 + abs(limits)))):
        name = exact.columns[limited_observables(model.structure)[place].series]
        raise ModelError(
            f"The data on '{name}' reach its limit of {limits[place]:.4g}, which the estimated "
            "parameters move. Fix the limit in the data's units, give the series a measurement "
            "error, or mark its values at the limit as missing."
        )


@functools.partial(jit_when_hot, static_argnums=0)
def _limits(source: Source, theta: Array, shared: Any, data: Array) -> tuple[Array, Array]:
    """By limited series: its limit, which is NaN without a solution, and whether data reach it."""
    space, status, _ = source.build(source.solve(theta, shared), shared)
    pieces = space.pieces
    limits = [pieces.at_limit(limited).level[limited.series] for limited in pieces.limited]
    is_reached = pieces.censored(data, jnp.zeros_like(data))[1].any(axis=0)
    return jnp.where(status == 0, jnp.array(limits), jnp.nan), is_reached
