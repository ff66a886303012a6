"""A domain that was fitted to the ergodic set, and how it moves with the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error, ModelError
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.interpolation.frame import Frame, Logs
from jaxdsge.numerics.linalg import matmul, solve_lyapunov
from jaxdsge.solvers.projection.bounds import smallest_variances
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations

FITTED_BOX, ROTATED_BOX, ELLIPSOID = "fitted box", "rotated box", "ellipsoid"
# How far along a unit root the grid's one point for it lies, in logs or in its state's units.
_TREND_STEP = 0.1
# A direction is a trend if the linear transition changes it by less than this share of its size.
UNIT_ROOT_TOLERANCE = 1e-7

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Domain:
    """Where a global solution is approximated, in a form that serves every parameter vector.

    The stationary states are their steady state plus L (centre + axes u), for u in the unit cube
    or ball. L is the Cholesky factor of their covariance under the linear solution; for a fitted
    box, their standard deviations. Only L and the steady state depend on the parameters.

    Attributes:
        shape: "fitted box", "rotated box" or "ellipsoid".
        states: The names of the grid's states.
        centre, axes: A vector and a matrix, over the stationary states.
        extra_degree: On an ellipsoid, the complete polynomial's degree less the solver's level.
        log_states, log_policies: Those that the polynomials take, or give, in logs.
        unit_roots: The states that follow one. The domain has no end in their directions.
        trends: For each of these, how all the states move with it.
    """

    shape: str
    states: tuple[str, ...] = field(repr=False)
    centre: tuple[float, ...] = field(repr=False)
    axes: Matrix = field(repr=False)
    extra_degree: int = 0
    log_states: tuple[str, ...] = ()
    log_policies: tuple[str, ...] = ()
    unit_roots: tuple[str, ...] = ()
    trends: Matrix = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, as_tuples(value))


def as_tuples(value: Any) -> Any:
    """Arrays and lists as nested tuples, which can be hashed and saved."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def checked_domain(domain: Any) -> Domain | str:
    """The option `domain`, checked. A saved run holds a `Domain` as the mapping of its fields."""
    if isinstance(domain, Mapping) and domain.keys() == Domain.__annotations__.keys():
        return Domain(**domain)
    if isinstance(domain, Domain) or (
        isinstance(domain, str) and domain in ("auto", "search", "box")
    ):
        return domain
    raise Error(
        f"domain must be 'auto', 'search', 'box' or another solver's domain, not {domain!r}."
    )


class DomainArrays(eqx.Module):
    """A `Domain` for compiled code. Those that differ only in their arrays share that code."""

    centre: np.ndarray
    axes: np.ndarray
    correlated: np.ndarray  # which entries of the covariance L takes in
    log_states: np.ndarray
    log_policies: np.ndarray
    trends: np.ndarray  # states x unit roots
    trending: tuple[int, ...] = eqx.field(static=True)
    is_ball: bool = eqx.field(static=True)

    def __init__(self, domain: Domain, core: Structure):
        if domain.states != core.states or not set(domain.log_policies) <= set(core.policies):
            raise ModelError(
                f"The domain is another model's, with the states {', '.join(domain.states)}. "
                "Leave out domain=, so that one is chosen for this model."
            )
        count = len(domain.centre)
        self.centre, self.axes = np.array(domain.centre), np.reshape(domain.axes, (count, count))
        self.correlated = np.eye(count, dtype=bool) | (domain.shape != FITTED_BOX)
        self.log_states = np.isin(core.states, domain.log_states)
        self.log_policies = np.isin(core.policies, domain.log_policies)
        self.trends = np.reshape(domain.trends, (len(domain.unit_roots), len(core.states))).T
        self.trending = tuple(map(core.states.index, domain.unit_roots))
        self.is_ball = domain.shape == ELLIPSOID

    @property
    def stationary(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.trends)), self.trending).astype(int)

    def directions(self, core: ReducedEquations) -> Array:
        """The trends in levels, states x unit roots. One in logs moves a state by its size."""
        return jnp.where(self.log_states, core.equations.steady_states, 1.0)[:, None] * self.trends

    def detrending(self, core: ReducedEquations) -> Array:
        """Stationary states x states: the matrix that takes the trends out of a gap from rest."""
        identity, trending = np.eye(len(self.trends)), np.array(self.trending, dtype=int)
        directions = self.directions(core)
        shares = directions / jnp.diag(directions[trending])
        return (identity - shares @ identity[trending])[self.stationary]

    def spread(self, core: ReducedEquations) -> Array:
        """The matrix L of `Domain`; NaN if the linear solution has other unit roots."""
        stationary, detrending = self.stationary, self.detrending(core)
        factor = matmul(detrending, matmul(core.impact, core.equations.shock_factor))
        transition = matmul(detrending, core.transition[:, stationary])
        covariance = solve_lyapunov(transition, matmul(factor, factor.T)) * self.correlated
        floor = smallest_variances(core.reduction.model, core.equations.steady_states[stationary])
        directions = self.directions(core)
        drift = jnp.abs(core.transition @ directions - directions)
        lasts = (drift <= UNIT_ROOT_TOLERANCE * jnp.abs(directions).max(axis=0)).all()
        return jnp.linalg.cholesky(covariance + jnp.diag(floor)) * jnp.where(lasts, 1.0, jnp.nan)

    def frame(self, core: ReducedEquations) -> Frame:
        """The map between the states and the unit cube or ball, at these parameters."""
        logs = Logs(core.equations.steady_states, jnp.asarray(self.log_states))
        spread = np.eye(len(self.trends))[:, self.stationary] @ self.spread(core)
        axes = jnp.hstack([spread @ self.axes, _TREND_STEP * self.directions(core)])
        centre = logs.origin + spread @ self.centre
        sizes = jax.lax.stop_gradient(jnp.abs(axes).max(axis=1))
        inverse = jnp.linalg.inv(axes / sizes[:, None]) / sizes
        return Frame(logs, centre, axes, inverse, self.is_ball, len(self.trending))
