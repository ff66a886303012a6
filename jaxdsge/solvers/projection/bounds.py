"""The box on which a global solution is approximated."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import BoundsWarning, Error, ModelError, suggestion, warn
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations
from jaxdsge.solvers.projection.reduction.reduced_model import Reduction, reduced

# An automatic box reaches this many stationary standard deviations to each side ...
STANDARD_DEVIATIONS = 3.5
# ... and has a width even for a state that no shock moves.
_SMALLEST_SHARE, _SMALLEST_RADIUS = 1e-2, 1e-3
# A Dynare file gets only this share of that least width: for its gross rates, 1% is far.
_FOR_LAGS = 0.1

Pairs = Mapping[str, tuple[float, float]]


class StatedBounds(eqx.Module):
    """Each state's bounds are offset + slope * its steady state; NaN where none were stated."""

    offset: np.ndarray  # 2 x states
    slope: np.ndarray
    widen: np.ndarray  # 2 x states: the shares of an automatic box's width that each side gains
    complete: bool = eqx.field(static=True)


def checked_bounds(bounds: Any) -> dict[str, tuple[float, float]]:
    """The option `bounds` as pairs of floats, or an error that says what is wrong with it."""
    try:
        checked = {name: (float(lower), float(upper)) for name, (lower, upper) in bounds.items()}
    except (AttributeError, TypeError, ValueError):
        raise Error(f"bounds must look like {{'K': (20, 50)}}, not {bounds!r}.") from None
    for name, (lower, upper) in checked.items():
        if not -math.inf < lower < upper < math.inf:
            raise Error(f"The bounds of {name} must be finite, with the lower one first.")
    return checked


def checked_widening(widen: Any) -> dict[str, tuple[float, float]]:
    """The option `widen` as pairs of floats, or an error that says what is wrong with it."""
    try:
        checked = {name: (float(below), float(above)) for name, (below, above) in widen.items()}
    except (AttributeError, TypeError, ValueError):
        raise Error(f"widen must look like {{'K': (0, 0.25)}}, not {widen!r}.") from None
    if not all(0 <= share < math.inf for shares in checked.values() for share in shares):
        raise Error(f"widen takes shares of the box's width, of at least 0, not {widen!r}.")
    return checked


def grid_name(reduction: Reduction, name: str) -> str | None:
    """The grid's state for this name, if any. If `a` is folded into one, `a(-1)` names it too."""
    stands_for = {f"{folded}(-1)": folded for folded in reduction.folded}
    return name if name in reduction.core.states else stands_for.get(name)


def by_grid_state(
    option: str, reduction: Reduction, given: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """An option's values under the grid's names, and the model's states that have none there."""
    known = dict.fromkeys(reduction.core.states + reduction.model.states)
    values, unused = dict[str, Any](), []
    for name, value in given.items():
        if name not in known:
            raise ModelError(f"{option}: '{name}' is not a state.{suggestion(name, known)}")
        on_grid = grid_name(reduction, name)
        if on_grid is None:
            unused.append(name)
        elif values.setdefault(on_grid, value) != value:
            raise ModelError(
                f"{option}: '{on_grid}' and '{on_grid}(-1)' are one state. Give one of them."
            )
    for folded in reduction.folded:  # Its lag may be on the grid as well.
        if f"{folded}(-1)" in values:
            values.setdefault(folded, values[f"{folded}(-1)"])
    return values, unused


def stated_bounds(
    model: Model, overrides: Pairs, pinned: bool, widen: Pairs, steady: np.ndarray
) -> StatedBounds:
    """The file's bounds and the user's, in the form in which they move with the steady state.

    `steady` holds the model's states and policies at the calibration.
    """
    structure, reduction = model.structure, reduced(model.structure)
    states, names = reduction.core.states, structure.states + structure.policies
    calibrated = [steady[names.index(name)] for name in states]
    overrides, unused = by_grid_state("bounds", reduction, overrides)
    if unused:
        warn(
            f"The bounds of {', '.join(unused)} have no effect: the solution holds for all their "
            f"values, as its grid needs only {', '.join(states) or 'one point'}."
        )
    stated = {**model.grid_bounds, **overrides}
    absent = ", ".join(name for name in states if name not in stated)
    if pinned and absent:
        raise ModelError(
            f"pin_bounds needs bounds for every state, and none are given for {absent}."
        )
    offset, slope = np.full((2, len(states)), np.nan), np.zeros((2, len(states)))
    for i, name in enumerate(states):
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
    widen = by_grid_state("widen", reduction, widen)[0]
    shares = np.reshape([widen.get(name, (0.0, 0.0)) for name in states], (-1, 2)).T
    return StatedBounds(offset, slope, shares, complete=not absent)


def box(core: ReducedEquations, stated: StatedBounds) -> tuple[Array, Array]:
    """Lower and upper bounds of the core's states."""
    centre, unstated = core.equations.steady_states, jnp.isnan(stated.offset)
    ends = jnp.where(unstated, 0.0, stated.offset) + stated.slope * centre
    if not stated.complete:
        model, states = core.reduction.model, core.reduction.core.states
        lower, upper = automatic(model, states, centre, core.variances())
        below, above = stated.widen * (upper - lower)
        positive = np.array([model.must_be_positive(name) for name in states])
        # A positive state's lower bound moves in logs, so that it cannot cross zero.
        in_logs = lower * jnp.exp(-below / jnp.where(positive, lower, jnp.inf))
        widened = jnp.stack([jnp.where(positive, in_logs, lower - below), upper + above])
        ends = jnp.where(unstated, widened, ends)
    return ends.min(axis=0), ends.max(axis=0)


def smallest_variances(model: Structure, centre: Array) -> Array:
    """What a fitted domain adds to each state's variance, so that it is as wide as a box."""
    return _smallest_squared_radius(model, centre) / STANDARD_DEVIATIONS**2


def _smallest_squared_radius(model: Structure, centre: Array) -> Array:
    squared = (_SMALLEST_SHARE * centre) ** 2 + _SMALLEST_RADIUS**2
    return squared * (_FOR_LAGS**2 if model.states_are_lags else 1)


def automatic(model: Structure, names: tuple[str, ...], centre: Array, variances: Array) -> Array:
    """The lower and the upper bounds, from the states' distribution."""
    positive = np.array([model.must_be_positive(name) for name in names])
    reach = jnp.sqrt(STANDARD_DEVIATIONS**2 * variances + _smallest_squared_radius(model, centre))
    # For a positive state the box is symmetric in logs, so that it cannot cross zero.
    in_logs = centre**2 / jnp.where(positive, centre + reach, 1.0)
    return jnp.stack([jnp.where(positive, in_logs, centre - reach), centre + reach])
