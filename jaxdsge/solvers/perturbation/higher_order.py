"""The second- and third-order terms of a perturbation solution.

The unknowns y = (x, z) are functions of w = (v, sigma), where sigma scales next period's shocks,
and v is the states or the fewer combinations of them that `folding` finds. Before expectations are
taken, the equations are functions of q = (v, sigma, e'). At each order they are differentiated with
the unknown terms at zero, and those terms then solve linear equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.linalg import row_sizes, solve_stein, times_each
from jaxdsge.numerics.taylor import Derivatives, compose, joined, padded
from jaxdsge.solvers.first_order.solution import LinearSolution, differentiated_through
from jaxdsge.solvers.perturbation.derivatives import steady_derivatives
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.linear_states import folding
from jaxdsge.solvers.steady_state.system import Linearisation


class Expansions(NamedTuple):
    """The expansions of x(s), of s'(s, e'), of the reported variables and of the observables."""

    policy: Expansion
    transition: Expansion
    variables: Expansion
    measurement: Expansion


class Folded(NamedTuple):
    """Expansions whose argument is v = `combinations` @ s. Without combinations, it is s itself.

    The transition still gives all of next period's states.
    """

    expansions: Expansions
    combinations: Array | None = None

    def argument(self, gap: Array) -> Array:
        """v, from the states' gaps or from any array with a row for each state."""
        return gap if self.combinations is None else jnp.tensordot(self.combinations, gap, 1)

    def unfolded(self, linear: LinearSolution) -> Expansions:
        """The expansions in s. Those of x and s' take the linear solution's own slopes."""
        if self.combinations is None:
            return self.expansions
        policy, moving, *rest = (each.unfolded(self.combinations) for each in self.expansions)
        slopes = jnp.hstack([linear.transition, linear.impact])
        return Expansions(
            policy._replace(first=linear.policy), moving._replace(first=slopes), *rest
        )


def expand(linear: LinearSolution, order: int, skewness: Array | None) -> Expansions:
    """The solution of order 2 or 3. `skewness` has an entry for each shock, or is None."""
    return expand_folded(linear, order, skewness).unfolded(linear)


def expand_folded(linear: LinearSolution, order: int, skewness: Array | None) -> Folded:
    """`expand`, in the fewest arguments."""
    system = _System(linear, order)
    y = system.first_order()
    y.append(system.second_order(y))
    if order == 3:
        y.append(system.third_order(y, skewness))
    return Folded(system.expansions(y), system.combinations)


class _System:
    """The derivatives of f, g and h at the steady state, and the equations for those of y.

    Attributes:
        n, nx, ny: The lengths of v, x and y.
        states, slopes, moved: The first derivatives by v of s, of y and of s'. A folded state
            counts as fixed, since nothing but its condition's slope involves it.
    """

    def __init__(self, linear: LinearSolution, order: int):
        self.order = order
        self.equations = equations = linear.steady.equations
        s, x, e = equations.steady_states, equations.steady_policies, equations.no_shock
        z = equations.h(s, x, e, s, x)
        self.point, self.nx, self.ny = (s, x, z), len(x), len(x) + len(z)
        self.forward = np.flatnonzero(equations.dependence("expectations", "x_next").any(axis=0))

        self.f, self.g, self.h, self.m = steady_derivatives(
            equations, z, order, "conditions", "transitions", "expectations", "measurements"
        )
        self.linear = differentiated_through(linear, self._linearisation())
        self._invert()
        self._fold()

    def _linearisation(self) -> Linearisation:
        """The slopes of the model without shocks, from those of f, g and h."""
        n, both = len(self.point[0]), len(self.point[0]) + self.nx
        f_today, f_z = jnp.split(self.f.jacobian, [both], 1)
        later = both + len(self.equations.no_shock)
        today, _, tomorrow = jnp.split(f_z @ self.h.jacobian, [both, later], 1)
        tomorrow = tomorrow @ np.eye(both)[np.append(np.arange(n), n + self.forward)]
        return Linearisation(
            jnp.vstack([-self.g.jacobian[:, :both], f_today + today]),
            jnp.vstack([np.eye(n, both), tomorrow]),
        )

    def _invert(self) -> None:
        """Invert A in the equations A y + B y' + known = 0, which all orders share.

        Here y' holds next period's forward-looking policies, and `feedback` is -A^-1 B.
        """
        n, nx, shocks = len(self.point[0]), self.nx, len(self.equations.no_shock)
        _, h_x, _, h_s_next, h_forward = jnp.split(
            self.h.jacobian, np.cumsum([n, nx, shocks, n]), 1
        )
        self.h_through_states = h_s_next + h_forward @ self.linear.policy[self.forward]
        total_x = h_x + self.h_through_states @ self.g.jacobian[:, n : n + nx]
        a = jnp.vstack([self.f.jacobian[:, n:], jnp.hstack([total_x, -jnp.eye(self.ny - nx)])])
        # z is in the units of its equation, which may be anything: scale columns as well as rows.
        columns = jnp.concatenate([jnp.ones(nx), row_sizes(lax.stop_gradient(self.h.jacobian))])
        self._rows = row_sizes(lax.stop_gradient(a * columns))
        inverse = inverse_and_log_determinant(a * columns / self._rows[:, None])[0]
        self._inverse = columns[:, None] * inverse / self._rows
        self.feedback = self._response(jnp.pad(h_forward, ((nx, 0), (0, 0))))

    def _fold(self) -> None:
        """Restate the linear solution in v. A group's sum acts as a constant in its condition."""
        linear, count, nx = self.linear, len(self.point[0]), self.nx
        h_s, h_x = self.h.jacobian[:, :count], self.h.jacobian[:, count : count + nx]
        z = h_s + h_x @ linear.policy + self.h_through_states @ linear.transition
        self.slopes, self.moved = jnp.vstack([linear.policy, z]), linear.transition
        plain, conditions = folding(self.equations.structure)
        self.n, self.combinations = len(plain) + len(conditions), None
        self.states = padded(jnp.asarray(np.eye(count)[:, plain]), self.n, 1)
        if len(conditions):
            weights = self.f.jacobian[conditions, :count] * ~np.isin(range(count), plain)
            sizes = self._rows[conditions]
            self.combinations = jnp.vstack([np.eye(count)[plain], weights / sizes[:, None]])
            by_sums = -self._inverse[:, conditions] * sizes
            moved = self.g.jacobian[:, count : count + nx] @ by_sums[:nx]
            self.slopes = jnp.hstack([self.slopes[:, plain], by_sums])
            self.moved = jnp.hstack([self.moved[:, plain], moved])
        self.transition = self._of_v(self.moved)
        self.loading = self._of_v(linear.impact @ self.equations.shock_factor)

    def _of_v(self, of_states: Array) -> Array:
        if self.combinations is None:
            return of_states
        return jnp.tensordot(self.combinations, of_states, 1)

    def _response(self, known: Array) -> Array:
        """-A^-1 known."""
        return jnp.tensordot(-self._inverse, known, 1)

    def _solve(self, known: Array, later: Array | None = None) -> Array:
        """Solve for one block of y's derivatives, with an axis for each derivative by the states.

        `later` is what blocks already found add to next period's forward-looking policies.
        """
        direct, transition, axes = self._response(known), self.transition, known.ndim - 1
        if later is not None:
            direct += jnp.tensordot(self.feedback, later, 1)
        on_forward = self.feedback[self.forward]
        if axes:
            forward = solve_stein(on_forward, transition, direct[self.forward])
        else:
            forward = jnp.linalg.solve(jnp.eye(len(on_forward)) - on_forward, direct[self.forward])
        return direct + jnp.tensordot(self.feedback, times_each(forward, transition, axes), 1)

    def _following(self, s: Derivatives, x: Derivatives, e: Derivatives, order: int) -> Derivatives:
        """The derivatives of next period's states g(s, x, e), by the chain rule."""
        following = compose(self.g, s, x, e, order=order)
        is_linear = self.equations.structure.states_are_lags
        return following[: len(x)] if is_linear else following

    def _in_q(self, y: Derivatives) -> tuple[Derivatives, ...]:
        """s, sigma, e' and y as functions of q."""
        size = self.n + 1 + len(self.equations.no_shock)
        s, sigma, e = padded(self.states, size, 1), *jnp.split(jnp.eye(size)[self.n :], [1])
        return [s], [sigma], [e], [padded(t, size, t.ndim - 1) for t in y]

    def _known(self, lower: Derivatives) -> tuple[Array, Array, Array]:
        """The equations' derivatives of the next order, with y's own of that order at zero.

        They are those by v alone, the expected ones with two by sigma, and h's by the shocks alone.
        """
        n, order, factor = self.n, len(lower) + 1, self.equations.shock_factor
        s, sigma, e, x = self._in_q(_rows(lower, slice(self.nx)))
        following = self._following(s, x, e, order)
        v = list(map(self._of_v, following))
        forward = compose(_rows(lower, self.forward), v, sigma, order=order)
        h = compose(self.h, s, x, e, following, forward, order=order)[-1]
        f = compose(self.f, [padded(self.states, n + 1, 1)], lower, order=order)[-1]
        by_v = (slice(None), *[slice(n)] * order)
        f_rest, h_rest = f[by_v[:-2]], h[by_v[:-2]]
        over_shocks = jnp.tensordot(h_rest[..., n + 1 :, n + 1 :], factor @ factor.T, 2)
        return (
            jnp.concatenate([f[by_v], h[by_v]]),
            jnp.concatenate([f_rest[..., n, n], h_rest[..., n, n] + over_shocks]),
            h[(slice(None), *[slice(n + 1, None)] * order)],
        )

    def first_order(self) -> Derivatives:
        return [padded(self.slopes, self.n + 1, 1)]

    def second_order(self, lower: Derivatives) -> Array:
        """The second derivatives of y by w: first by two states, and from those by sigma twice."""
        n, (known, by_sigma, _), loading = self.n, self._known(lower), self.loading
        by_states = self._solve(known)
        later = jnp.tensordot(by_states[self.forward], loading @ loading.T, 2)
        return padded(by_states, n + 1, 2).at[:, n, n].set(self._solve(by_sigma, later))

    def third_order(self, lower: Derivatives, skewness: Array | None) -> Array:
        """The third derivatives of y by w. The one by sigma alone is zero without skewness."""
        n, (known, by_sigma, by_shocks), loading = self.n, self._known(lower), self.loading
        by_states = self._solve(known)
        forward = by_states[self.forward]
        later = jnp.tensordot(forward, loading @ loading.T, 2) @ self.transition
        slope = self._solve(by_sigma, later)
        result = padded(by_states, n + 1, 3)
        result = (
            result.at[:, :n, n, n].set(slope).at[:, n, :n, n].set(slope).at[:, n, n, :n].set(slope)
        )
        if skewness is None:
            return result
        cubes = "iabc,ak,bk,ck,k->i"
        direct = jnp.einsum(cubes, by_shocks, *[self.equations.shock_factor] * 3, skewness)
        later = jnp.einsum(cubes, forward, *[loading] * 3, skewness)
        return result.at[:, n, n, n].set(self._solve(jnp.pad(direct, (self.nx, 0)), later))

    def expansions(self, y: Derivatives) -> Expansions:
        """Compose y's derivatives with the model's other functions, and set sigma to 1."""
        equations, n, (s, x, z) = self.equations, self.n, self.point
        states, order, policy = [padded(self.states, n + 1, 1)], len(y), _rows(y, slice(self.nx))
        measurement = compose(self.m, states, y, order=order)
        declared = equations.structure.declared
        if declared and not equations.structure.logged:
            levels, variables = x[: len(declared)], _rows(y, slice(len(declared)))
        else:
            # These have a tape of their own, which a likelihood's gradient never goes through.
            [reported] = steady_derivatives(equations, z, order, "reported")
            levels, variables = reported.value, compose(reported, states, y, order=order)
        if not declared:
            levels = jnp.concatenate([*self.point, levels, self.m.value])
            variables = joined([states, y, variables, measurement], order)
        if equations.additive_shocks:
            following = self._following(
                states, policy, [jnp.zeros((len(equations.no_shock), n + 1))], order
            )
        else:
            in_q, _, shocks, today = self._in_q(policy)
            following = self._following(in_q, today, shocks, order)
        first = jnp.hstack([self.moved, self.linear.impact])
        return Expansions(
            _expansion(x, policy, n),
            _expansion(s, following, n)._replace(first=first),
            _expansion(levels, variables, n),
            _expansion(self.m.value, measurement, n),
        )


def _rows(derivatives: Derivatives, rows: slice | np.ndarray) -> Derivatives:
    return [tensor[rows] for tensor in derivatives]


def _expansion(level: Array, derivatives: Derivatives, sigma: int) -> Expansion:
    """Set sigma, the input at that position, to 1. Terms in its first power are zero."""

    def by_others(tensor: Array) -> Array:
        for axis in range(1, tensor.ndim):
            before, _, after = jnp.split(tensor, [sigma, sigma + 1], axis)
            tensor = jnp.concatenate([before, after], axis)
        return tensor

    first, second, *third = derivatives
    result = Expansion(level, by_others(first), by_others(second) / 2, second[:, sigma, sigma] / 2)
    if not third:
        return result
    return result._replace(
        third=by_others(third[0]) / 6,
        risk_slope=by_others(third[0][:, :, sigma, sigma]) / 2,
        skew=third[0][:, sigma, sigma, sigma] / 6,
    )
