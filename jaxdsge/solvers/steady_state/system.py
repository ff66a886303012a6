"""The deterministic steady state: analytic where given, numerical elsewhere, always checked."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.stacking import unstack
from jaxdsge.model.equations import Equations
from jaxdsge.model.lowered import lowered
from jaxdsge.model.steady_formulas import apply_formulas
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.colouring import with_sparse_jacobian
from jaxdsge.numerics.implicit import Residual, implicit_root, least_squares_tangent
from jaxdsge.numerics.linalg import (
    ROUNDING,
    WRITTEN_OUT_ORDER,
    apply,
    balanced_inverse,
    balancing,
    matmul,
)
from jaxdsge.numerics.newton import least_squares_step, newton, with_jacobian

# A residual counts as zero below this share of the size of its equation's terms.
TOLERANCE = 1e-8
# Up to this share, it may come from a rounded constant: see `Structure.steady_tolerance`.
_MOST_ROUNDING = 1e-2
# A variable nearer to zero than this counts as this large when terms are sized.
_SMALLEST_SIZE = 1e-3
# Dynare's search stops at this residual. It is the tolerance from an `inexact` anchor.
_DYNARE_TOLERANCE = 1e-5
_MOST_STAGES, _SHORTEST_STRIDE = 30, 2e-3


class Anchor(NamedTuple):
    """Where a search starts: the unknowns of `SteadySystem`, on its scale, and their parameters."""

    guess: Any
    theta: Any  # None if `guess` is the answer, which saves compiling the search
    # True if no exact root is near, as where a rounded constant gives a unit root a tiny drift.
    # Otherwise None, so that compiled code can tell.
    inexact: Any = None


class Linearisation(NamedTuple):
    """The slopes of `Equations.without_shocks` in (s, x) and in (s', x')."""

    today: Array
    tomorrow: Array


class SteadyState(NamedTuple):
    """A candidate for the steady state, with the slopes there. It is one only if `ok`."""

    equations: Equations
    linearisation: Linearisation
    residual: Array  # of the transitions, the conditions and the static conditions
    misfit: Array  # the same, relative to the size of their terms
    converged: Array  # whether the search did, if there was one

    @property
    def values(self) -> Array:
        return jnp.concatenate([self.equations.steady_states, self.equations.steady_policies])

    @property
    def ok(self) -> Array:
        holds, allowed = self.misfit <= TOLERANCE, self.equations.structure.steady_tolerance
        if allowed:
            # Rounding is small beside an equation's terms, unless these are all zero.
            rounding = (self.misfit <= _MOST_ROUNDING) | jnp.isinf(self.misfit) | np.isinf(allowed)
            holds |= rounding & (jnp.abs(self.residual) < allowed)
        return self.converged & holds.all() & jnp.isfinite(self.values).all()


@dataclass(frozen=True)
class SteadySystem:
    """The steady-state equations in the unknowns: the variables that are not analytic.

    Every equation is kept, however few the unknowns: least squares needs no choice among them.
    """

    structure: Structure

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The positions of the unknowns in (s, x)."""
        names = self.structure.states + self.structure.policies
        return np.flatnonzero([name not in self.structure.analytic for name in names])

    @functools.cached_property
    def names(self) -> list[str]:
        names = self.structure.states + self.structure.policies
        return [names[i] for i in self.positions]

    @functools.cached_property
    def in_logs(self) -> np.ndarray:
        """Which unknowns are sought in logs, which keeps them positive and straightens powers."""
        return np.array([self.structure.must_be_positive(name) for name in self.names], dtype=bool)

    @functools.cached_property
    def is_state(self) -> np.ndarray:
        return np.isin(self.names, [state.partition("(")[0] for state in self.structure.states])

    @functools.cached_property
    def _moves_parameters(self) -> bool:
        """Whether the formulas set a parameter from an unknown."""
        moving = set(self.names)
        for formula in self.structure.analytic_steady_state:
            if not moving.isdisjoint(symbol.name for symbol in formula.expression.free_symbols):
                moving.add(formula.name)
        return not moving.isdisjoint(self.structure.parameters)

    @functools.cached_property
    def moves_constants(self) -> bool:
        """Whether the unknowns also enter the equations as steady-state values or parameters."""
        return self._moves_parameters or bool(lowered(self.structure).constant_vectors["levels"])

    def with_constants_moved(self, theta: Array, values: Array, steps: tuple) -> Array:
        """The residual at `values`, with the parameters and steady-state values moved."""
        # Left alone if possible: a power's derivative in its exponent is NaN for a negative base.
        theta = theta + steps[0] if self._moves_parameters else theta
        return _residual(Equations(self.structure, theta, values + steps[1]), jnp.tile(values, 2))

    def completed(self, unknowns: Array, theta: Array) -> tuple[Array, Array]:
        """The parameters, with those that the steady state's formulas set, and all of (s, x)."""
        levels = unknowns
        if self.in_logs.any():
            levels = jnp.where(self.in_logs, jnp.exp(jnp.where(self.in_logs, levels, 0.0)), levels)
        return apply_formulas(
            self.structure, theta, dict(zip(self.names, unstack(levels), strict=True))
        )

    def residual(self, unknowns: Array, theta: Array) -> Array:
        theta, values = self.completed(unknowns, theta)
        return _residual(Equations(self.structure, theta, values), jnp.tile(values, 2))

    def linearise(self, unknowns: Array, theta: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian, in which derivatives that cancel are exactly zero.

        At rest, c(+1)/c does not depend on c. What rounding leaves of that derivative would
        otherwise be scaled up as if it were an equation in small units.
        """
        return _linearise(self, unknowns, theta)

    def with_implicit_derivatives(self, theta: Array, values: Array) -> tuple[Array, Array]:
        """The same numbers, with derivatives for those that the user's own search produced.

        A value from a bisection or from rounding has no derivative of its own. It gets the one that
        keeps the steady-state equations true.
        """
        structure, function = self.structure, self.structure.steady_function
        if not (function and function.stepwise) or np.isinf(structure.steady_tolerance):
            return theta, values
        exact = set(function.outputs).difference(function.stepwise)
        free = [name in function.stepwise for name in structure.parameters]
        free += [name not in exact for name in structure.states + structure.policies]
        places = np.flatnonzero(free)

        def moved(step: Array, both: Array) -> list[Array]:
            return jnp.split(both.at[places].add(step), [len(structure.parameters)])

        def residual(step: Array, both: Array) -> Array:
            theta, values = moved(step, both)
            return _residual(Equations(structure, theta, values), jnp.tile(values, 2))

        both = jnp.concatenate([theta, values])
        step = implicit_root(residual, jnp.zeros(len(places)), both, least_squares_tangent)
        theta, values = moved(step, both)
        return theta, values

    def _tangent(self, _: Residual, unknowns: Array, theta: Array, change: Array) -> Array:
        return balanced_inverse(self.linearise(unknowns, theta)[1]) @ change

    def sizes(self, unknowns: Any) -> Any:
        """The units in which a change of the unknowns is large or small."""
        return self.in_logs + ~self.in_logs * (abs(unknowns) + _SMALLEST_SIZE)

    def _truncated_inverse(self, jacobian: Array, unknowns: Array) -> Array:
        """A pseudo-inverse without the directions in which a long step hardly moves a residual."""
        sizes = jnp.maximum(self.sizes(lax.stop_gradient(unknowns)), 1.0)
        largest = jnp.linalg.norm(lax.stop_gradient(jacobian) * sizes, 2)
        inverse = jnp.linalg.pinv(jacobian * sizes, rtol=_DYNARE_TOLERANCE / largest)
        return sizes[:, None] * inverse

    def _inexact_tangent(self, _: Residual, unknowns: Array, theta: Array, change: Array) -> Array:
        return self._truncated_inverse(self.linearise(unknowns, theta)[1], unknowns) @ change

    def solve(self, theta: Array, near: Anchor) -> tuple[Array, Array]:
        """The unknowns, with implicit derivatives, and whether the search converged.

        If Newton's method fails, the parameters move there from the anchor's in shorter stages.
        """
        if not self.names or near.theta is None:
            return jnp.asarray(near.guess), jnp.asarray(True)
        target = lax.stop_gradient(theta)

        def unfinished(state: tuple) -> Array:
            _, reached, stride, stages = state
            return (reached < 1) & (stride >= shortest) & (stages < _MOST_STAGES)

        def stage(state: tuple) -> tuple:
            unknowns, reached, stride, stages = state
            share = jnp.minimum(reached + stride, 1.0)
            at = target + (1 - share) * (near.theta - target)
            found, converged = self._newton(at, unknowns, near.inexact is not None)
            kept = jnp.where(converged | (shortest == 1), found, unknowns)
            stride = (share - reached) * jnp.where(converged, 1.5, 0.3)
            return kept, jnp.where(converged, share, reached), stride, stages + 1

        has_path = jnp.isfinite(target).all() & (target != near.theta).any()
        shortest = jnp.where(has_path, _SHORTEST_STRIDE, 1.0)
        unknowns, reached, _, _ = lax.while_loop(
            unfinished, stage, (near.guess, jnp.zeros(()), 1.0, 0)
        )
        tangent = self._tangent if near.inexact is None else self._inexact_tangent
        return implicit_root(self.residual, unknowns, theta, tangent), reached >= 1

    def _newton(self, theta: Array, guess: Array, inexact: bool) -> tuple[Array, Array]:
        def within(tolerance: float, step: Array, at: Array) -> Array:
            return (jnp.abs(step) <= tolerance * self.sizes(at)).all()

        def step(jacobian: Array, residual: Array) -> Array:
            if inexact:
                return self._truncated_inverse(jacobian, guess) @ residual
            # A unit root leaves the level of a state open. It then stays where the user put it.
            return least_squares_step(jacobian, residual, jnp.asarray(self.is_state))

        structure = self.structure
        root = newton(
            functools.partial(self.linearise, theta=theta),
            guess,
            small=functools.partial(within, 1e-10),
            max_iterations=60,
            step=step,
            shortest_step=1e-6,
            slack=10.0,
            weigh=lambda jacobian: jnp.ones(len(jacobian)) if inexact else balancing(jacobian)[0],
            equations=len(
                structure.transitions + structure.conditions + structure.static_conditions
            ),
        )
        # Small residuals prove nothing where all of an equation's terms are small, as marginal
        # utilities can be. The next step must be small too, if less so than a clean finish needs.
        assert root.last_step is not None
        return root.value, root.defined & within(1e-7, root.last_step, root.value)


# These two are jitted so that each is traced once, however many programs use it.
@functools.partial(jax.jit, static_argnums=0)
def _linearise(system: SteadySystem, unknowns: Array, theta: Array) -> tuple[Array, Array]:
    completed = with_jacobian(functools.partial(system.completed, theta=theta))
    (theta, values), (by_theta, by_values) = completed(unknowns)
    residual, dynamic = _residual_and_jacobian(Equations(system.structure, theta, values), values)
    today, tomorrow = jnp.split(dynamic, 2, axis=1)
    jacobian = matmul(today + tomorrow, by_values)
    terms = matmul(jnp.abs(today) + jnp.abs(tomorrow), jnp.abs(by_values))
    if system.moves_constants:
        through_constants = jax.jacfwd(
            lambda step: system.with_constants_moved(
                theta, values, (by_theta @ step, by_values @ step)
            )
        )(jnp.zeros_like(unknowns))
        jacobian, terms = jacobian + through_constants, terms + jnp.abs(through_constants)
    return residual, jnp.where(jnp.abs(jacobian) < ROUNDING * terms, 0.0, jacobian)


@jax.jit
def _residual_and_jacobian(equations: Equations, values: Array) -> tuple[Array, Array]:
    """The residual with (s, x) and (s', x') both at `values`, and its Jacobian in all four."""
    residual, at = functools.partial(_residual, equations), jnp.tile(values, 2)
    if len(values) > WRITTEN_OUT_ORDER:
        return with_sparse_jacobian(residual, at, dynamic_pattern(equations))
    return with_jacobian(residual)(at)


def steady_state(structure: Structure, theta: Array, near: Anchor) -> SteadyState:
    """Find the steady state at `theta` from the anchor, and measure how well it holds."""
    system = SteadySystem(structure)
    unknowns, converged = system.solve(theta, near)
    theta, values = system.with_implicit_derivatives(*system.completed(unknowns, theta))
    equations = Equations(structure, theta, values)
    value, jacobian = _residual_and_jacobian(equations, values)
    slopes = jnp.where(jnp.isfinite(jacobian), jnp.abs(jacobian), 0.0)
    slopes = slopes[:, : len(values)] + slopes[:, len(values) :]
    size = _term_sizes(*lax.stop_gradient((slopes, jnp.abs(values))), searched=bool(system.names))
    misfit = lax.stop_gradient(jnp.where(value == 0, 0.0, jnp.abs(value) / size))
    if near.inexact is not None:
        misfit = jnp.where(jnp.maximum(misfit, jnp.abs(value)) < _DYNARE_TOLERANCE, 0.0, misfit)
    linearisation = Linearisation(*jnp.split(jacobian[: len(values)], 2, axis=1))
    return SteadyState(equations, linearisation, value, misfit, converged)


def _term_sizes(slopes: Array, magnitudes: Array, searched: bool) -> Array:
    """How large each equation's terms are, as the scale against which its residual is judged.

    The difficulty is a variable that should be zero, and that rounding has left tiny. After a
    search, any tiny value may be one, so all sizes get a floor. From formulas, a value gets one
    only if it is tiny beside the other terms of some equation, and so could be the difference of
    two of them.
    """
    sizes = jnp.maximum(magnitudes, _SMALLEST_SIZE) if searched else magnitudes
    for _ in range(0 if searched else 3):
        terms = apply(slopes, sizes)[:, None]
        beside = jnp.where(slopes > 0, terms / slopes, 0.0).max(axis=0, initial=0.0)
        sizes = jnp.maximum(sizes, jnp.minimum(beside / 10, _SMALLEST_SIZE))
    return apply(slopes, sizes)


def dynamic_pattern(equations: Equations) -> np.ndarray:
    """Which entries of (s, x, s', x') each row of `_residual` holds."""
    both = "s", "x", "s_next", "x_next"
    transitions = equations.dependence("transitions", *both)
    transitions |= np.eye(len(transitions), width := transitions.shape[1], width // 2, dtype=bool)
    expected = (
        1.0 * equations.dependence("conditions", "z") @ equations.dependence("expectations", *both)
    )
    conditions = equations.dependence("conditions", *both) | (expected > 0)
    return np.vstack([transitions, conditions, equations.dependence("static_conditions", *both)])


def _residual(equations: Equations, today_and_tomorrow: Array) -> Array:
    count = len(equations.steady_states)
    (s, x), following = (jnp.split(half, [count]) for half in jnp.split(today_and_tomorrow, 2))
    dynamic = equations.without_shocks(s, x, *following)
    return jnp.concatenate([dynamic, equations.static_conditions(s, x)])
