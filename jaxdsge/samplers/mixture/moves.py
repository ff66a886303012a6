"""Moves between a mixture's components, and by gradients. Each keeps the density of (k, z)."""

import math

import numpy as np

from jaxdsge.samplers.metropolis.moves import log_student_t, shortening
from jaxdsge.samplers.mixture.components import Labelled, Mixture
from jaxdsge.samplers.target import Target

# A quarter of a period takes a standard normal to an independent draw. Tails need a little more.
_DURATION, _MOST_STEPS = 1.8, 24
_JITTER = 0.3


def jump(
    generator: np.random.Generator, chains: Labelled, mixture: Mixture, target: Target
) -> Labelled:
    """Propose another label with the same z: the point that lies alike in another mode.

    What the modes share, skewness included, then cancels from the acceptance ratio, as it would
    not for an independent draw. This is the warp-U move of Wang, Jones and Meng (2022).
    """
    count, weights = len(chains.labels), mixture.weights
    odds = np.log(weights) + generator.gumbel(size=(count, len(weights)))
    odds[np.arange(count), chains.labels] = -np.inf
    labels = odds.argmax(axis=1)
    log_density = mixture.at(target, labels, chains.standardised).log_density
    balance = np.log(weights * (1 - weights))
    log_odds = log_density - chains.log_density + balance[chains.labels] - balance[labels]
    return _decided(generator, chains, Labelled(labels, chains.standardised, log_density), log_odds)


def independent(
    generator: np.random.Generator, chains: Labelled, mixture: Mixture, target: Target, tries: int
) -> Labelled:
    """Several steps of the independence sampler (Tierney, 1994), with the mixture as proposal.

    They take one batch, since no proposal depends on the chain.
    """
    (count, dimension), weights = chains.standardised.shape, mixture.weights
    size = tries * count
    labels = generator.choice(len(weights), size, p=weights)
    # With fewer, most draws of many parameters would lie too far in or out.
    degrees = dimension + 6
    scales = np.sqrt(degrees / generator.chisquare(degrees, (size, 1)))
    standardised = scales * generator.standard_normal((size, dimension))
    drawn = labels, standardised, mixture.at(target, labels, standardised).log_density

    def log_weight(rows: Labelled) -> np.ndarray:
        proposal = np.log(weights[rows.labels]) + log_student_t(rows.standardised, degrees)
        return rows.log_density - proposal

    for proposed in map(Labelled, *(np.split(part, tries) for part in drawn)):
        chains = _decided(generator, chains, proposed, log_weight(proposed) - log_weight(chains))
    return chains


def hamiltonian(
    generator: np.random.Generator,
    chains: Labelled,
    mixture: Mixture,
    target: Target,
    step_size: float,
) -> tuple[Labelled, np.ndarray]:
    """A Hamiltonian Monte Carlo move of z (Neal, 2011), and each chain's acceptance probability.

    All chains take as many leapfrog steps, so that they share each batch. The steps follow the
    target's gradient alone: r_k enters only the acceptance ratio.
    """
    labels, position, count = chains.labels, chains.standardised, len(chains.labels)
    sizes = step_size * generator.uniform(1 - _JITTER, 1 + _JITTER, count)
    sizes = (sizes * shortening(generator, count) ** 0.5)[:, None]
    steps = min(math.ceil(_DURATION / step_size), _MOST_STEPS)
    momentum = generator.standard_normal(position.shape)
    log_odds = np.sum(momentum**2, axis=1) / 2 - chains.log_density
    for step in range(steps + 1):
        points = mixture.points(labels, position)
        found = target.gradients(points)
        # Where there is no solution, a trajectory coasts. That is reversible too.
        force = np.where(np.isfinite(found.log_density)[:, None], found.gradient, 0.0)
        for k in np.unique(labels):
            rows = labels == k
            force[rows] = mixture.maps[k].pull_back(points[rows], force[rows])
        momentum = momentum + (0.5 if step in (0, steps) else 1.0) * sizes * force
        if step < steps:
            position = position + sizes * momentum
    log_density = found.log_density + mixture.log_factor(labels, points)
    log_odds += log_density - np.sum(momentum**2, axis=1) / 2
    moved = _decided(generator, chains, Labelled(labels, position, log_density), log_odds)
    return moved, np.nan_to_num(np.exp(np.minimum(log_odds, 0.0)))


def _decided(
    generator: np.random.Generator, current: Labelled, proposed: Labelled, log_odds: np.ndarray
) -> Labelled:
    accepted = -generator.standard_exponential(len(log_odds)) < log_odds
    return Labelled._make(
        np.where(accepted, new.T, old.T).T.copy()
        for new, old in zip(proposed, current, strict=True)
    )
