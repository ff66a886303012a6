"""The linear solution at a steady state, with implicit derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.cholesky import slope_only
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.implicit import Residual, implicit_root
from jaxdsge.numerics.linalg import matmul, row_sizes, solve_lyapunov, solve_stein
from jaxdsge.solvers.first_order.blanchard_kahn import failure_status
from jaxdsge.solvers.first_order.doubling import (
    LinearSystem,
    Positions,
    motion,
    residual,
    stable_policy,
)
from jaxdsge.solvers.steady_state.system import Linearisation, SteadyState
from jaxdsge.status import Status, first_problem, unless


class LinearSolution(NamedTuple):
    """x = policy s and s' = transition s + impact e', in deviations from the steady state."""

    steady: SteadyState
    policy: Array
    transition: Array
    impact: Array
    status: Array

    def stationary_covariance(self) -> Array:
        """The states' stationary covariance; NaN if there is a unit root."""
        factor = matmul(self.impact, self.steady.equations.shock_factor)
        structure, noise = self.steady.equations.structure, matmul(factor, factor.T)
        if not structure.states_are_lags:
            return solve_lyapunov(self.transition, noise)
        # The last states are today's shocks, which no lag has felt yet.
        lags = len(noise) - len(structure.shocks)
        on_lags, on_shocks = jnp.split(self.transition[:lags], [lags], axis=1)
        moved = matmul(on_shocks, factor[lags:])
        return noise + jnp.pad(
            solve_lyapunov(on_lags, matmul(moved, moved.T)), (0, len(noise) - lags)
        )


def solve_linear(steady: SteadyState) -> LinearSolution:
    """The unique stable solution of the linearised model, or a status that says why not."""
    equations, problem = steady.equations, _Problem(steady)
    fixed, positions = lax.stop_gradient(problem.system), problem.positions
    policy, determinate = stable_policy(fixed, positions)
    impact = jax.jacfwd(equations.g, argnums=2)(
        equations.steady_states, equations.steady_policies, equations.no_shock
    )
    status = first_problem(
        unless(steady.ok, Status.NO_STEADY_STATE),
        failure_status(fixed, positions, steady.ok & ~determinate),
    )
    return LinearSolution(steady, *problem.rules(policy), impact, status)


def differentiated_through(linear: LinearSolution, linearisation: Linearisation) -> LinearSolution:
    """The same solution, whose rules take their derivatives from this equal linearisation.

    A gradient that needs the second linearisation anyway then does not compile both in reverse.
    """
    problem = _Problem(linear.steady._replace(linearisation=linearisation))
    fixed = lax.stop_gradient((linear.policy, linear.transition))
    rules = problem.rules(fixed[0] / problem.units[:, None])
    policy, transition = (
        value + slope_only(rule) for value, rule in zip(fixed, rules, strict=True)
    )
    return linear._replace(policy=policy, transition=transition)


class _Problem:
    """The linearised model as a `LinearSystem`, with the policies in `units`."""

    def __init__(self, steady: SteadyState):
        equations = steady.equations
        self.moving = np.flatnonzero(equations.dependence("transitions", "s", "x").any(axis=1))
        leading = np.flatnonzero(equations.dependence("expectations", "x_next").any(axis=0))
        self.positions = Positions(tuple(self.moving.tolist()), tuple(leading.tolist()))
        # In units of its steady state, no policy has a huge slope unless something is wrong.
        self.units = lax.stop_gradient(jnp.maximum(jnp.abs(equations.steady_policies), 1.0))
        self.system = _system(steady.linearisation, self.units, self.moving, leading)

    def rules(self, policy: Array) -> tuple[Array, Array]:
        """The policy and the transition, with implicit derivatives, from the system's solution."""
        policy = implicit_root(
            functools.partial(residual, self.positions),
            policy,
            self.system,
            functools.partial(_tangent, self.positions),
        )
        transition = jnp.zeros((policy.shape[1],) * 2).at[self.moving]
        return policy * self.units[:, None], transition.set(motion(policy, self.system))


def _system(
    linearisation: Linearisation, units: Array, moving: np.ndarray, leading: np.ndarray
) -> LinearSystem:
    """The linear system in these units of the policies, with s' substituted and rows of size 1."""
    today, tomorrow = linearisation
    states = len(today) - len(units)
    from_states, from_policies = -today[moving, :states], -today[moving, states:] * units
    on_next_states = tomorrow[states:, moving]
    conditions = (
        today[states:, :states] + matmul(on_next_states, from_states),
        today[states:, states:] * units + matmul(on_next_states, from_policies),
        tomorrow[states:, states + leading] * units[leading],
    )
    sizes = row_sizes(lax.stop_gradient(jnp.hstack(conditions[1:])))[:, None]
    on_states, on_policies, on_leads = (block / sizes for block in conditions)
    return LinearSystem(on_states, on_policies, on_leads, from_states, from_policies)


def _tangent(
    positions: Positions, _: Residual, policy: Array, system: LinearSystem, change: Array
) -> Array:
    """The policy's change D that moves the residual by `change`, for implicit derivatives.

    It solves today D + on_leads D[leading, moving] motion = change. For that block of D this is a
    Stein equation, and the rest of D follows from it.
    """
    moved, expected = motion(policy, system), matmul(system.on_leads, positions.rule(policy))
    today = system.on_policies + matmul(expected, system.from_policies)
    inverse = inverse_and_log_determinant(today)[0]
    direct, forward = matmul(inverse, change), -matmul(inverse, system.on_leads)
    block = solve_stein(
        positions.leading_rows(forward), positions.moving_columns(moved), positions.rule(direct)
    )
    return direct + matmul(forward, matmul(block, moved))
