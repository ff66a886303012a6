"""The likelihood of any linear space, with a few inversions in place of one for each period.

The filter of `constant_gain` keeps the covariance that it starts with, so d_1 = 0. In the state
space of its errors, two neighbouring blocks of periods merge into one of the same form (Särkkä and
García-Fernández 2021, "Temporal Parallelization of Bayesian Smoothers"), and all blocks of one
length share their matrices. So blocks of 2^k periods cost k inversions.

Nothing waits for convergence, or needs a stabilising solution of the Riccati equation. There is
none where an observable is the difference of a stationary variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.gaussian.linear.constant_gain import (
    MOST_MAGNIFICATION,
    Deviance,
    constant_gain,
    size_of,
)
from jaxdsge.filters.gaussian.linear.system import LinearSpace
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.probability.gaussian import Gaussian

# The work of one merger of all pairs, and of passing one block, in ordinary periods.
_MERGER_COST, _BLOCK_COST = 4, 2


class _Blocks(NamedTuple):
    """Consecutive blocks of periods, all of one length.

    Given d at its start, a block's data have the log density  information d - d' G d / 2, but for a
    constant, and d at its end is then N(A d + shift, H).
    """

    A: Array
    G: Array
    H: Array
    information: Array  # a row for each block
    shift: Array


class _Part(NamedTuple):
    """A part of -2 times the log-likelihood, with what is needed to judge its rounding error."""

    value: Array
    terms: Array  # the sum of the magnitudes that went into it
    conditioning: Array  # the size of the largest matrix that was inverted, or of its inverse


def plan(periods: int) -> tuple[int, int]:
    """How many of these periods to take in blocks, and how many mergers make a block."""

    def cost(mergers: int) -> int:
        blocks, left_over = divmod(periods, 2**mergers)
        return left_over + _BLOCK_COST * blocks + _MERGER_COST * mergers

    mergers = min(range(periods.bit_length()), key=cost, default=0)
    return (periods >> mergers << mergers, mergers) if cost(mergers) < periods else (0, 0)


def deviance(space: LinearSpace, start: Gaussian, observations: Array, mergers: int) -> Deviance:
    """The deviance of the observations, where `start` is z before their first row.

    The number of rows must be a multiple of 2^mergers, and no value may be missing.
    """
    A, C, H, _, _, errors, last_mean, constant, regular = constant_gain(space, *start, observations)
    information, squares = errors @ C, jnp.sum(errors**2)
    blocks = _Blocks(A, C.T @ C, H, information, jnp.zeros_like(information))
    parts = [_Part(squares, squares, jnp.ones(()))]
    for _ in range(mergers):
        blocks, part = _merged(blocks)
        parts.append(part)
    d, part = _in_turn(blocks)
    parts.append(part)
    values, terms, conditioning = map(jnp.stack, zip(*parts, strict=True))
    scale = jnp.abs(values.sum()) + errors.size
    trusted = regular & (conditioning.max() * terms.sum() < MOST_MAGNIFICATION * scale)
    end = Gaussian(last_mean + d.mean[0], start.covariance + d.covariance)
    return Deviance(constant + values.sum(), trusted, end)


def _merged(blocks: _Blocks) -> tuple[_Blocks, _Part]:
    """Each pair of neighbours as one block, with d between them integrated out."""
    A, G, H = blocks[:3]
    information, shift = (rows.reshape(len(rows) // 2, 2, len(A)) for rows in blocks[3:])
    W, posterior, scores, deviance = _updated(Gaussian(shift[:, 0], H), G, information[:, 1])
    WA, At = W @ A, A.T
    merged = _Blocks(
        A @ WA,
        G + At @ (G @ WA),
        H + A @ posterior.covariance @ At,
        information[:, 0] + scores @ WA,
        shift[:, 1] + posterior.mean @ At,
    )
    return merged, deviance


def _in_turn(blocks: _Blocks) -> tuple[Gaussian, _Part]:
    """The Kalman recursion from d = 0, with a block in place of a period. It returns the last d."""
    A, G, H = blocks[:3]
    At = A.T

    def step(prior: Gaussian, block: tuple[Array, Array]) -> tuple[Gaussian, _Part]:
        _, posterior, _, deviance = _updated(prior, G, block[0])
        covariance = H + A @ posterior.covariance @ At
        return Gaussian(block[1] + posterior.mean @ At, covariance), deviance

    later = blocks.information[1:, None], blocks.shift[1:, None]
    last, each = lax.scan(step, Gaussian(blocks.shift[:1], H), later)
    return last, _Part(each.value.sum(), each.terms.sum(), each.conditioning.max(initial=1.0))


def _updated(prior: Gaussian, G: Array, information: Array) -> tuple[Array, Gaussian, Array, _Part]:
    """Multiply N(d; mean, P) by exp(information d - d' G d / 2), for each row of means.

    It returns W = (I + P G)^-1, the posterior, the factor's gradients at the prior means, and the
    deviance of the product's integral.
    """
    means, P = prior
    matrix = jnp.eye(len(P)) + P @ G
    W, log_determinant = inverse_and_log_determinant(matrix)
    covariance = W @ P
    scores = information - means @ G
    moves = scores @ covariance
    products = (information + scores) * means, scores * moves
    deviance = _Part(
        len(means) * log_determinant - jnp.sum(products[0] + products[1]),
        lax.stop_gradient(jnp.sum(jnp.abs(products[0]) + jnp.abs(products[1]))),
        jnp.maximum(size_of(W), size_of(matrix)),
    )
    return W, Gaussian(means + moves, covariance), scores, deviance
