"""One sweep of the population sampler. With fixed tuning, it leaves the target invariant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import TransportMap

# Now and then a whole difference is added, which carries a chain from one mode to another.
_JUMP_PROBABILITY = 0.05
# Now and then a step is far shorter, for the corners where the ridge is narrower than elsewhere.
_SHORT_PROBABILITY, _SHORTEST = 0.2, 0.05
# Of the Student t that guides the resting half. Its heavy tails free chains that are far out.
_DEGREES_OF_FREEDOM = 6.0


class Population(NamedTuple):
    straight: np.ndarray  # chains x parameters, standardised by the tuning's map
    log_density: np.ndarray


@dataclass(frozen=True)
class Tuning:
    straightening: TransportMap  # Saved runs know it, and `straight`, by these names.
    gamma: float  # the multiple of the difference between two chains
    innovation: float  # the standard deviation of the noise added to it
    mutation: float  # the probability that a coordinate takes part
    renewal: float  # from 0 to 1: how much of a resting chain's point is drawn afresh
    temperature: float = 1.0  # above 1 only during burn-in


class SweepInfo(NamedTuple):
    evolved: np.ndarray  # by chain: whether its differential-evolution move was accepted
    renewed: np.ndarray  # and whether its resting move was
    statuses: np.ndarray  # chains x proposals


def sweep(
    generator: np.random.Generator, population: Population, tuning: Tuning, target: Target
) -> tuple[Population, SweepInfo]:
    return standardised_sweep(
        generator,
        population,
        tuning,
        lambda standardised: target.afresh(generator, tuning.straightening.inverse(standardised)),
    )


def standardised_sweep(
    generator: np.random.Generator,
    population: Population,
    tuning: Tuning,
    evaluate: Callable[[np.ndarray], Densities],
) -> tuple[Population, SweepInfo]:
    """Each half of the chains in turn moves against the other half.

    Moving all at once against each other's old points would not leave the target invariant.
    So that the resting half does not waste its share of the batch, it makes a move that looks at no
    other chain. That is the same as making it just after the first half's.
    """
    straight, log_density = population.straight.copy(), population.log_density.copy()
    chains = len(straight)
    evolved, renewed, statuses = np.empty(chains, bool), np.empty(chains, bool), []
    shuffled = generator.permutation(chains)
    halves = shuffled[: chains // 2], shuffled[chains // 2 :]
    for moving, resting in (halves, halves[::-1]):
        proposal, correction = np.empty_like(straight), np.zeros(chains)
        proposal[moving] = _evolve(generator, straight[moving], straight[resting], tuning)
        proposal[resting], correction[resting] = renew(generator, straight[resting], tuning.renewal)
        proposed, status = evaluate(proposal)
        log_odds = (proposed - log_density) / tuning.temperature + correction
        accepted = -generator.standard_exponential(chains) < log_odds
        straight[accepted], log_density[accepted] = proposal[accepted], proposed[accepted]
        evolved[moving], renewed[resting] = accepted[moving], accepted[resting]
        statuses.append(status)
    return Population(straight, log_density), SweepInfo(evolved, renewed, np.array(statuses).T)


def shortening(generator: np.random.Generator, count: int) -> np.ndarray:
    """Mostly 1, and otherwise log-uniform down to the shortest."""
    return _SHORTEST ** np.maximum(1 - generator.random(count) / _SHORT_PROBABILITY, 0)


def _evolve(
    generator: np.random.Generator, current: np.ndarray, others: np.ndarray, tuning: Tuning
) -> np.ndarray:
    """Each point, plus gamma times the difference of two others, plus noise (ter Braak, 2006)."""
    count, dimension = current.shape
    first, offset, jump, forced = generator.random((4, count))
    first = (first * len(others)).astype(int)
    second = (first + 1 + (offset * (len(others) - 1)).astype(int)) % len(others)
    gamma = np.where((jump < _JUMP_PROBABILITY) & (tuning.gamma > 0), 1.0, tuning.gamma)
    gamma *= shortening(generator, count)
    step = gamma[:, None] * (others[first] - others[second])
    step += tuning.innovation * generator.standard_normal(current.shape)
    if tuning.mutation < 1:
        mutates = generator.random(current.shape) < tuning.mutation
        # A proposal that changed nothing would waste an evaluation.
        mutates[np.arange(count), (forced * dimension).astype(int)] |= ~mutates.any(axis=1)
        step *= mutates
    return current + step


def log_student_t(standardised: np.ndarray, degrees: float = _DEGREES_OF_FREEDOM) -> np.ndarray:
    """But for a constant. By default it is of the standard Student t that `renew` keeps."""
    radius = degrees + np.sum(standardised**2, axis=1)
    return -(degrees + standardised.shape[1]) / 2 * np.log(radius)


def renew(
    generator: np.random.Generator, current: np.ndarray, renewal: float
) -> tuple[np.ndarray, np.ndarray]:
    """An autoregressive proposal, reversible for a standard Student t, and its Hastings term.

    At renewal 1 it is an independent draw; near 0, a random walk.
    """
    count, dimension = current.shape
    shape = _DEGREES_OF_FREEDOM + dimension
    radius = _DEGREES_OF_FREEDOM + np.sum(current**2, axis=1)
    scale = np.sqrt(radius / generator.chisquare(shape, count))
    share = renewal * shortening(generator, count)[:, None]
    noise = scale[:, None] * generator.standard_normal(current.shape)
    proposal = np.sqrt(1 - share**2) * current + share * noise
    return proposal, log_student_t(current) - log_student_t(proposal)
