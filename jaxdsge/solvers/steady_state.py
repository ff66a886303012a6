"""The deterministic steady state: analytic where given, numerical elsewhere, always checked."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.model.equations import Equations
from jaxdsge.model.steady_formulas import apply_formulas
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.implicit import implicit_root, least_squares_tangent
from jaxdsge.numerics.newton import least_squares_step, newton, with_jacobian

# A residual counts as zero below this share of the size of its equation's terms.
TOLERANCE = 1e-8
# A variable nearer to zero than this counts as this large when terms are sized.
_SMALLEST_SIZE = 1e-3


class Linearisation(NamedTuple):
    """The slopes of `Equations.without_shocks` in (s, x) and in (s', x')."""

    today: Array
    tomorrow: Array


class SteadyState(NamedTuple):
    equations: Equations
    linearisation: Linearisation
    residual: Array  # of the transitions, the conditions and the static conditions
    misfit: Array  # the same, relative to the size of their terms

    @property
    def values(self) -> Array:
        return jnp.concatenate([self.equations.steady_states, self.equations.steady_policies])

    @property
    def ok(self) -> Array:
        return (self.misfit <= TOLERANCE).all() & jnp.isfinite(self.values).all()


@dataclass(frozen=True)
class SteadySystem:
    """The steady-state equations in the unknowns: the variables that are not analytic.

    Every equation is kept, however few the unknowns: least squares needs no choice among them.
    """

    structure: Structure

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Of the unknowns, in (s, x)."""
        names = self.structure.states + self.structure.policies
        return np.flatnonzero([name not in self.structure.analytic for name in names])

    @property
    def names(self) -> list[str]:
        return [(self.structure.states + self.structure.policies)[i] for i in self.positions]

    @functools.cached_property
    def in_logs(self) -> np.ndarray:
        """Searching in logs keeps a variable positive, and straightens its powers."""
        return np.array([self.structure.must_be_positive(name) for name in self.names], dtype=bool)

    def completed(self, unknowns: Array, theta: Array) -> tuple[Array, Array]:
        """The parameters, as the steady state leaves them, and all of (s, x)."""
        levels = [jnp.exp(u) if log else u for u, log in zip(unknowns, self.in_logs, strict=True)]
        return apply_formulas(self.structure, theta, dict(zip(self.names, levels, strict=True)))

    def residual(self, unknowns: Array, theta: Array) -> Array:
        theta, values = self.completed(unknowns, theta)
        return _residual(Equations(self.structure, theta, values), jnp.tile(values, 2))

    def solve(self, theta: Array, guess: Array) -> Array:
        if not self.names:
            return jnp.zeros(0)
        structure = self.structure
        root = newton(
            with_jacobian(functools.partial(self.residual, theta=lax.stop_gradient(theta))),
            lax.stop_gradient(guess),
            small=lambda step, at: (jnp.abs(step) <= 1e-10 * (jnp.abs(at) + _SMALLEST_SIZE)).all(),
            max_iterations=200,
            step=least_squares_step,
            shortest_step=1e-9,
            equations=len(
                structure.transitions + structure.conditions + structure.static_conditions
            ),
        )
        return implicit_root(self.residual, root.value, theta, least_squares_tangent)


def steady_state(structure: Structure, theta: Array, guess: Array) -> SteadyState:
    """`guess` is for the unknowns of `SteadySystem`, on its scale."""
    system = SteadySystem(structure)
    theta, values = system.completed(system.solve(theta, guess), theta)
    equations = Equations(structure, theta, values)
    value, jacobian = with_jacobian(functools.partial(_residual, equations))(jnp.tile(values, 2))
    sizes = jnp.abs(jacobian) * jnp.tile(jnp.maximum(jnp.abs(values), _SMALLEST_SIZE), 2)
    size = jnp.where(jnp.isfinite(sizes), sizes, 0.0).sum(axis=1)
    misfit = lax.stop_gradient(jnp.where(value == 0, 0.0, jnp.abs(value) / size))
    linearisation = Linearisation(*jnp.split(jacobian[: len(values)], 2, axis=1))
    return SteadyState(equations, linearisation, value, misfit)


def _residual(equations: Equations, today_and_tomorrow: Array) -> Array:
    count = len(equations.steady_states)
    (s, x), following = (jnp.split(half, [count]) for half in jnp.split(today_and_tomorrow, 2))
    dynamic = equations.without_shocks(s, x, *following)
    return jnp.concatenate([dynamic, equations.static_conditions(s, x)])
