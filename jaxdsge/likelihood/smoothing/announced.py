"""A conditional forecast whose path agents foresee.

In the first period they learn the shocks that will hold the path. When other shocks surprise them
later, those still to come are revised, so that the rest of the path holds all the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.smoothing.conditions import Conditions, shock_sizes, shocks_meeting
from jaxdsge.likelihood.state_space.source import Source


class Plan(NamedTuple):
    """What one simulated path carries into a period."""

    state: Array  # that period's state, before its shocks are added
    shocks: Array  # announced periods x shocks: what agents expect from that period on


@dataclass(frozen=True)
class AnnouncedPath:
    """Simulates one path of an announced forecast, a period at a time."""

    source: Source
    solved: Any
    transition: StochasticEquation
    conditions: Conditions
    trends: Array  # periods x variables

    def start(self, last: Array) -> Plan:
        shocks = jnp.zeros((self.conditions.announced, len(self.transition.factor)))
        return Plan(self.transition.without_noise(last), shocks)

    def advance(self, period: Array, plan: Plan, drawn: Array) -> tuple[Plan, Array, Array]:
        """The next period's plan, and this period's variables and shocks."""
        conditions, transition, ahead = self.conditions, self.transition, len(plan.shocks)
        free, fixed = np.array(conditions.shocks), np.array(conditions.variables)

        def from_today(table: Array, beyond: float) -> Array:
            padded = jnp.pad(table, ((0, ahead), (0, 0)), constant_values=beyond)
            return lax.dynamic_slice_in_dim(padded, period, ahead)

        targets, trends = from_today(conditions.targets, np.nan), from_today(self.trends, 0.0)
        has_conditions = ~jnp.isnan(targets).all(axis=1, keepdims=True)
        expected = plan.shocks.at[0].add(drawn)
        impact = self.solved.linear.impact

        def with_free(values: Array) -> Array:
            """The shocks, with these values for the controlled ones in periods with conditions."""
            chosen = jnp.where(has_conditions, values.reshape(ahead, -1), expected[:, free])
            return expected.at[:, free].set(chosen)

        def path(shocks: Array, linear: bool) -> tuple[Array, Array]:
            state = plan.state + self.solved.embed(impact @ shocks[0])
            variables, following = self.source.foreseen(self.solved, state, shocks[1:], linear)
            return variables + trends, following

        def outcome(linear: bool) -> Callable[[Array], Array]:
            return lambda values: path(with_free(values), linear)[0][:, fixed].ravel()

        start, is_linear = expected[:, free].ravel(), self.solved.is_linear
        sizes = jnp.tile(shock_sizes(transition)[free], ahead)
        met = shocks_meeting(
            targets.ravel(), outcome(is_linear), outcome(True), start, sizes, is_linear
        )
        shocks = with_free(met) + 0 * met.sum()  # NaN if any period's conditions cannot be met
        variables, following = path(shocks, is_linear)
        return Plan(following, jnp.pad(shocks[1:], ((0, 1), (0, 0)))), variables[0], shocks[0]
