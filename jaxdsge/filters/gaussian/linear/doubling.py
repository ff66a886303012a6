"""The exact Gaussian log-likelihood, without a covariance update for every period.

After a few ordinary periods, z has some covariance P. A filter that kept P's gain for good would
need only a matrix-vector product in each period. Its standardised errors v, and the gap d between
its estimate and the right one, follow a state space of their own:

    v_t = C d_t + N(0, I),    d_(t+1) = A d_t + N(0, H),    d_1 = 0.

A is that filter's closed loop, and H is what one more period would add to P. That H is not a
covariance does not matter to the algebra. Two neighbouring blocks of periods merge into one of the
same form (Särkkä and García-Fernández 2021, "Temporal Parallelization of Bayesian Smoothers"), and
all blocks of one length share their matrices. So 2^k periods cost k inversions.

This is de Jong's (1991) correction of a filter for its start, extended to a gain that has not
converged. Nothing here waits for convergence or needs a stabilising solution of the Riccati
equation, which does not exist where an observable is the difference of a stationary variable.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdsge.backend.branches import in_any_row
from jaxdsge.backend.products import product, transposed
from jaxdsge.filters.gaussian.linear.recursion import recursion
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.probability.gaussian import Gaussian

# The ordinary periods take P most of the way down from its start, and resolve a diffuse part.
_LEAST_ORDINARY, _LEAST_ORDINARY_IF_DIFFUSE = 4, 8
# The work of one merger of all pairs, and of passing one block, in ordinary periods.
_MERGER_COST, _BLOCK_COST = 4, 2
# The result is trusted only if cancellation magnifies rounding errors by less than this.
_MOST_MAGNIFICATION = 1e5
# And only if no observable is this nearly a combination of the others.
_LEAST_PIVOT = 1e-7


class _Blocks(NamedTuple):
    """Given d at its start, a block's data have the log density  information d - d' G d / 2,
    but for a constant, and d at its end is then N(A d + shift, H)."""

    A: Array
    G: Array
    H: Array
    information: Array  # a row for each block
    shift: Array


class _Deviance(NamedTuple):
    """A part of -2 times the log-likelihood, with what is needed to judge its rounding error."""

    value: Array
    terms: Array  # the sum of the magnitudes that went into it
    conditioning: Array


def log_likelihood(space: LinearSpace, observations: Array, presample: int) -> tuple[Array, Array]:
    """Of the periods after the presample; and whether the observables' covariance is singular.

    Where doubling cannot vouch for its result, or values are missing, the recursion takes over.
    """
    value, singular = _log_likelihood(presample, space, observations)
    return value, singular > 0


def _either(presample: int, space: LinearSpace, observations: Array, derivatives: bool) -> tuple:
    def evaluated(method: object) -> tuple:
        if derivatives:
            return jax.value_and_grad(method, (0, 1), has_aux=True)(space, observations, presample)
        return method(space, observations, presample), None

    (value, trusted), gradient = evaluated(by_doubling)
    fast = (value, jnp.zeros(())), gradient
    # A space that is not finite has failed already, and should not keep a batch waiting.
    needed = (
        ~trusted & jnp.isfinite(space.slopes).all() & jnp.isfinite(space.first.covariance).all()
    )

    def mended() -> tuple:
        slow = evaluated(by_recursion)
        return jax.tree.map(lambda a, b: jnp.where(needed, a, b), slow, fast)

    return lax.cond(in_any_row(needed), mended, lambda: fast)


def _values(presample: int, space: LinearSpace, observations: Array) -> tuple[Array, Array]:
    return _either(presample, space, observations, derivatives=False)[0]


_log_likelihood = jax.custom_jvp(_values, nondiff_argnums=(0,))


@_log_likelihood.defjvp
def _log_likelihood_jvp(presample: int, primals: tuple, tangents: tuple) -> tuple:
    """Each method finds its own gradient. Otherwise both would always store their history."""
    values, gradient = _either(presample, *primals, derivatives=True)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
    return values, (sum(jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))


def by_recursion(space: LinearSpace, observations: Array, presample: int) -> tuple[Array, Array]:
    """The log-likelihood, and 1 if a covariance was singular."""
    periods = recursion(space, observations)
    return periods.log_densities[presample:].sum(), 1.0 * periods.singular.any()


def by_doubling(space: LinearSpace, observations: Array, presample: int) -> tuple[Array, Array]:
    """The log-likelihood, and whether it can be trusted. If not, it is NaN."""
    least = _LEAST_ORDINARY if space.diffuse is None else _LEAST_ORDINARY_IF_DIFFUSE
    ordinary, mergers = _plan(len(observations), max(least, presample))
    if ordinary == len(observations):
        value, singular = by_recursion(space, observations, presample)
        return jnp.where(singular == 0, value, jnp.nan), singular == 0
    head, rest = recursion(space, observations[:ordinary]), observations[ordinary:]
    # A period with all its data that resolves nothing diffuse shows that no later one will.
    trusted = ~head.singular.any() & ~jnp.isnan(rest).any()
    if space.diffuse is not None:
        trusted &= (head.resolving[-1] == 0) & ~jnp.isnan(observations[ordinary - 1]).any()

    state = Gaussian(head.states.mean[-1], head.states.covariance[-1])
    blocks, deviance, regular = _constant_gain(space, state, jnp.where(jnp.isnan(rest), 0.0, rest))
    parts = [deviance]
    for _ in range(mergers):
        blocks, deviance = _merged(blocks)
        parts.append(deviance)
    parts.append(_in_turn(blocks))

    total = sum(part.value for part in parts)
    terms = sum(part.terms for part in parts)
    conditioning = jnp.stack([part.conditioning for part in parts]).max()
    trusted &= regular & (conditioning * terms < _MOST_MAGNIFICATION * (jnp.abs(total) + rest.size))
    value = head.log_densities[presample:].sum() - total / 2
    return jnp.where(trusted, value, jnp.nan), trusted


def _plan(periods: int, least: int) -> tuple[int, int]:
    """How many ordinary periods and how many mergers cost least."""

    def cost(mergers: int) -> tuple[int, int, int]:
        blocks = max(periods - least, 0) >> mergers
        ordinary = periods - (blocks << mergers)
        return ordinary + _BLOCK_COST * blocks + _MERGER_COST * mergers, ordinary, mergers

    cheapest, ordinary, mergers = min(map(cost, range(periods.bit_length())))
    return (ordinary, mergers) if cheapest < periods else (periods, 0)


def _constant_gain(
    space: LinearSpace, state: Gaussian, observations: Array
) -> tuple[_Blocks, _Deviance, Array]:
    """Blocks of one period, the deviance of the filter that keeps its gain, and whether that gain
    is well defined."""
    count, covariance = observations.shape[1], space.following(state).covariance
    variances = jnp.diag(covariance)[:count]
    factor = jnp.linalg.cholesky(covariance[:count, :count])
    whitening = solve_triangular(factor, jnp.eye(count), lower=True)
    on_rows = transposed(whitening)
    gain = product(covariance[count:, :count], on_rows)  # on standardised errors
    C = product(whitening, space.slopes[:count])
    A = space.slopes[count:] - product(gain, C)
    H = covariance[count:, count:] - product(gain, transposed(gain)) - state.covariance

    data = product(observations - space.noise.mean[:count], on_rows)
    inputs = product(data, transposed(gain)) + space.noise.mean[count:]
    _, means = lax.scan(lambda mean, given: (A @ mean + given, mean), state.mean, inputs)
    errors = data - product(means, transposed(C))
    squares, pivots = jnp.sum(errors**2), jnp.diag(factor)
    constant = len(errors) * (count * math.log(math.tau) + 2 * jnp.log(pivots).sum())
    return (
        _Blocks(A, product(transposed(C), C), H, product(errors, C), jnp.zeros_like(means)),
        _Deviance(squares + constant, squares, jnp.ones(())),
        (pivots**2 > _LEAST_PIVOT * variances).all(),
    )


def _merged(blocks: _Blocks) -> tuple[_Blocks, _Deviance]:
    """Each pair of neighbours as one block, with d between them integrated out."""
    A, G, H = blocks[:3]
    information, shift = (rows.reshape(len(rows) // 2, 2, len(A)) for rows in blocks[3:])
    W, posterior, scores, deviance = _updated(Gaussian(shift[:, 0], H), G, information[:, 1])
    WA, At = product(W, A), transposed(A)
    merged = _Blocks(
        product(A, WA),
        G + product(At, product(G, WA)),
        H + product(product(A, posterior.covariance), At),
        information[:, 0] + product(scores, WA),
        shift[:, 1] + product(posterior.mean, At),
    )
    return merged, deviance


def _in_turn(blocks: _Blocks) -> _Deviance:
    """The Kalman recursion from d = 0, with a block in place of a period."""
    A, G, H = blocks[:3]
    At = transposed(A)

    def step(prior: Gaussian, block: tuple[Array, Array]) -> tuple[Gaussian, _Deviance]:
        _, posterior, _, deviance = _updated(prior, G, block[0])
        covariance = H + product(product(A, posterior.covariance), At)
        return Gaussian(block[1] + product(posterior.mean, At), covariance), deviance

    later = blocks.information[1:, None], blocks.shift[1:, None]
    _, each = lax.scan(step, Gaussian(blocks.shift[:1], H), later)
    return _Deviance(each.value.sum(), each.terms.sum(), each.conditioning.max(initial=1.0))


def _updated(
    prior: Gaussian, G: Array, information: Array
) -> tuple[Array, Gaussian, Array, _Deviance]:
    """Multiply N(d; mean, P) by exp(information d - d' G d / 2), for each row of means.

    It returns W = (I + P G)^-1, the posterior, the factor's gradients at the prior means, and the
    deviance of the product's integral.
    """
    means, P = prior
    matrix = jnp.eye(len(P)) + product(P, G)
    W, log_determinant = inverse_and_log_determinant(matrix)
    covariance = product(W, P)
    scores = information - product(means, G)
    moves = product(scores, covariance)
    products = (information + scores) * means, scores * moves
    # The roots of W are ratios of variances. Unlike a norm, these do not depend on the units.
    sizes = jnp.sqrt(jnp.maximum(*(jnp.abs(m * m.T).max(initial=1.0) for m in (W, matrix))))
    deviance = _Deviance(
        len(means) * log_determinant - jnp.sum(products[0] + products[1]),
        lax.stop_gradient(jnp.sum(jnp.abs(products[0]) + jnp.abs(products[1]))),
        lax.stop_gradient(sizes),
    )
    return W, Gaussian(means + moves, covariance), scores, deviance
