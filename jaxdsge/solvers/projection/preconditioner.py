"""A Jacobian of the collocation equations whose products are cheap.

The true one sums, over the shock nodes, the equations' slopes times the basis there. This one takes
the sum of the slopes times a mean of the basis: one matrix product, and a block for each point.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.compiler.serial import one_at_a_time
from jaxdsge.backend.sharding import Sharding
from jaxdsge.numerics.interpolation.chebyshev import Grid
from jaxdsge.numerics.krylov import Linear
from jaxdsge.numerics.probability.quadrature import Rule
from jaxdsge.solvers.projection.collocation import CHUNK_ENTRIES, Collocation

# The early steps use a quadrature of level 2 if that saves this many points x nodes x polynomials.
_WORTH_A_DRAFT = 1e8
# The slopes are taken at every node up to this many nodes x unknowns^2 a point, and beyond that at
# the centre node alone. High risk aversion needs them all, and so does a kink.
_CHEAP_SLOPES = 1000


class RoughJacobian(NamedTuple):
    """The rough Jacobian, with each point's equations solved for its unknowns, in units of size.

    Its points are this device's own, as are those of the residual and of its products.
    """

    inverse_today: Array  # points x unknowns x equations
    tomorrow: Array  # points x unknowns x unknowns
    expected_basis: Array  # points x polynomials
    sharding: Sharding

    def step(self, residual: Array) -> Array:
        """The step of time iteration, which holds tomorrow's policy fixed, at all the points."""
        local_rows = jnp.sum(self.inverse_today * residual[:, None], axis=-1)
        return self.sharding.whole(local_rows, self.expected_basis.shape[1])

    def product(self, grid: Grid, caution: Array | float = 0.0) -> Linear:
        """The product with this Jacobian, whose part for today is overweighted by `caution`."""

        def times(change: Array) -> Array:
            later = self.expected_basis @ grid.fit(self.sharding.whole(change, len(grid)))
            image = (1 + caution) * change + jnp.sum(self.tomorrow * later[:, None], axis=-1)
            return self.sharding.unpadded(image, len(grid))

        return times


def linearised(
    system: Collocation, values: Array, is_close: Array | None = None
) -> tuple[Array, RoughJacobian]:
    """The residual and the rough Jacobian. Until `is_close`, the quadrature may be of level 2."""
    core, rule, (points, count) = system.core, system.rule, values.shape
    coefficients, values = system.grid.fit(values), system.sharding.local(values)
    draft = replace(system, quadrature_level=min(system.quadrature_level, 2))
    if (
        is_close is None
        or (len(rule.weights) - len(draft.rule.weights)) * points**2 < _WORTH_A_DRAFT
    ):
        z, basis = _integrals(system, values, coefficients)
    else:
        branches = (functools.partial(_integrals, each) for each in (system, draft))
        z, basis = lax.cond(is_close, *branches, values, coefficients)

    states = system.sharding.local(system.states)
    following = jax.vmap(
        lambda s, u: core.equations.g(s, core.decide(s, u), core.equations.no_shock)
    )(states, values)
    gradients = system.gradients(basis, coefficients, following)
    every_node = count**2 * len(rule.weights) <= _CHEAP_SLOPES or core.reduction.is_constrained
    few = rule if every_node else core.equations.structure.shock_rule(1)
    residual, blocks, weights = in_chunks(
        functools.partial(_slopes, system, few),
        CHUNK_ENTRIES // (64 * count**2 * len(few.weights)),
        *(states, values, z, basis @ coefficients, gradients),
    )
    if every_node:
        basis = _integrals(system, values, coefficients, weights)[1]
    inverse = jax.vmap(one_at_a_time(lambda block: jnp.linalg.inv(block)))(blocks[:, :, 0])
    return residual, RoughJacobian(inverse, inverse @ blocks[:, :, 1], basis, system.sharding)


def _integrals(
    system: Collocation, values: Array, coefficients: Array, *weights: Array
) -> tuple[Array, Array]:
    """At each point the expectations, and the mean basis under the rule's or the given weights."""
    core, rule, polynomials = system.core, system.rule, system.interpolant(coefficients)

    def at_point(s: Array, u: Array, node_weights: Array | None = None) -> tuple[Array, Array]:
        z, following = system.integral(polynomials, s, core.decide(s, u), rule)
        return z, polynomials.mean_basis(
            following, rule.weights if node_weights is None else node_weights, core.moving
        )

    states = system.sharding.local(system.states)
    return in_chunks(at_point, system.points_at_once, states, values, *weights)


def _slopes(
    system: Collocation, rule: Rule, s: Array, u: Array, z: Array, later: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """One point's residual, its slopes in today's and tomorrow's unknowns, and each node's share.

    Tomorrow's unknowns are taken as linear in the state, around their mean `later`.
    """
    core, sizes = system.core, system.sizes

    def residual(changes: Array, by_node: Array) -> tuple[Array, Array]:
        today, nudge = changes * sizes
        x = core.decide(s, u + today)
        shocks, following = system.following(s, x, rule)
        gaps = following - lax.stop_gradient(rule.weights @ following)
        u_next = later + gaps @ gradient + nudge + by_node[:, None] * sizes
        x_next = jax.vmap(lambda *at: core.decide(*at))(following, u_next)
        h = jax.vmap(lambda *node: core.equations.h(s, x, *node))(shocks, following, x_next)
        rough = jnp.sum(rule.weights[:, None] * h, axis=0)
        value = system.misfit(s, u + today, x, z + (rough - lax.stop_gradient(rough)))
        return value, value

    unchanged = jnp.zeros((2, len(u))), jnp.zeros(len(rule.weights))
    blocks, value = jax.jacfwd(residual, has_aux=True)(*unchanged)
    if len(rule.weights) == 1:
        return value, blocks, jnp.ones(1)
    # Where marginal utility is high, tomorrow's policy matters more than the node's weight says.
    whole = blocks[:, 1].sum(axis=1)
    shares = jax.grad(lambda by_node: whole @ residual(unchanged[0], by_node)[0])(unchanged[1])
    is_sound = jnp.abs(shares).sum() < 3 * jnp.abs(rule.weights).sum() * shares.sum()
    return value, blocks, jnp.where(is_sound, shares / shares.sum(), rule.weights)
