"""A solution's errors in the equations at given states, and which states are off its domain."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.model import symbols
from jaxdsge.model.equations import Equations
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.numerics.probability.quadrature import MAX_LEVEL
from jaxdsge.solvers.dynamics import Dynamics, expectations

_LEVEL_FOR_PERTURBATION = 3  # A solution without a quadrature of its own is checked at this level.
_POINTS_AT_ONCE, _NODES_AT_ONCE = 256, 4096
# Memory is bounded by this limit on the number of evaluations of the decision rules in a chunk,
# times the size of the solution's largest array.
_MOST_ENTRIES = 2**25

_relative_f = jax.jit(Equations.relative_f)  # Traced once for all the solutions of a model.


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


def _policies_in(structure: Structure, equations: tuple[Equation, ...], at: Callable) -> np.ndarray:
    """A mask, equations x policies, of where the symbol `at(policy)` appears."""
    used, names = [e.expression.free_symbols for e in equations], structure.policies
    table = [[at(name) in held for name in names] for held in used]
    return np.array(table, dtype=bool).reshape(len(used), len(names))


@functools.lru_cache(maxsize=64)
def _only_ahead(structure: Structure) -> np.ndarray:
    """Which conditions see the policies only through the expectations."""
    return _policies_in(structure, structure.conditions, symbols.current).sum(axis=1) == 0


@functools.lru_cache(maxsize=64)
def nudged_policies(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The positions of today's and of tomorrow's policies on which the expectations depend.

    A condition such as 0 = z holds no policy, and so has no scale of its own. Its error is divided
    by its slope in these policies. Both arrays are empty if no error needs that.
    """
    if structure.euler_errors or not _only_ahead(structure).any():
        return np.arange(0), np.arange(0)
    today = _policies_in(structure, structure.expectations + structure.transitions, symbols.current)
    tomorrow = _policies_in(structure, structure.expectations, symbols.lead)
    return np.flatnonzero(today.any(axis=0)), np.flatnonzero(tomorrow.any(axis=0))


@functools.lru_cache(maxsize=64)
def _only_reporting(structure: Structure) -> np.ndarray:
    """Which Euler errors are those of a definition that neither affects nor depends on a choice.

    One is the logarithm of an exogenous process, if no other equation reads it. Where it is
    undefined, that says nothing about a solution.
    """
    if structure.euler_errors:
        return np.zeros(len(structure.euler_errors), dtype=bool)
    dynamic = structure.expectations + structure.transitions
    seen = [_policies_in(structure, dynamic, at) for at in (symbols.current, symbols.lead)]
    needed = np.vstack(seen).any(axis=0)
    holds = _policies_in(structure, structure.conditions, symbols.current)
    expected = {symbols.current(e.name) for e in structure.expectations}
    used = [equation.expression.free_symbols for equation in structure.conditions]
    is_static: np.ndarray = np.array(list(map(expected.isdisjoint, used)), dtype=bool)
    unread: np.ndarray = np.zeros(len(holds), dtype=bool)
    given: np.ndarray = np.zeros(len(structure.policies), dtype=bool)
    for _ in holds:  # One definition may build on another.
        unread |= holds[:, ~needed & (holds[~unread].sum(axis=0) == 1)].any(axis=1) & is_static
        given |= holds[(holds[:, ~given].sum(axis=1) == 1) & is_static].any(axis=0)
    return unread & ~holds[:, ~given].any(axis=1)


def largest_array(dynamics: Dynamics) -> int:
    """The size of the solution's largest array, by which the work of its decision rules grows."""
    return max(map(jnp.size, jax.tree.leaves(dynamics)))


def equation_errors(
    dynamics: Dynamics, states: Array, usual: Array, level: int
) -> tuple[Array, Array]:
    """The signed Euler errors, states x equations, and a mask of those that were set to zero.

    An error is set to zero where a variable that is only reported is undefined. The policies at the
    `usual` states set the units of the errors, and `level` is the quadrature's.
    """
    equations = dynamics.equations
    rule = equations.structure.shock_rule(level)
    sizes = policy_sizes(in_chunks(lambda s: dynamics.policy(s), _POINTS_AT_ONCE, usual))
    only_ahead, nudged = _only_ahead(equations.structure), nudged_policies(equations.structure)
    positions = np.concatenate([nudged[0], len(sizes) + nudged[1]])
    directions = np.eye(2 * len(sizes))[:, positions]

    def at(state: Array) -> Array:
        x, z = dynamics.policy(state), expectations(dynamics, state, rule)
        if equations.structure.euler_errors:
            return equations.euler_errors(state, x, z)
        errors = _relative_f(equations, state, x, z, sizes)
        if not len(positions):
            return errors

        def conditions(shares: Array) -> Array:
            nudges = jnp.dot(directions, shares).reshape(2, -1) * sizes
            return equations.f(state, x, expectations(dynamics, state, rule, nudges))

        slopes = jax.jacfwd(conditions)(jnp.zeros(len(positions)))
        return errors / jnp.where(only_ahead, jnp.linalg.norm(slopes, axis=1), 1.0)

    entries = (1 + len(positions)) * largest_array(dynamics)
    nodes = min(_NODES_AT_ONCE, _MOST_ENTRIES // entries)
    errors = in_chunks(at, max(1, nodes // len(rule.weights)), states)
    unreported = jnp.isnan(errors) & _only_reporting(equations.structure)[None]
    return jnp.where(unreported, 0.0, errors), unreported


def are_outside(dynamics: Dynamics, states: Array) -> Array:
    """For each row of the model's states, whether the solution extrapolates there."""
    return jax.vmap(lambda state: dynamics.region.is_outside(state))(states)
