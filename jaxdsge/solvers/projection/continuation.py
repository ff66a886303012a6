"""Reach a hard problem by way of easier ones: a smaller box, and smaller shocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.newton import Root
from jaxdsge.solvers.projection.collocation import Collocation

# A fitted domain needs fewer stages, since it has no corners far from the steady state.
_SHORTEST_STRIDE, _SHORTEST_IF_FITTED = 0.06, 0.25
# The whole problem may take this many steps, or a third of the limit if that is more. A stage
# starts close to its answer, and gets a third as many.
_FIRST_STEPS = 50

Search = Callable[..., Root]  # of a system, a start and a `limit` on the steps


class ContinuationResult(NamedTuple):
    """How a search went, over all its stages."""

    values: Array  # the solution or, if there is none, where the first attempt ended
    defined: Array  # whether the equations were defined where the first attempt began
    reached: Array  # the largest share of the box and shocks that was solved; 1 is success
    attempts: Array
    iterations: Array


def with_continuation(
    search: Search,
    system: Collocation,
    start: Array,
    limit: int | Array,
    short_stages: bool = False,
) -> ContinuationResult:
    """Try the whole problem from `start`, and only if that fails go there in stages.

    As the box and the shocks shrink, the solution's gap to the linear one shrinks as their square.
    That gives the first stage its start, and each later one its own from the one before. With
    `short_stages`, a fitted domain gets stages as short as those of a box.
    """
    core = system.core
    at_rest = core.linear_unknowns(core.equations.steady_states[None])
    slope = core.linear_unknowns(system.states) - at_rest
    usual = _SHORTEST_STRIDE if system.frame is None or short_stages else _SHORTEST_IF_FITTED
    # A vector that has already failed must not keep its batch iterating.
    shortest = jnp.where(jnp.isfinite(start).all(), usual, 1.0)

    def unfinished(state: tuple[ContinuationResult, Array, Array]) -> Array:
        outcome, _, stride = state
        return (outcome.reached < 1) & (stride >= shortest) & (outcome.iterations < limit)

    def attempt(
        state: tuple[ContinuationResult, Array, Array],
    ) -> tuple[ContinuationResult, Array, Array]:
        before, curvature, stride = state
        is_first, share = before.attempts == 0, jnp.minimum(before.reached + stride, 1.0)
        linear = at_rest + share * slope
        steps = jnp.maximum(_FIRST_STEPS, limit // 3) // jnp.where(is_first, 1, 3)
        root = search(
            system.shrunk(share),
            jnp.where(is_first, start, linear + share**2 * curvature),
            limit=jnp.minimum(steps, limit - before.iterations),
        )
        outcome = ContinuationResult(
            jnp.where(is_first | (root.converged & (share == 1)), root.value, before.values),
            jnp.where(is_first, root.defined, before.defined),
            jnp.where(root.converged, share, before.reached),
            before.attempts + 1,
            before.iterations + root.iterations,
        )
        curvature = jnp.where(root.converged, (root.value - linear) / share**2, curvature)
        return outcome, curvature, (share - before.reached) * jnp.where(root.converged, 1.0, 0.5)

    first = ContinuationResult(
        start, jnp.asarray(False), jnp.zeros(()), jnp.asarray(0), jnp.asarray(0)
    )
    return lax.while_loop(unfinished, attempt, (first, jnp.zeros_like(start), jnp.ones(())))[0]
