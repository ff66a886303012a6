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
    """Which entries of (s, x, s', x') appear in each transition and condition of one period.

    Entries that share no equation get the same colour, and one directional derivative gives the
    slopes in all of them. So a period's Jacobian is stored compressed, as equations x colours.

    Attributes:
        states, size: The lengths of s and of (s, x).
        directions: Colours x entries, with 1 where an entry has that colour.
        leading: The positions in x of the policies that appear with a lead.
    """

    def __init__(self, equations: Equations):
        self.states = len(equations.structure.states)
        self.size = self.states + len(equations.structure.policies)
        self.pattern = dynamic_pattern(equations)[: self.size]
        self.colours = colours_of(self.pattern)
        self.directions = 1.0 * (np.arange(self.colours.max() + 1)[:, None] == self.colours)
        # Equations x colours: the entry that each slope belongs to. Without one, the slope is 0.
        self.entries = (self.pattern[:, None] * self.directions).argmax(axis=2)
        self.leading = np.flatnonzero(self.pattern[:, self.size + self.states :].any(axis=0))

    def dense(self, slopes: Array) -> Array:
        return jnp.where(self.pattern, slopes[:, self.colours], 0.0)


class Factors(NamedTuple):
    """The eliminated Jacobian of a path. Each array has a first axis for the periods."""

    diagonal: Array  # the transitions' slopes in s'
    transition: Array  # the slopes of s' in (s, x)
    ahead: Array  # the conditions' slopes in s', with its effect through x'
    leads: Array  # their slopes in the leading policies
    inverse: Array  # the inverse of their slopes in x, with its effect through s'
    policy: Array  # the slopes of x in s
    undetermined: Array  # for each policy, from 0 to 1, how far the conditions leave it open


def factorise(sparsity: Sparsity, slopes: Array) -> Factors:
    """Eliminate the periods from the last to the first (Laffargue 1990, Juillard 1996).

    If dx' = P' ds' and ds' = G_s ds + G_x dx, then with M = F_s' + F_x' P' the conditions give
    dx = P ds, for P = -(F_x + M G_x)^-1 (F_s + M G_s). In the last period P' is zero.

    Args:
        sparsity: The pattern of one period's equations.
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
        inverse, undetermined = _inverse(today[:, states:])
        policy = -matmul(inverse, today[:, :states])
        factors = Factors(diagonal, transition, ahead, leads, inverse, policy, undetermined)
        return policy[leading], factors

    return lax.scan(earlier, jnp.zeros((len(leading), states)), slopes, reverse=True)[1]


def substitute(sparsity: Sparsity, factors: Factors, right: Array) -> Array:
    """Solve J d = `right` for the moves d of (s', x). Both arrays are periods x equations."""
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
    """The inverse, and for each unknown how far the matrix leaves it undetermined, from 0 to 1.

    A singular matrix gets its pseudo-inverse, so that an undetermined policy stays where it is.
    """
    if matrix.size == 0:
        return matrix, jnp.zeros(0)
    rows = 1 / row_sizes(matrix)
    columns = 1 / row_sizes((rows[:, None] * matrix).T)
    scaled = rows[:, None] * matrix * columns
    inverse, pivots = eliminate(scaled, jnp.eye(len(matrix)))
    is_singular = jnp.isfinite(scaled).all() & ~(jnp.abs(pivots) > ROUNDING).all()
    inverse, undetermined = one_at_a_time(_unless_singular)(is_singular, scaled, inverse)
    return columns[:, None] * inverse * rows, undetermined


def _unless_singular(is_singular: Array, matrix: Array, inverse: Array) -> tuple[Array, Array]:
    def least_squares() -> tuple[Array, Array]:
        pseudo = jnp.linalg.pinv(matrix, rtol=10 * ROUNDING)
        return pseudo, 1 - jnp.sum(pseudo * matrix.T, axis=1)

    return lax.cond(is_singular, least_squares, lambda: (inverse, jnp.zeros(len(matrix))))
