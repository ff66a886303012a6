"""How often an economy is on the other side of a kink from its steady state."""

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.solvers.dynamics import Dynamics, expectations
from jaxdsge.solvers.projection.search.trial import simulated


def binding_share(dynamics: Dynamics) -> float:
    """The share of a simulation's periods in which some kink is not on its usual side."""
    equations = dynamics.equations
    states = np.vstack([equations.steady_states, *simulated(dynamics)[0]])
    normal = np.random.RandomState(1).standard_normal((len(states), len(equations.no_shock)))
    normal[0] = 0
    sides = _sides.on_host(dynamics, states, normal)
    return float(np.mean((sides[1:] != sides[0]).any(axis=1)))


@jit_when_hot
def _sides(dynamics: Dynamics, states: Array, normal: Array) -> Array:
    """States x kinks: on which side each kink is, given a draw of next period's standard shocks."""
    equations = dynamics.equations
    kinks = sympy.Max, sympy.Min, sympy.Abs, sympy.sign, sympy.Heaviside
    found = {kink for each in equations.structure.kinked for kink in each.expression.atoms(*kinks)}
    gaps = [
        kink.args[0] - kink.args[1] if isinstance(kink, sympy.Max | sympy.Min) else kink.args[0]
        for kink in found
    ]

    def at(s: Array, draw: Array) -> Array:
        z = expectations(dynamics, s, equations.structure.shock_rule(1))
        s_next = dynamics.transition(s, e := equations.shock_factor @ draw)
        policies = {"x": dynamics.policy(s), "x_next": dynamics.policy(s_next)}
        return jnp.array(
            [0.0, *equations.values_of(gaps, s=s, z=z, e=e, s_next=s_next, **policies)]
        )

    return jax.vmap(at)(states, normal) > 0
