"""The reduced model in JAX at one parameter vector, with the maps to and from the full model."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.entries import times
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.model import symbols
from jaxdsge.model.equations import Equations, constants_of
from jaxdsge.model.lowered import lowered
from jaxdsge.model.lowering import Program, evaluate
from jaxdsge.numerics.interpolation.frame import Logs
from jaxdsge.numerics.linalg import apply, matmul, solve_lyapunov
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.projection.reduction import pointwise
from jaxdsge.solvers.projection.reduction.reduced_model import Reduction, reduced
from jaxdsge.solvers.projection.reduction.unknowns import Unknowns, unknowns_of

_ROUNDING = 1e-11  # of a policy's size
_LIFTING_STEPS = 12


@functools.lru_cache(maxsize=64)
def _maps(reduction: Reduction) -> Program:
    model = reduction.model
    variables = frozenset(map(symbols.current, model.states + reduction.core.policies))
    groups = {"coordinates": reduction.coordinates, "policies": reduction.policies}
    return Program(groups, variables, reduction.core.positive)


class ReducedEquations(eqx.Module):
    """The equations and the linear solution of a `Reduction`'s core.

    A `point` is a vector of the core's states, and a `state` one of the model's.
    """

    reduction: Reduction = eqx.field(static=True)
    equations: Equations
    constants: list[Array]  # of the maps between the two
    policy: Array  # the linear solution, in the core's terms
    transition: Array
    impact: Array
    logs: tuple[Logs, Logs] | None  # of the states and the policies, as the polynomials see them

    def __init__(self, linear: LinearSolution):
        full, self.logs = linear.steady.equations, None
        self.reduction = reduction = reduced(full.structure)
        if reduction.changes_nothing:
            self.equations, self.constants = full, []
            self.policy, self.transition = linear.policy, linear.transition
            self.impact = linear.impact
            return
        steady, model, core = linear.steady.values, reduction.model, reduction.core
        names = model.states + model.policies
        kept = np.array([names.index(name) for name in core.states + core.policies], dtype=int)
        self.equations = Equations(core, jnp.concatenate([full.theta, steady]), steady[kept])
        self.constants = constants_of(_maps(reduction), model, full.theta, steady)
        coordinates = functools.partial(_mapped, reduction, self.constants, "coordinates")
        to_point = jax.jacfwd(coordinates)(full.steady_states)
        to_state = jnp.linalg.pinv(to_point) if reduction.folded else to_point.T
        self.policy = linear.policy[kept[len(core.states) :] - len(model.states)] @ to_state
        self.transition = to_point @ linear.transition @ to_state
        self.impact = to_point @ linear.impact

    def in_logs(self, logged: Sequence | None) -> "ReducedEquations":
        """A copy whose polynomials see in logs the states and policies that two masks mark."""
        steady = self.equations.steady_states, self.equations.steady_policies
        logs = logged and tuple(map(Logs, steady, map(jnp.asarray, logged)))
        return eqx.tree_at(lambda core: core.logs, self, logs, is_leaf=lambda node: node is None)

    @property
    def unknowns(self) -> Unknowns:
        return unknowns_of(self.reduction)

    @property
    def moving(self) -> tuple[bool, ...]:
        """Which of next period's coordinates depend on next period's shocks."""
        if self.logs is not None:  # A fitted domain's axes mix the states.
            return (True,) * len(self.transition)
        return tuple(bool(row.any()) for row in self.equations.dependence("transitions", "e"))

    def variances(self) -> Array:
        """The variances of the core's states under the linear solution; NaN with a unit root."""
        factor = matmul(self.impact, self.equations.shock_factor)
        return jnp.diag(solve_lyapunov(self.transition, matmul(factor, factor.T)))

    def point(self, state: Array) -> Array:
        if self.reduction.changes_nothing:
            return state
        return _mapped(self.reduction, self.constants, "coordinates", state)

    def full_policy(self, state: Array, unknowns: Array) -> Array:
        """The model's policies, given the polynomials' values at this state."""
        if self.reduction.changes_nothing:
            return self.decide(state, unknowns)
        x = self.decide(self.point(state), unknowns)
        return _mapped(self.reduction, self.constants, "policies", state, x)

    def lift(self, state: Array, targets: Array, aimed: np.ndarray, weights: Array) -> Array:
        """`state`, moved until its `aimed` coordinates are `targets`; NaN if they cannot be.

        Many lags and shocks give the same exogenous variable. They move in proportion to `weights`.
        """

        def gap(state: Array) -> Array:
            return self.point(state)[aimed] - targets

        def improve(_: Array, state: Array) -> Array:
            value, slopes = with_jacobian(gap)(state)
            step = weights * (jnp.linalg.pinv(slopes * weights) @ value)
            # A step out of the law's domain is shortened.
            lengths = 0.5 ** np.arange(8)
            defined = jnp.isfinite(jax.vmap(gap)(state - lengths[:, None] * step)).all(axis=1)
            return state - jnp.asarray(lengths)[jnp.argmax(defined)] * step

        state = lax.fori_loop(0, _LIFTING_STEPS, improve, state)
        return jnp.where(
            (jnp.abs(gap(state)) <= 1e-9 * (1 + jnp.abs(targets))).all(), state, jnp.nan
        )

    def linear_policy(self, point: Array) -> Array:
        gap = point - self.equations.steady_states
        return self.equations.steady_policies + jnp.sum(gap * self.policy, axis=-1)

    def linear_unknowns(self, points: Array) -> Array:
        """What the polynomials are under the linear solution, at each row of `points`."""
        points = points if self.logs is None else self.logs[0].forward(points)
        policies = jax.vmap(lambda point: self.linear_policy(point))(points)
        if not self.reduction.is_constrained:
            return policies
        equations, rest = self.equations, self.equations.steady_states

        def expectations(gap: Array) -> Array:
            today, tomorrow = rest + gap, rest + apply(self.transition, gap)
            x, x_next = self.linear_policy(today), self.linear_policy(tomorrow)
            return equations.h(today, x, equations.no_shock, tomorrow, x_next)

        level, slopes = with_jacobian(expectations)(jnp.zeros_like(rest))
        return jnp.hstack([policies[:, self.unknowns.policies], level + (points - rest) @ slopes.T])

    def decide(self, point: Array, unknowns: Array) -> Array:
        """The core's policies, given the polynomials' values; NaN if there are none."""
        if not self.reduction.is_constrained:
            return unknowns if self.logs is None else self.logs[1].inverse(unknowns)
        if not len(self.unknowns.exact_policies):
            return unknowns[: len(self.unknowns.policies)]
        return _solved_policies(self, point, unknowns)

    @property
    def policy_sizes(self) -> Array:
        return lax.stop_gradient(jnp.abs(self.equations.steady_policies) + 1e-3)


def _mapped(reduction: Reduction, constants: list[Array], group: str, *vectors: Array) -> Array:
    program = _maps(reduction)
    values = dict(zip(program.constants.values(), constants, strict=True))
    for names, vector in zip(
        (reduction.model.states, reduction.core.policies), vectors, strict=False
    ):
        values.update(zip(map(symbols.current, names), unstack(vector), strict=True))
    return stack(evaluate(program.groups[group], values))


Arguments = tuple[ReducedEquations, list[Array], list[Array]]  # with a point and its unknowns


@jax.jit  # A likelihood asks for the policies in many places, and they are traced once.
def _solved_policies(core: ReducedEquations, point: Array, unknowns: Array) -> Array:
    arguments = core, unstack(point), unstack(unknowns)
    root = _search(lax.stop_gradient(arguments))
    exact = pointwise.with_derivatives(_exact_residuals, root, arguments)
    return stack(_assembled(exact, arguments))


def _assembled(exact: list[Array], arguments: Arguments) -> list[Array]:
    """The core's policies, from those solved at this point and those that polynomials give."""
    core, _, unknowns = arguments
    layout = core.unknowns
    entries = dict(zip(layout.exact_policies, exact, strict=True))
    entries.update(zip(layout.policies, unknowns, strict=False))
    return [entries[i] for i in range(len(entries))]


def _exact_residuals(exact: list[Array], arguments: Arguments) -> list[Array]:
    """The residuals of the conditions that are solved at every state."""
    core, point, unknowns = arguments
    x, z = _assembled(exact, arguments), unknowns[len(core.unknowns.policies) :]
    # In a vector, every entry would get a tangent when one has it.
    vectors: Any = point, x, z
    if lowered(core.reduction.core).packed["conditions"]:
        vectors = map(stack, vectors)
    conditions = unstack(core.equations.f(*vectors))
    return [conditions[i] for i in core.unknowns.exact_conditions]


@jax.jit  # so that it is traced, and batched, once for all its uses
def _search(arguments: Arguments) -> list[Array]:
    """Solve those conditions at one point, starting from the linear solution."""
    core, point, unknowns = arguments
    exact, sizes = core.unknowns.exact_policies, unstack(core.policy_sizes)
    gaps = [s - rest for s, rest in zip(point, unstack(core.equations.steady_states), strict=True)]
    x = list(map(operator.add, unstack(core.equations.steady_policies), times(core.policy, gaps)))
    values = pointwise.search(
        _exact_residuals, [x[i] for i in exact], arguments, [sizes[i] for i in exact]
    )
    z = stack(unknowns[len(core.unknowns.policies) :])
    limits = unstack(core.equations.definitions(stack(point), stack(x), z))
    for (policy, is_floor), limit in zip(core.reduction.limited, limits, strict=True):
        for i in np.flatnonzero(exact == policy):  # Rounding must not move a root off its limit.
            slack = values[i] - limit if is_floor else limit - values[i]
            values[i] = jnp.where(slack < _ROUNDING * sizes[policy], limit, values[i])
    return values
