"""The distribution from which a filter starts."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import sympy
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.errors import Error
from jaxdsge.likelihood.state_space.wide_start import WIDE_VARIANCE
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.projectors import UNIT_ABOVE, unit_root_projector
from jaxdsge.numerics.taylor import padded
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW, root_moduli
from jaxdsge.solvers.steady_state.search import linearise_near
from jaxdsge.solvers.steady_state.system import Anchor

Init = str | tuple[Any, Any]
# The starts of Dynare's particle filters, by the number of its option.
NONLINEAR = {number: f"nonlinear_filter_initialization={number}" for number in (1, 2, 3)}
_NAMED = ("stationary", "steady_state", "diffuse", "wide", *NONLINEAR.values())
# Where the states are lags, these starts give the first period's lags, and not the period before's.
SET_FIRST_PERIOD = ("steady_state", "given", "wide", *NONLINEAR.values())
_NONLINEAR_VARIANCE = 0.1  # Dynare's, though its manual speaks of an identity matrix
# What "stationary" becomes in a model with a unit root. Other models are spared the work.
APART_FROM_UNIT_ROOTS = "stationary apart from unit roots"
NEED_KALMAN = ("diffuse", "wide")  # the starts that only the Kalman filter takes
# As in Dynare, a state with no larger effect takes no part in the scale of the diffuse prior.
_NO_EFFECT = 1e-10


def checked_init(init: Init, states: tuple[str, ...]) -> tuple[str, Gaussian | None]:
    """The kind of start, and the user's own moments in the order of the states."""
    if isinstance(init, str) and init in _NAMED:
        return init, None
    if not (isinstance(init, tuple | list) and len(init) == 2):
        raise Error(
            f"init must be 'stationary', 'steady_state', 'diffuse', 'wide' or (mean, covariance), "
            f"not {init!r}."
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


def require_no_initial_values(structure: Structure) -> None:
    known = [s for s in structure.states if symbols.initial_name(s) in structure.parameters]
    if known:
        raise Error(
            "init='diffuse' says that nothing is known about where the unit roots start, but the "
            f"initial value of {', '.join(known)} is a parameter. Use init='steady_state'."
        )


def starts_stationary(structure: Structure, kind: str) -> bool:
    """Whether `initial_state` gives the stationary distribution of all the states."""
    known = any(symbols.initial_name(state) in structure.parameters for state in structure.states)
    return kind == "stationary" and not known


def given_states(structure: Structure) -> tuple[str, ...]:
    """The states that a user's mean and covariance cover: not today's shocks, which are drawn."""
    return tuple(name for name in structure.states if name not in structure.shocks)


def has_unit_root(structure: Structure, theta: np.ndarray, near: Anchor) -> bool:
    """Whether the linearised model has a unit root at these parameters. Not for compiled code."""
    found = linearise_near(structure, theta, near)
    if found is None or not np.isfinite(found[1]).all():
        return False
    roots = root_moduli(found[1])
    return bool(((roots > UNIT_ABOVE) & (roots < STABLE_BELOW)).any())


def diffuse_start(dynamics: Dynamics) -> tuple[Gaussian, Array]:
    """The stationary part of a linear solution's state, and the columns of the diffuse part.

    The diffuse likelihood is the limit of log L + (q / 2) log k, as the variance k of the q unit
    roots' directions grows (Durbin and Koopman 2012, section 7.2.2). It depends on their scale.
    As in Dynare, they are orthonormal in the states, or under `loglinear` in their logarithms.
    """
    equations, linear = dynamics.equations, dynamics.linear
    steady, unit = equations.steady_states, unit_root_projector(linear.transition)
    rest = jnp.eye(len(steady)) - unit
    stable = linear._replace(transition=rest @ linear.transition, impact=rest @ linear.impact)
    start = Gaussian(steady, stable.stationary_covariance())

    effects = jnp.vstack([linear.transition, dynamics.taylor_expansions().measurement.first])
    counts = jnp.abs(effects).max(axis=0, initial=0.0) >= _NO_EFFECT
    weights = 1 / equations.state_units[:, None]
    on_unit, on_rest = counts[:, None] * weights * unit, weights * rest
    # The second term only makes the matrix regular: it does not reach the unit roots' subspace.
    metric = jnp.linalg.cholesky(on_unit.T @ on_unit + on_rest.T @ on_rest)
    return start, solve_triangular(metric, unit.T, lower=True).T


def _as_in_dynares_particle_filters(dynamics: Dynamics, kind: str) -> Gaussian:
    """The start that Dynare's option nonlinear_filter_initialization names.

    The lags are centred on the decision rules at the steady state, risk included.
    """
    equations, size = dynamics.equations, len(dynamics.rest)
    steady, lags = equations.steady_states, len(given_states(equations.structure))
    if kind == NONLINEAR[1]:
        covariance = dynamics.linear.stationary_covariance()
    elif kind == NONLINEAR[2]:
        sums = np.tile(np.eye(len(steady)), size // len(steady))  # of a pruned state's parts
        covariance = jnp.asarray(sums) @ dynamics.stationary().covariance @ sums.T
    else:
        covariance = _NONLINEAR_VARIANCE * jnp.eye(lags)
    mean = equations.g(steady, dynamics.policy(steady), equations.no_shock)
    return Gaussian(dynamics.embed(mean), padded(covariance[:lags, :lags], size, 2))


def with_means(
    dynamics: Dynamics,
    start: Gaussian,
    starts_in_first_period: bool,
    means: tuple[tuple[str, sympy.Expr], ...],
) -> Gaussian:
    """A linear solution's first state but for its shocks, with these means for some of its lags.

    Their covariance stays that which `start` implies, as under Dynare's filter_initial_state.
    """
    equations, transition = dynamics.equations, dynamics.linear.transition
    structure, (names, formulas) = equations.structure, zip(*means, strict=True)
    values = dict(zip(map(symbols.current, structure.parameters), equations.theta, strict=True))
    places = np.array(list(map(structure.states.index, names)))
    levels = equations.steady_states.at[places].set(stack(evaluate(list(formulas), values)))
    covariance = (
        start.covariance if starts_in_first_period else transition @ start.covariance @ transition.T
    )
    return Gaussian(dynamics.embed(equations.linearised(levels)), covariance)


def initial_state(dynamics: Dynamics, kind: str, given: Gaussian | None) -> Gaussian:
    """The state before the first row."""
    size = len(dynamics.rest)
    if kind == "stationary":
        start = dynamics.stationary()
    elif kind == APART_FROM_UNIT_ROOTS:
        start = dynamics.series.without_unobserved_unit_roots().stationary()
    elif kind in NONLINEAR.values():
        start = _as_in_dynares_particle_filters(dynamics, kind)
    elif given is None:
        start = Gaussian(dynamics.rest, jnp.eye(size) * WIDE_VARIANCE * (kind == "wide"))
    else:
        mean = dynamics.rest.at[: len(given.mean)].set(given.mean)
        start = Gaussian(mean, padded(given.covariance, size, 2))
    equations, structure = dynamics.equations, dynamics.equations.structure
    mean, covariance = start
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
