"""Linear systems with the block-tridiagonal Jacobian of a path, in time linear in its periods."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.serial import one_at_a_time
from jaxdsge.model.equations import Equations
from jaxdsge.numerics.colouring import colours_of
from jaxdsge.numerics.elimination import eliminate
from jaxdsge.numerics.linalg import ROUNDING, matmul, row_sizes
from jaxdsge.solvers.steady_state.system import dynamic_pattern


class Sparsity:
    """Which of (s, x, s', x') each transition and condition holds.

    Entries that share no equation have one colour, so a period's Jacobian is kept as equations x
    colours.
    """

    def __init__(self, equations: Equations):
        self.states = len(equations.structure.states)
        self.size = self.states + len(equations.structure.policies)
        self.pattern = dynamic_pattern(equations)[: self.size]
        self.colours = colours_of(self.pattern)
        self.directions = 1.0 * (np.arange(self.colours.max() + 1)[:, None] == self.colours)
        # The entry behind each slope. Where there is none, the slope is zero.
        self.entries = (self.pattern[:, None] * self.directions).argmax(axis=2)
        self.leading = np.flatnonzero(self.pattern[:, self.size + self.states :].any(axis=0))

    def dense(self, slopes: Array) -> Array:
        return jnp.where(self.pattern, slopes[:, self.colours], 0.0)


class Factors(NamedTuple):
    """Each has a first axis for the periods."""

    diagonal: Array  # the transitions' slopes in s'
    transition: Array  # ds' for d(s, x)
    ahead: Array  # the conditions' slopes in s', with its effect through x'
    leads: Array  # their slopes in the leading policies
    inverse: Array  # of their slopes in x, with its effect through s'
    policy: Array  # dx for ds
    freedom: Array  # for each policy, from 0 to 1, how far the conditions leave it open


def factorise(sparsity: Sparsity, slopes: Array) -> Factors:
    """Eliminate the periods from the last to the first (Laffargue 1990, Juillard 1996).

    If dx' = P' ds' and ds' = G_s ds + G_x dx, then with M = F_s' + F_x' P' the conditions give
    dx = P ds, for P = -(F_x + M G_x)^-1 (F_s + M G_s). In the last period P' is zero.

    Args:
        sparsity: Of one period.
        slopes: Periods x equations x colours.
    """
    states, size, leading = sparsity.states, sparsity.size, sparsity.leading

    def earlier(later: Array, compressed: Array) -> tuple[Array, Factors]:
        laws, conditions = jnp.split(sparsity.dense(compressed), [states])
        diagonal = jnp.diag(laws[:, size : size + states])
        transition = -laws[:, :size] / diagonal[:, None]
        leads = conditions[:, size + states + leading]
        ahead = conditions[:, size : size + states] + matmul(leads, later)
        today = conditions[:, :size] + matmul(ahead, transition)
        inverse, freedom = _inverse(today[:, states:])
        policy = -matmul(inverse, today[:, :states])
        factors = Factors(diagonal, transition, ahead, leads, inverse, policy, freedom)
        return policy[leading], factors

    return lax.scan(earlier, jnp.zeros((len(leading), states)), slopes, reverse=True)[1]


def substitute(sparsity: Sparsity, factors: Factors, right: Array) -> Array:
    """The moves of (s', x) that move the residuals by `right`. Both are periods x equations."""
    laws, conditions = jnp.split(right, [sparsity.states], axis=1)
    laws = laws / factors.diagonal

    def backward(later: Array, given: tuple) -> tuple[Array, Array]:
        period, law, condition = given
        offset = period.inverse @ (condition - period.ahead @ law - period.leads @ later)
        return offset[sparsity.leading], offset

    def forward(s: Array, given: tuple) -> tuple[Array, Array]:
        period, law, offset = given
        x = period.policy @ s + offset
        following = period.transition @ jnp.concatenate([s, x]) + law
        return following, jnp.concatenate([following, x])

    last = jnp.zeros(len(sparsity.leading))
    offsets = lax.scan(backward, last, (factors, laws, conditions), reverse=True)[1]
    return lax.scan(forward, jnp.zeros(sparsity.states), (factors, laws, offsets))[1]


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """A pseudo-inverse if need be, so that a policy that nothing determines stays where it is."""
    if matrix.size == 0:
        return matrix, jnp.zeros(0)
    rows = 1 / row_sizes(matrix)
    columns = 1 / row_sizes((rows[:, None] * matrix).T)
    scaled = rows[:, None] * matrix * columns
    inverse, pivots = eliminate(scaled, jnp.eye(len(matrix)))
    is_singular = jnp.isfinite(scaled).all() & ~(jnp.abs(pivots) > ROUNDING).all()
    inverse, freedom = one_at_a_time(_unless_singular)(is_singular, scaled, inverse)
    return columns[:, None] * inverse * rows, freedom


def _unless_singular(is_singular: Array, matrix: Array, inverse: Array) -> tuple[Array, Array]:
    def least_squares() -> tuple[Array, Array]:
        pseudo = jnp.linalg.pinv(matrix, rtol=10 * ROUNDING)
        return pseudo, 1 - jnp.sum(pseudo * matrix.T, axis=1)

    return lax.cond(is_singular, least_squares, lambda: (inverse, jnp.zeros(len(matrix))))
