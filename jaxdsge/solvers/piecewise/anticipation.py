"""How foreseen shifts of the equations move the linear solution.

With the forcing f_t, which holds the shifts of period t and the shocks of t + 1, all foreseen,

    x_t = policy s_t + u_t,    u_t = forward u_(t+1) + direct f_t

So a path in any sequence of regimes is linear in the shifts (Holden and Paetz, 2012).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array, lax

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.model.equations import Equations
from jaxdsge.model.lowered import lowered
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.linalg import matmul, row_sizes
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.piecewise.switches import switches


class Formulas(NamedTuple):
    """Linearised formulas: level + on_state s_t + today u_t + tomorrow u_(t+1) + on_forcing f_t."""

    level: Array
    on_state: Array
    today: Array
    tomorrow: Array
    on_forcing: Array

    def along(self, states: Array, offsets: Array, forcing: Array) -> Array:
        """The values, periods x formulas. The offsets u have one row more than the others."""
        known = offsets[:-1] @ self.today.T + offsets[1:] @ self.tomorrow.T
        return self.level + states @ self.on_state.T + known + forcing @ self.on_forcing.T


class Response(NamedTuple):
    """level + on_state s + on_shifts v, for today's state and all the shifts that are foreseen.

    The state is a gap from the steady state. The shifts run by period, and within it by switch.
    """

    level: Array
    on_state: Array
    on_shifts: Array

    def at(self, gap: Array, shifts: Array) -> Array:
        return self.level + self.on_state @ gap + self.on_shifts @ shifts


class Anticipation(NamedTuple):
    """The linear solution with the matrices of the recursion for the offsets u, as above."""

    linear: LinearSolution
    moved: Array  # the next state's slopes on today's policies
    forward: Array
    direct: Array

    @classmethod
    def of(cls, linear: LinearSolution) -> "Anticipation":
        """Solve the linearised conditions for u_t, given u_(t+1) and the forcing f_t."""
        equations, (today, tomorrow) = linear.steady.equations, linear.steady.linearisation
        states, found = len(linear.transition), switches(equations.structure)
        moved, on_leads = -today[:states, states:], tomorrow[states:, states:]
        on_next = tomorrow[states:, :states] + matmul(on_leads, linear.policy)
        on_policies = today[states:, states:] + matmul(on_next, moved)
        forcing = found.shifts + lowered(equations.structure).arguments["e"]
        rows = np.flatnonzero([each.has(*forcing) for each in found.conditions])
        slopes = _slopes(equations, [found.conditions[row] for row in rows], forcing)[1]
        on_forcing = jnp.pad(matmul(on_next, linear.impact), ((0, 0), (len(found.shifts), 0)))
        right = jnp.hstack([on_leads, on_forcing.at[rows].add(slopes)])
        sizes = lax.stop_gradient(row_sizes(on_policies))[:, None]
        both = -solve(on_policies / sizes, right / sizes)
        return cls(linear, moved, *jnp.split(both, [len(on_leads)], axis=1))

    def linearised(self, expressions: Sequence[sympy.Expr]) -> Formulas:
        """Linearise these expressions at the steady state, and substitute the decision rules."""
        linear, equations = self.linear, self.linear.steady.equations
        arguments = lowered(equations.structure).arguments
        groups = [arguments[name] for name in ("s", "x", "s_next", "x_next")]
        groups += [switches(equations.structure).shifts, arguments["e"]]
        level, slopes = _slopes(equations, expressions, [s for group in groups for s in group])
        ends = np.cumsum([len(group) for group in groups[:-1]])
        s, x, s_next, x_next, shifts, shocks = jnp.split(slopes, ends, axis=1)
        on_next = s_next + matmul(x_next, linear.policy)
        return Formulas(
            level,
            s + matmul(x, linear.policy) + matmul(on_next, linear.transition),
            x + matmul(on_next, self.moved),
            x_next,
            jnp.hstack([shifts, shocks + matmul(on_next, linear.impact)]),
        )

    def offsets(self, horizon: int) -> Array:
        """Policies x shifts: today's u, for each shift within the horizon."""
        count = len(switches(self.linear.steady.equations.structure).shifts)
        return _times_powers(self.direct[:, :count].T, self.forward.T, horizon).T

    def now(self, formulas: Formulas, offsets: Array) -> Response:
        """The formulas' values today, given what the method `offsets` returned."""
        count = len(switches(self.linear.steady.equations.structure).shifts)
        later = matmul(formulas.tomorrow, offsets[:, :-count])
        rest = jnp.hstack([formulas.on_forcing[:, :count], later])
        return Response(formulas.level, formulas.on_state, matmul(formulas.today, offsets) + rest)

    def ahead(self, formulas: Formulas, offsets: Array, periods: int) -> Response:
        """The formulas for `periods` from today on. Rows run by period, and then by formula."""
        count = len(switches(self.linear.steady.equations.structure).shifts)
        first = self.now(formulas, offsets).on_shifts
        on_state = _times_powers(formulas.on_state, self.linear.transition, periods)
        through_state = matmul(on_state, matmul(self.moved, offsets))

        def next_period(effects: Array, added: Array) -> tuple[Array, Array]:
            """Seen from tomorrow, each shift is a period nearer, and has moved the state."""
            return jnp.pad(effects[:, :-count], ((0, 0), (count, 0))) + added, effects

        effects = lax.scan(next_period, first, through_state.reshape(periods, *first.shape))[1]
        return Response(
            jnp.tile(formulas.level, periods), on_state, effects.reshape(len(on_state), -1)
        )

    def path(self, gap: Array, forcing: Array) -> tuple[Array, Array, Array]:
        """The arguments of `Formulas.along`, from this state and with this forcing by period."""

        def earlier(offset: Array, force: Array) -> tuple[Array, Array]:
            return (self.forward @ offset + self.direct @ force,) * 2

        def later(state: Array, pushed: Array) -> tuple[Array, Array]:
            return self.linear.transition @ state + pushed, state

        offsets = lax.scan(earlier, jnp.zeros(len(self.forward)), forcing, reverse=True)[1]
        shocks = forcing[:, forcing.shape[1] - self.linear.impact.shape[1] :]
        states = lax.scan(later, gap, offsets @ self.moved.T + shocks @ self.linear.impact.T)[1]
        return states, jnp.pad(offsets, ((0, 1), (0, 0))), forcing


def _times_powers(rows: Array, matrix: Array, count: int) -> Array:
    """rows, rows matrix, rows matrix^2 and so on, each below the last. It is found by doubling."""
    wanted = count * len(rows)
    while len(rows) < wanted:
        rows = jnp.vstack([rows, matmul(rows[: wanted - len(rows)], matrix)])
        matrix = matmul(matrix, matrix)
    return rows


def _slopes(
    equations: Equations, expressions: Sequence[sympy.Expr], inputs: list[sympy.Symbol]
) -> tuple[Array, Array]:
    """The values at the steady state, and the slopes on these symbols."""
    arguments, rest = lowered(equations.structure).arguments, dict[sympy.Expr, Array | float]()
    for name, values in (("s", equations.steady_states), ("x", equations.steady_policies)):
        rest.update(
            zip(arguments[name] + arguments[f"{name}_next"], 2 * unstack(values), strict=True)
        )
    rest |= dict.fromkeys(arguments["e"] + switches(equations.structure).shifts, 0.0)
    held = set().union(*(each.free_symbols for each in expressions))
    places = np.flatnonzero([symbol in held for symbol in inputs])

    def values_at(steps: Array) -> Array:
        moved = {
            inputs[i]: rest[inputs[i]] + x for i, x in zip(places, unstack(steps), strict=True)
        }
        return stack(equations.values_of(list(expressions), rest | moved))

    level, slopes = with_jacobian(values_at)(jnp.zeros(len(places)))
    return level, jnp.zeros((len(level), len(inputs))).at[:, places].set(slopes)
