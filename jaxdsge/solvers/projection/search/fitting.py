"""Domains that fit a cloud of simulated states, and the logs and trends that they may use."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.numerics.interpolation.complete_grid import MASS_IN_BALL, normal_radius
from jaxdsge.numerics.interpolation.frame import Logs
from jaxdsge.solvers.projection.bounds import STANDARD_DEVIATIONS, smallest_variances
from jaxdsge.solvers.projection.causes import in_exponents, responses
from jaxdsge.solvers.projection.domain import (
    ELLIPSOID,
    FITTED_BOX,
    UNIT_ROOT_TOLERANCE,
    Domain,
    DomainArrays,
    as_tuples,
)
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations

_ZERO = 1e-7  # An entry of a unit root's direction, which has length 1, counts as zero below this.
# A variable that no equation keeps positive may go in logs if it is this many s.d. from zero.
_CLEAR_OF_ZERO = 4.0

Choice = tuple[tuple[str, ...], tuple[str, ...]]  # the states and the policies to take in logs


def log_choices(core: ReducedEquations) -> list[Choice]:
    """The choices of logs to try: none, those of the states, and those of the policies too.

    A variable under an exponential is left out, since it is a logarithm already.
    """
    model, structure, equations = core.reduction.model, core.reduction.core, core.equations
    logarithms, of_states = in_exponents(model), responses(core).reshape(len(core.transition), -1)
    divisors = {
        power.base.name.partition("(")[0]
        for equation in model.conditions + model.expectations
        for power in equation.expression.atoms(sympy.Pow)
        if power.base.is_Symbol and power.exp.is_negative
    }
    trending = _unit_roots(core.transition).any(axis=1)

    laws = structure.conditions + structure.expectations + structure.transitions
    powers = (node for law in laws for node in law.expression.atoms(sympy.log, sympy.Pow))
    bases = {
        symbol.name.partition("(")[0] for node in powers for symbol in node.args[0].free_symbols
    }

    def is_kept_positive(name: str) -> bool:
        """Whether an equation takes this variable's log or a power of it, or divides by it.

        A logarithm that is only reported does not keep an exogenous process from zero.
        """
        stem = name.partition("(")[0]
        is_free = name in core.reduction.folded and stem not in bases
        return (model.must_be_positive(name) and not is_free) or stem in divisors

    def chosen(names: tuple[str, ...], steady: Array, moves: Any, trends: Any) -> tuple:
        is_clear = trends | (np.abs(steady) > _CLEAR_OF_ZERO * np.linalg.norm(moves, axis=1))
        return tuple(
            name
            for name, level, clear in zip(names, steady, is_clear, strict=True)
            if abs(level) > 1e-8
            and name.partition("(")[0] not in logarithms
            and (clear or is_kept_positive(name))
        )

    moved = np.abs(core.policy @ _unit_roots(core.transition)).max(axis=1, initial=0.0) > _ZERO
    states = chosen(structure.states, equations.steady_states, of_states, trending)
    policies = chosen(structure.policies, equations.steady_policies, core.policy @ of_states, moved)
    return list(dict.fromkeys([((), ()), (states, ()), (states, policies)]))


def _unit_roots(transition: Array) -> np.ndarray:
    """States x roots: the directions that the transition leaves as they are."""
    _, singular, right = np.linalg.svd(transition - np.eye(len(transition)))
    directions = right[singular < UNIT_ROOT_TOLERANCE].T
    return np.where(np.abs(directions) > _ZERO, directions, 0.0)


def has_unit_roots(core: ReducedEquations) -> bool:
    return bool(_unit_roots(core.transition).size)


def normal_domain(core: ReducedEquations, shape: str, extra_degree: int, logs: Choice) -> Domain:
    """The domain of this shape that suits the normal distribution of the linear solution."""
    from scipy.linalg import qr

    names, steady = core.reduction.core.states, core.equations.steady_states
    trends = _unit_roots(core.transition) / np.where(np.isin(names, logs[0]), steady, 1.0)[:, None]
    pivots = qr(trends.T, mode="r", pivoting=True)[1][: trends.shape[1]] if trends.size else []
    trends = np.round(trends @ np.linalg.inv(trends[pivots]), 9)
    count = len(names) - len(pivots)
    radius = normal_radius(count) if shape == ELLIPSOID else STANDARD_DEVIATIONS
    centre, axes = as_tuples([np.zeros(count), radius * np.eye(count)])
    unit_roots = tuple(names[i] for i in pivots)
    return Domain(shape, names, centre, axes, extra_degree, *logs, unit_roots, as_tuples(trends.T))


def narrowed(domain: Domain, share: float) -> Domain:
    """The domain scaled about its centre. A share above 1 widens it."""
    return replace(domain, axes=share * np.array(domain.axes))


def fitted(domain: Domain, core: ReducedEquations, points: np.ndarray) -> Domain:
    """`domain`, moved and stretched to hold nearly all these points.

    A box's sides are quantiles along its axes, which for a rotated one are the principal
    components (Judd, Maliar, Maliar and Valero, 2014). An ellipsoid has the points' covariance.
    """
    arrays, steady = DomainArrays(domain, core.reduction.core), core.equations.steady_states
    gaps, spread = _gaps_and_spread.on_host(arrays, core, points)
    gaps = gaps[np.isfinite(gaps).all(axis=1)]
    count, floor = len(spread), smallest_variances(core.reduction.model, steady[arrays.stationary])
    if 2 * len(gaps) < len(points) or not count or not np.isfinite(spread).all():
        return domain
    centre = gaps.mean(axis=0)
    covariance = np.atleast_2d(np.cov(gaps.T)) + np.diag(floor)
    sizes = np.sqrt(np.diag(covariance))
    axes = np.diag(sizes)
    if domain.shape != FITTED_BOX:
        variances, components = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        axes = sizes[:, None] * components * np.sqrt(variances)
    units = np.linalg.solve(axes, (gaps - centre).T)
    if domain.shape == ELLIPSOID:
        axes *= max(np.quantile(np.linalg.norm(units, axis=0), MASS_IN_BALL), normal_radius(1))
    else:
        tail = (1 - MASS_IN_BALL) / (2 * count)
        lower, upper = np.quantile(units, [tail, 1 - tail], axis=1)
        centre = centre + axes @ (lower + upper) / 2
        axes *= np.maximum((upper - lower) / 2, normal_radius(1))
    centre, axes = (as_tuples(np.linalg.solve(spread, part)) for part in (centre, axes))
    return replace(domain, centre=centre, axes=axes)


@jit_when_hot
def _gaps_and_spread(
    arrays: DomainArrays, core: ReducedEquations, points: Array
) -> tuple[Array, Array]:
    """The points' detrended gaps from the steady state, in any logs, and the L of `Domain`."""
    logs = Logs(core.equations.steady_states, jnp.asarray(arrays.log_states))
    return (logs.forward(points) - logs.origin) @ arrays.detrending(core).T, arrays.spread(core)
