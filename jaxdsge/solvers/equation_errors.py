"""A solution's errors in the equations at given states, and which states are off its domain."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.numerics.probability.quadrature import MAX_LEVEL
from jaxdsge.solvers.dynamics import Dynamics, expectations

_LEVEL_FOR_PERTURBATION = 3
_POINTS_AT_ONCE = 256


def policy_sizes(values: Array) -> Array:
    """Each column's largest magnitude, and at least 1e-6: the units in which errors are taken."""
    size = jax.lax.stop_gradient(jnp.abs(values).max(axis=0))
    return jnp.where(size > 1e-6, size, 1e-6)


def finer_level(dynamics: Dynamics) -> int:
    """The next level whose rule has more nodes than the solver's: nested rules can repeat."""
    rule, level = dynamics.equations.structure.shock_rule, dynamics.region.quadrature_level
    if level is None:
        return _LEVEL_FOR_PERTURBATION
    higher = range(level + 1, MAX_LEVEL + 1)
    return next((n for n in higher if len(rule(n).weights) > len(rule(level).weights)), level)


def equation_errors(dynamics: Dynamics, states: Array, usual: Array, level: int) -> Array:
    """The signed Euler errors, states x equations, with quadrature of this level.

    The policies at the `usual` states set the units of the errors.
    """
    equations = dynamics.equations
    rule = equations.structure.shock_rule(level)
    sizes = policy_sizes(in_chunks(lambda s: dynamics.policy(s), _POINTS_AT_ONCE, usual))
    only_ahead = ~equations.dependence("conditions", "x").any(axis=1)

    def at(state: Array) -> Array:
        x, z = dynamics.policy(state), expectations(dynamics, state, rule)
        if equations.structure.euler_errors:
            return equations.euler_errors(state, x, z)
        errors = equations.relative_f(state, x, z, sizes)
        if not only_ahead.any():
            return errors

        # These conditions see the policies only through the expectations.
        def conditions(nudges: Array) -> Array:
            return equations.f(state, x, expectations(dynamics, state, rule, nudges * sizes))

        slopes = jax.jacfwd(conditions)(jnp.zeros((2, len(x))))
        return errors / jnp.where(only_ahead, jnp.linalg.norm(slopes, axis=(1, 2)), 1.0)

    return in_chunks(at, max(1, 16 * _POINTS_AT_ONCE // len(rule.weights)), states)


def are_outside(dynamics: Dynamics, states: Array) -> Array:
    """For each row of the model's states, whether the solution extrapolates there."""
    return jax.vmap(lambda state: dynamics.region.is_outside(state))(states)
