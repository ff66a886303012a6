"""The paths that a conditional forecast imposes, and the shocks that meet them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.errors import Error, ModelError, require_flag, suggestion
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.newton import newton, with_jacobian

# Beyond this many standard deviations, a shock meets a condition only through rounding errors.
_LARGEST_SHOCK = 1e6
# Relative to 1 + |target|: the gap within which a condition is met, and the effect of one standard
# deviation of a shock below which that effect is a rounding error.
_MET, _FLAT = 1e-8, 1e-12
_MOST_PUSHES = 20
_DATED = pd.PeriodIndex, pd.DatetimeIndex


class Conditions(eqx.Module):
    """A checked `Scenario`, as the pytree that compiled code takes."""

    variables: tuple[int, ...] = eqx.field(static=True)  # indices of the conditioned variables
    shocks: tuple[int, ...] = eqx.field(static=True)  # indices of the shocks that meet them
    targets: Any  # periods x variables, in the filter's units; NaN leaves one free
    paired: bool = eqx.field(static=True)  # see `Scenario`
    announced: int = eqx.field(static=True)  # how many periods agents foresee; 0 for surprises


class Scenario(NamedTuple):
    """A forecast's `conditions` and `shocks`, as the user gave them.

    If they are `paired`, as in Dynare, each shock belongs to the variable in the same place. It is
    then zero in the periods in which that variable is free.
    """

    conditions: Mapping[str, Any] | None = None
    shocks: Sequence[str] | str | None = None
    paired: bool = False
    announced: bool = False

    def checked(self, source: Source, sample: Sample, dates: pd.Index) -> Conditions | None:
        """The conditions in the filter's units, if any. `dates` are those of the forecast."""
        require_flag("announced", self.announced)
        if self.announced:
            source.require_foresight()
        if self.conditions is None:
            if self.announced:
                raise Error("announced=True needs a path to announce. Give conditions and shocks.")
            if self.shocks is not None:
                raise Error("shocks names those that meet the conditions. Give conditions too.")
            return None
        if not hasattr(self.conditions, "items") or not len(list(self.conditions)):
            raise Error(f"conditions must look like {{'r': [0.5, 0.5]}}, not {self.conditions!r}.")
        shocks = [self.shocks] if isinstance(self.shocks, str) else list(self.shocks or ())
        if not shocks:
            raise Error(
                "Name the shocks that are to meet the conditions, with shocks=. The model's are: "
                f"{', '.join(source.shock_names)}."
            )
        variables = _places("conditions", "variable", list(self.conditions), source.variable_names)
        controlled = _places("shocks", "shock", list(dict.fromkeys(shocks)), source.shock_names)
        paths = [_path(name, values, sample, dates) for name, values in self.conditions.items()]
        targets = np.column_stack(paths)
        counts = np.isfinite(targets).sum(axis=1)
        if self.paired and len(variables) != len(controlled):
            raise Error(
                f"There are paths for {len(variables)} variable(s), and {len(controlled)} shock(s) "
                "to meet them. Name one shock for each variable."
            )
        if counts.max() > len(controlled):
            raise Error(
                f"Period {counts.argmax() + 1} has {counts.max()} conditions, but only "
                f"{len(controlled)} shock(s) to meet them. Name as many shocks as conditions."
            )
        announced = int(np.flatnonzero(counts)[-1]) + 1 if self.announced else 0
        return Conditions(variables, controlled, targets, self.paired, announced)


def _places(option: str, role: str, given: list, known: tuple[str, ...]) -> tuple[int, ...]:
    for name in given:
        if name not in known:
            raise ModelError(f"{option}: '{name}' is no {role}.{suggestion(name, known)}")
    return tuple(map(known.index, given))


def _path(name: str, values: Any, sample: Sample, dates: pd.Index) -> np.ndarray:
    """One variable's target in each period of the forecast, in the filter's units."""
    periods = len(dates)
    if isinstance(values, pd.Series) and isinstance(values.index, _DATED):
        values = _by_date(name, values, dates) if isinstance(dates, _DATED) else values
    try:
        path = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        path = np.array([np.inf])
    if path.ndim != 1 or np.isinf(path).any() or np.isnan(path).all():
        raise Error(f"The path of '{name}' must be numbers, with NaN for a period that is free.")
    if len(path) > periods:
        raise Error(f"The path of '{name}' has {len(path)} periods, but the forecast {periods}.")
    if sample.is_logged(name):
        if (path <= 0).any():
            raise Error(f"The path of '{name}' must be positive, since loglinear takes its log.")
        path = np.log(path)
    if name in sample.data and sample.means is not None:
        path = path - sample.means[list(sample.data).index(name)]
    return np.pad(path, (0, periods - len(path)), constant_values=np.nan)


def _by_date(name: str, path: pd.Series, dates: pd.Index) -> pd.Series:
    """The path on the forecast's dates. It raises if the path has a value for any other date.

    At a ragged edge a path may well begin in the data's last row, and must not be shifted.
    """
    if isinstance(dates, pd.PeriodIndex) and isinstance(path.index, pd.DatetimeIndex):
        path = path.set_axis(path.index.tz_localize(None).to_period(dates.freq))
    elif isinstance(path.index, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
        dates = dates.tz_localize(None).to_period(path.index.freq)
    path = path.dropna()
    if not (path.index.isin(dates).all() and path.index.is_unique and dates.is_unique):
        raise Error(
            f"The path of '{name}' runs from {path.index.min()} to {path.index.max()}, but each of "
            f"its dates must be one of the forecast's, {dates[0]} to {dates[-1]}. Put earlier "
            "values in the data, or give the path as a list."
        )
    return path.reindex(dates)


def shock_sizes(transition: StochasticEquation) -> Array:
    """The standard deviations, with 1 for a shock that has none."""
    sizes = jnp.linalg.norm(transition.factor, axis=1)
    return jnp.where(sizes > 0, sizes, 1.0)


def shocks_meeting(
    target: Array,
    outcome: Callable[[Array], Array],
    unconstrained: Callable[[Array], Array],
    drawn: Array,
    sizes: Array,
    is_linear: bool = False,
) -> Array:
    """The shocks at which `outcome` is `target` wherever that is not NaN; NaN if there are none.

    Newton's steps are the shortest in standard deviations, `sizes`. So where there are more shocks
    than conditions, they stay as near to their `drawn` values as they can.

    A variable at its bound has no slope for Newton's method to follow. If its target is elsewhere,
    the shocks are first pushed until it leaves the bound, and no later step may take it back there.
    A target that is the bound itself is thus met by the least shock that reaches it.

    Args:
        unconstrained: Like `outcome`, but away from any bound. Only its slopes at zero are used.
        is_linear: Whether `outcome` has those slopes everywhere. The paths of a batch share them.
    """
    is_imposed, target = ~jnp.isnan(target), jnp.nan_to_num(target)
    scale = 1 + jnp.abs(target)

    def gaps(standard: Array, function: Callable[[Array], Array] = outcome) -> Array:
        return jnp.where(is_imposed, function(sizes * standard) - target, 0.0)

    def without_noise(jacobian: Array) -> Array:
        return jnp.where(jnp.abs(jacobian) <= _FLAT * scale[:, None], 0.0, jacobian)

    def linearised(standard: Array) -> tuple[Array, Array]:
        gap, jacobian = with_jacobian(gaps)(standard)
        return gap, without_noise(jacobian)

    def shortest_step(jacobian: Array, residual: Array) -> Array:
        gram = jacobian @ jacobian.T
        return jacobian.T @ solve(gram + jnp.diag(1.0 * (jnp.diag(gram) == 0)), residual)

    def pushed(state: tuple) -> tuple:
        """Move each variable that is stuck at a bound twice as far as the last push did."""
        standard, _, _, pushes = state
        gap, jacobian = linearised(standard)
        has_slope = jacobian.any(axis=1)
        is_stuck = ~has_slope & usual.any(axis=1) & (jnp.abs(gap) > _MET * scale)
        push = is_stuck * jnp.sign(gap) * jnp.linalg.norm(usual, axis=1) * 2.0**pushes
        step = shortest_step(jnp.where(is_stuck[:, None], usual, jacobian), push)
        moved = jnp.where(is_stuck.any(), standard - step, standard)
        return moved, has_slope, is_stuck, pushes + is_stuck

    def off_the_bound(standard: Array) -> tuple[Array, Array]:
        """NaN where a variable has lost its slope, which makes Newton's method backtrack."""
        gap, jacobian = linearised(standard)
        needs_slope = had_slope | (jnp.abs(gap) > _MET * scale)
        return jnp.where(needs_slope & ~jacobian.any(axis=1), jnp.nan, gap), jacobian

    start = drawn / sizes
    usual = without_noise(jax.jacfwd(gaps)(jnp.zeros_like(sizes), unconstrained))
    if not is_linear:
        start, had_slope, *_ = lax.while_loop(
            lambda state: state[2].any() & (state[3].max() < _MOST_PUSHES),
            pushed,
            (start, jnp.zeros_like(is_imposed), is_imposed, jnp.zeros(len(target), int)),
        )
    standard = newton(
        (lambda at: (gaps(at), usual)) if is_linear else off_the_bound,
        start,
        small=lambda step, at: (jnp.abs(step) <= 1e-7 * (1 + jnp.abs(at))).all(),
        max_iterations=100,
        step=shortest_step,
        shortest_step=1e-9,
        weigh=lambda jacobian: jnp.ones(len(jacobian)),
        equations=len(target),
    ).value
    met = (jnp.abs(gaps(standard)) <= _MET * scale).all()
    return jnp.where(met & (jnp.abs(standard) < _LARGEST_SHOCK).all(), sizes * standard, jnp.nan)
