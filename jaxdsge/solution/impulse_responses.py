"""Generalised impulse responses: the expected path given one shock, less the expected path."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.numerics.eigenvalues import eigenvalues
from jaxdsge.numerics.implicit import implicit_root
from jaxdsge.numerics.linalg import times_each
from jaxdsge.numerics.newton import newton, with_jacobian
from jaxdsge.numerics.projectors import unit_root_projector
from jaxdsge.numerics.taylor import padded, three_ways
from jaxdsge.solution.simulation import path_from, standard_shocks, state_path
from jaxdsge.solvers.dynamics import Dynamics, steady_variables
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.solver import PerturbationDynamics
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW

_ZERO = 1e-9  # A search leaves a steady state of zero within this.
_PATHS_AT_ONCE = 32


def impulse(dynamics: Dynamics, shock: Array, size: Array | None) -> tuple[Array, Array]:
    """The first period's mean shock, and the factor of what stays random.

    As is usual, a shock also moves the later ones that are correlated with it.
    """
    factor = dynamics.equations.shock_factor
    is_hit = jnp.arange(len(factor)) == shock
    column, sd = factor[:, shock], factor[shock, shock]
    if size is not None:
        column = size * jnp.where(sd > 0, column / jnp.where(sd > 0, sd, 1.0), is_hit)
    return column, factor * ~is_hit


class _Conditional(NamedTuple):
    """The pruned state's moments given the start. The first three are its first-order part's."""

    mean: Array
    covariance: Array
    third_cumulant: Array
    second_part: Array  # the mean of the second-order part
    cross: Array  # the mean of the first-order part times the second
    third_part: Array  # the mean of the third-order part


@functools.partial(jit_to_suit, static_argnums=4)
def closed_form_response(
    dynamics: PerturbationDynamics, start: Array, shock: Array, size: Array | None, periods: int
) -> Array:
    """The generalised response of a pruned solution: periods x variables.

    The state's conditional moments follow a recursion. It runs once with the `impulse` in the first
    period, and once with all shocks random.
    """
    transition, equations = dynamics.expansions.transition.widened(), dynamics.equations
    n, factor = len(transition.level), equations.shock_factor
    skewness = jnp.zeros(len(factor)) if dynamics.skewness is None else dynamics.skewness
    first_transition = transition
    if equations.structure.states_are_lags:  # `start` holds the first period's lags already.
        unchanged = transition.first.at[:, :n].set(jnp.eye(n))
        first_transition = jax.tree.map(jnp.zeros_like, transition)._replace(first=unchanged)

    def advance(state: _Conditional, by: Expansion, mean: Array, factor: Array) -> _Conditional:
        size = n + len(mean)
        cubes = jnp.einsum("ak,bk,ck,k->abc", factor, factor, factor, skewness)
        u = state._replace(
            mean=jnp.concatenate([state.mean, mean]),
            covariance=block_diag(state.covariance, factor @ factor.T).reshape(size, size),
            third_cumulant=padded(state.third_cumulant, size, 3).at[n:, n:, n:].set(cubes),
            cross=jnp.vstack([state.cross, jnp.outer(mean, state.second_part)]),
        )
        first, second, third = _expected_parts(by, u)
        state = state._replace(mean=first, second_part=second, third_part=third)
        if by.second is not None:
            state = state._replace(covariance=by.first @ u.covariance @ by.first.T)
        if by.third is not None:
            with_second = u.cross @ by.first[:, :n].T + jnp.outer(u.mean, by.risk)
            with_second += jnp.einsum("abc,ibc->ai", _third_moment(u), by.second)
            cumulant = times_each(u.third_cumulant, by.first.T, 3)
            state = state._replace(cross=by.first @ with_second, third_cumulant=cumulant)
        return state

    def expected_path(mean: Array, first_factor: Array) -> Array:
        def step(state: _Conditional, _: None) -> tuple[_Conditional, Array]:
            values = jnp.stack(_expected_parts(dynamics.expansions.variables, state)).sum(axis=0)
            return advance(state, transition, equations.no_shock, factor), values

        first, second, third = [*dynamics.gaps(start), jnp.zeros(n), jnp.zeros(n)][:3]
        spread = jnp.zeros((n, n)), jnp.zeros((n, n, n))
        known = _Conditional(first, *spread, second, jnp.outer(first, second), third)
        return lax.scan(step, advance(known, first_transition, mean, first_factor), length=periods)[
            1
        ]

    mean, remaining = impulse(dynamics, shock, size)
    hit, baseline = jax.vmap(expected_path)(
        jnp.stack([mean, 0 * mean]), jnp.stack([remaining, factor])
    )
    return hit - baseline


def _third_moment(u: _Conditional) -> Array:
    spread = three_ways(u.mean[:, None, None] * u.covariance)
    return jnp.einsum("a,b,c->abc", u.mean, u.mean, u.mean) + spread + u.third_cumulant


def _expected_parts(expansion: Expansion, u: _Conditional) -> list[Array]:
    """The means of `Expansion.parts`, given these moments of its argument."""
    n = len(u.second_part)
    parts = [
        expansion.first @ u.mean,
        *(expansion.first[:, :n] @ p for p in (u.second_part, u.third_part)),
    ]
    if expansion.second is not None:
        squares = jnp.outer(u.mean, u.mean) + u.covariance
        parts[1] += jnp.tensordot(expansion.second, squares, 2) + expansion.risk
        if expansion.third is not None:
            parts[2] += 2 * jnp.tensordot(expansion.second[:, :, :n], u.cross, 2)
            parts[2] += jnp.tensordot(expansion.third, _third_moment(u), 3)
            parts[2] += jnp.dot(expansion.risk_slope, u.mean) + expansion.skew
    return parts


@functools.partial(jit_to_suit, static_argnums=(4, 5))
def simulated_response(
    dynamics: Dynamics,
    start: Array,
    shock: Array,
    size: Array | None,
    periods: int,
    draws: int,
    key: Array,
) -> tuple[Array, Array, Array]:
    """The response, and the mean path of the states and variables after the shock."""
    factor, (mean, remaining) = dynamics.equations.shock_factor, impulse(dynamics, shock, size)
    standard = standard_shocks(dynamics, key, (-(-draws // 2), periods))
    # Mirror images cancel the linear part of the noise. A skewed shock has none.
    if dynamics.series.skewness is not None:
        mirrored = standard_shocks(dynamics, jax.random.fold_in(key, 2), standard.shape[:2])
    else:
        mirrored = -standard

    def paths(standard: Array) -> tuple[Array, Array]:
        baseline = standard @ factor.T
        both = jnp.stack([baseline.at[0].set(mean + remaining @ standard[0]), baseline])
        states = jax.vmap(lambda shocks: state_path(dynamics, start, shocks))(both)
        return states[0], jax.vmap(jax.vmap(lambda state: dynamics.variables(state)))(states)

    states, values = in_chunks(paths, _PATHS_AT_ONCE, jnp.concatenate([standard, mirrored]))
    hit, baseline = values.mean(axis=0)
    return hit - baseline, states.mean(axis=0), hit


@functools.partial(jax.jit, static_argnums=4)
def response_without_later_shocks(
    dynamics: Dynamics, start: Array, shock: Array, size: Array | None, periods: int
) -> tuple[Array, Array, Array]:
    """The path with this one shock less that with none; and the former's states and variables."""
    mean, _ = impulse(dynamics, shock, size)
    shocks = jnp.zeros((2, periods, len(mean))).at[0, 0].set(mean)
    states, values = jax.vmap(lambda path: path_from(dynamics, start, path))(shocks)
    return values[0] - values[1], states[0], values[0]


@jax.jit
def in_percent(dynamics: Dynamics, levels: list, response: Array) -> Array:
    """The response in percent of the size of `levels`; for a log or a deviation, times 100."""
    structure = dynamics.equations.structure
    is_level = jnp.abs(steady_variables(dynamics.equations)) > _ZERO
    is_level &= np.array([name not in structure.logged for name in structure.variables])
    return 100 * response / jnp.where(is_level, jnp.abs(jnp.array(levels)), 1.0)


@jax.jit
def stochastic_steady_state(dynamics: Dynamics) -> Array:
    """The state that the economy tends to if shocks are expected but never come; NaN if none.

    It is a stable fixed point of the transition without shocks, found by Newton's method from the
    deterministic steady state s*. A unit root makes a whole line of fixed points. The economy ends
    at the one with P (s - s*) = 0, for the projector P onto the unit roots: a random walk that no
    shock hits stays where it is.
    """
    count = len(dynamics.equations.steady_states)

    def drift(state: Array, dynamics: Dynamics) -> Array:
        return dynamics.transition(state, dynamics.equations.no_shock) - state

    def slopes(state: Array, dynamics: Dynamics) -> Array:
        """The transition's Jacobian. All parts of a pruned state share that of the first."""
        jacobian = jax.jacfwd(lambda s: drift(dynamics.embed(s), dynamics)[:count])(state[:count])
        return jacobian + jnp.eye(count)

    def residual(state: Array, given: tuple[Dynamics, Array]) -> Array:
        dynamics, projector = given
        parts = (state - dynamics.rest).reshape(-1, count)
        return drift(state, dynamics) - (parts @ projector.T).ravel()

    if not count:
        return dynamics.rest
    given = dynamics, unit_root_projector(slopes(dynamics.rest, dynamics))
    fixed, projector = lax.stop_gradient(given)
    scale = 1 + jnp.abs(fixed.rest)
    root = newton(
        with_jacobian(lambda state: residual(state, (fixed, projector))),
        fixed.rest,
        small=lambda step, _: (jnp.abs(step) <= 1e-9 * scale).all(),
        max_iterations=100,
    ).value
    is_fixed = (jnp.abs(drift(root, fixed)) <= 1e-9 * scale).all()
    is_stable = (jnp.abs(eigenvalues(jnp.nan_to_num(slopes(root, fixed)))) < STABLE_BELOW).all()
    return implicit_root(residual, jnp.where(is_fixed & is_stable, root, jnp.nan), given)
