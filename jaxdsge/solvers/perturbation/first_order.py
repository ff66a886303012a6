"""The linear solution, by the matrix sign function: a doubling method that also counts roots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxdsge.numerics.implicit import Residual, implicit_root
from jaxdsge.numerics.linalg import matmul, row_sizes, solve, solve_lyapunov, solve_stein
from jaxdsge.solvers.steady_state.system import Linearisation, SteadyState, SteadySystem
from jaxdsge.status import Status, first_problem, unless

# Roots below this are stable, so that a unit root is.
STABLE_BELOW = 1 + 1e-6
_MAX_DOUBLINGS = 50


class LinearSolution(NamedTuple):
    """x = policy s and s' = transition s + impact e', in deviations from the steady state."""

    steady: SteadyState
    policy: Array
    transition: Array
    impact: Array
    status: Array

    def stationary_covariance(self) -> Array:
        """NaN if there is a unit root."""
        factor = matmul(self.impact, self.steady.equations.shock_factor)
        return solve_lyapunov(self.transition, matmul(factor, factor.T))


def solve_linear(steady: SteadyState) -> LinearSolution:
    equations = steady.equations
    states = len(equations.steady_states)
    pencil = _pencil(steady.linearisation)
    # Measured in units of its steady state, no policy has a huge slope unless something is wrong.
    units = lax.stop_gradient(jnp.maximum(jnp.abs(equations.steady_policies), 1.0))
    columns = jnp.concatenate([jnp.ones(states), units])
    scaled = _pencil(Linearisation(*(slopes * columns for slopes in steady.linearisation)))
    policy, status = _stable_policy(*lax.stop_gradient(scaled), states)
    policy *= units[:, None]
    policy = implicit_root(_riccati_residual, policy, pencil, _riccati_tangent)
    impact = jax.jacfwd(equations.g, argnums=2)(
        equations.steady_states, equations.steady_policies, equations.no_shock
    )
    status = first_problem(unless(steady.ok, Status.NO_STEADY_STATE), status)
    return LinearSolution(steady, policy, _transition(policy, pencil), impact, status)


def _pencil(linearisation: Linearisation) -> tuple[Array, Array]:
    """A and B of A (s', x') = B (s, x). The first rows of A are [I, 0]."""
    a, b = linearisation.tomorrow, -linearisation.today
    size = row_sizes(lax.stop_gradient(jnp.concatenate([a, b], axis=1)))[:, None]
    return a / size, b / size


def _transition(policy: Array, pencil: tuple[Array, Array]) -> Array:
    (a, b), states = pencil, policy.shape[1]
    scaled = b[:states, :states] + matmul(b[:states, states:], policy)
    return scaled / jnp.diag(a)[:states, None]


def _riccati_residual(policy: Array, pencil: tuple[Array, Array]) -> Array:
    (a, b), states = pencil, policy.shape[1]
    tomorrow = a[states:, :states] + matmul(a[states:, states:], policy)
    today = b[states:, :states] + matmul(b[states:, states:], policy)
    return matmul(tomorrow, _transition(policy, pencil)) - today


def _riccati_tangent(
    _: Residual, policy: Array, pencil: tuple[Array, Array], change: Array
) -> Array:
    (a, b), states = pencil, policy.shape[1]
    tomorrow = a[states:, :states] + a[states:, states:] @ policy
    own = tomorrow @ (b[:states, states:] / jnp.diag(a)[:states, None]) - b[states:, states:]
    forward = -jnp.linalg.solve(own, a[states:, states:])
    return solve_stein(forward, _transition(policy, pencil), jnp.linalg.solve(own, change))


def _stable_policy(a: Array, b: Array, states: int) -> tuple[Array, Array]:
    order = len(a)
    if order == 0:
        return jnp.zeros((0, 0)), jnp.int32(Status.OK)
    identity = jnp.eye(order)
    # The Cayley transform sends stable roots to the left half-plane, where the sign is -1.
    sign, converged = _sign(solve(b + STABLE_BELOW * a, b - STABLE_BELOW * a))
    stable_roots = jnp.round((order - jnp.trace(sign)) / 2)
    # The stable subspace is spanned by [I; policy], and sign + I annihilates it.
    kernel = sign + identity
    policy = -_least_squares(kernel[:, states:], kernel[:, :states])

    size = jnp.maximum(jnp.abs(policy).max(initial=0.0), 1.0) ** 2
    solves = (jnp.abs(_riccati_residual(policy, (a, b))) <= 1e-7 * size).all()
    spans = jnp.abs(kernel[:, :states] + matmul(kernel[:, states:], policy)).max(initial=0.0)
    # The rank condition: with the right count, the stable roots may still miss some state.
    reaches_every_state = (spans <= 1e-7 * jnp.abs(sign).max()) & (size < 1e24)
    return policy, first_problem(
        unless(converged, Status.SINGULAR_LINEAR_SYSTEM),
        unless(stable_roots >= states, Status.NO_STABLE_SOLUTION),
        unless(stable_roots <= states, Status.MANY_SOLUTIONS),
        unless(reaches_every_state, Status.NO_STABLE_SOLUTION),
        unless(solves, Status.SINGULAR_LINEAR_SYSTEM),
    )


def _sign(matrix: Array) -> tuple[Array, Array]:
    """Newton's iteration, each step of which squares the pencil's roots."""

    def unfinished(state: tuple) -> Array:
        _, change, count = state
        return (change > 1e-8) & (count < _MAX_DOUBLINGS)

    def double(state: tuple) -> tuple:
        sign, _, count = state
        step = (solve(sign, jnp.eye(len(sign))) - sign) / 2
        # The trace does not depend on the variables' units, as the entries do.
        change = jnp.maximum(jnp.abs(step).max() / jnp.abs(sign).max(), jnp.abs(jnp.trace(step)))
        return sign + step, change, count + 1

    sign, change, _ = lax.while_loop(unfinished, double, (matrix, jnp.inf, 0))
    return sign, jnp.asarray(change <= 1e-8)


def _least_squares(matrix: Array, right: Array) -> Array:
    if matrix.shape[1] == 0 or right.shape[1] == 0:
        return jnp.zeros((matrix.shape[1], right.shape[1]))
    if matrix.shape[1] == 1:
        return jnp.sum(matrix * right, axis=0, keepdims=True) / jnp.sum(matrix**2)
    q, r = jnp.linalg.qr(matrix)
    return jax.scipy.linalg.solve_triangular(r, q.T @ right)


def root_moduli(linearisation: Linearisation) -> np.ndarray:
    """From SciPy's QZ, in rising order. Not for compiled code."""
    a, b = np.asarray(linearisation.tomorrow), -np.asarray(linearisation.today)
    size = np.abs(np.hstack([a, b])).max(axis=1, keepdims=True, initial=1e-300)
    return np.sort(np.abs(scipy.linalg.eigvals(b / size, a / size)))


def explain_linear_failure(steady: SteadyState, status: Status) -> str:
    """The diagnosis for people, with the roots."""
    structure = steady.equations.structure
    a, b = map(np.asarray, _pencil(steady.linearisation))
    equations, states = structure.transitions + structure.conditions, len(structure.states)
    both = np.hstack([a, b])
    if not np.isfinite(both).all():
        where = equations[int(np.argmin(np.isfinite(both).all(axis=1)))]
        return f"The equation on {where} has no finite derivative at the steady state."
    # A pencil that is singular at an arbitrary point is singular everywhere.
    left, singular_values, _ = np.linalg.svd(b - 0.7391 * a)
    if status == Status.SINGULAR_LINEAR_SYSTEM and singular_values[-1] < 1e-10:
        involved = "; ".join(str(equations[i]) for i in np.flatnonzero(np.abs(left[:, -1]) > 1e-6))
        return f"{status.advice} Involved: {involved}."
    roots = root_moduli(steady.linearisation)
    stable = int(np.sum(roots < STABLE_BELOW))
    listed = ", ".join("inf" if root > 1e12 else f"{root:.6g}" for root in roots)
    if stable == states and status == Status.NO_STABLE_SOLUTION:
        count = "The count of stable roots is right, but a state explodes whatever the policies do"
    else:
        count = f"It has {stable} stable root(s) and needs {states}, one for each state"
    text = f"{status.advice} {count}. Moduli of the roots: {listed}."
    searched = SteadySystem(structure).names
    if searched:
        values = dict(
            zip(structure.states + structure.policies, steady.values.tolist(), strict=True)
        )
        found = ", ".join(f"{name} = {values[name]:.6g}" for name in searched[:12])
        text += f" This is at the steady state with {found}; other start values may find another."
    return text
