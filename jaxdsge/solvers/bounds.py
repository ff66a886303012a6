"""The box on which a global solution is approximated."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import BoundsWarning, ModelError, suggestion, warn
from jaxdsge.model.model import Model
from jaxdsge.solvers.linear import LinearSolution

# An automatic box reaches this many stationary standard deviations to each side ...
_STANDARD_DEVIATIONS = 3.5
# ... and has a width even for a state that no shock moves.
_SMALLEST_SHARE, _SMALLEST_RADIUS = 1e-2, 1e-3


class StatedBounds(eqx.Module):
    """Each state's bounds are offset + slope * its steady state; NaN where none were stated."""

    offset: np.ndarray  # 2 x states
    slope: np.ndarray
    complete: bool = eqx.field(static=True)


def stated_bounds(
    model: Model, overrides: Mapping[str, tuple[float, float]], pinned: bool, calibrated: np.ndarray
) -> StatedBounds:
    for name in overrides:
        if name not in model.states:
            raise ModelError(f"bounds: '{name}' is not a state.{suggestion(name, model.states)}")
    stated = {**model._bounds, **overrides}
    absent = ", ".join(name for name in model.states if name not in stated)
    if pinned and absent:
        raise ModelError(
            f"pin_bounds needs bounds for every state, and none are given for {absent}."
        )
    offset, slope = np.full((2, len(model.states)), np.nan), np.zeros((2, len(model.states)))
    for i, name in enumerate(model.states):
        if name not in stated:
            continue
        bounds = np.array(stated[name])
        if not (pinned or bounds[0] - 1e-9 <= calibrated[i] <= bounds[1] + 1e-9):
            warn(
                f"The bounds of {name} leave out its steady state, {calibrated[i]:.6g}.",
                BoundsWarning,
            )
        if pinned:
            offset[:, i] = bounds
        elif bounds[0] * bounds[1] > 0 and bounds[0] * calibrated[i] > 0:
            offset[:, i], slope[:, i] = 0, bounds / calibrated[i]
        else:
            offset[:, i], slope[:, i] = bounds - calibrated[i], 1
    return StatedBounds(offset, slope, complete=not absent)


def box(linear: LinearSolution, stated: StatedBounds) -> tuple[Array, Array]:
    """Lower and upper bounds."""
    equations = linear.steady.equations
    centre, unstated = equations.steady_states, jnp.isnan(stated.offset)
    ends = jnp.where(unstated, 0.0, stated.offset) + stated.slope * centre
    if not stated.complete:
        smallest_squared = (_SMALLEST_SHARE * centre) ** 2 + _SMALLEST_RADIUS**2
        variance = jnp.diag(linear.stationary_covariance())
        reach = jnp.sqrt(_STANDARD_DEVIATIONS**2 * variance + smallest_squared)
        structure = equations.structure
        positive = np.array([structure.must_be_positive(name) for name in structure.states])
        # For a positive state the box is symmetric in logs, so that it cannot cross zero.
        in_logs = centre**2 / jnp.where(positive, centre + reach, 1.0)
        automatic = jnp.stack([jnp.where(positive, in_logs, centre - reach), centre + reach])
        ends = jnp.where(unstated, automatic, ends)
    return ends.min(axis=0), ends.max(axis=0)
