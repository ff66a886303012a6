"""Random-walk Metropolis-Hastings, alone and with prefetching."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, require_count, require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.samplers.metropolis.single_move import (
    Metropolis,
    Outcome,
    StepNumbers,
    Walkers,
    accept_or_reject,
)
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of

_ACCEPTANCE = 0.25
_LEARNING_RATE, _ENOUGH_CHAINS = 2.0, 8
_BLOCK, _DEEPEST_TREE = 48, 12


@dataclass(frozen=True)
class RandomWalkMH(Metropolis):
    """Independent chains, each of which proposes its own point plus normal noise.

    The proposal x' ~ N(x, scale^2 S) is accepted with probability min(1, p(x') / p(x)), as in An
    and Schorfheide (2007). S is the covariance of the fit given as `start`. Without one it comes
    from a pilot run of `ParallelMH` with at least 8 chains, which takes three quarters of a fixed
    `burn_in`. Tuning aims at an acceptance rate of 0.25.

    Args:
        chains: How many. They are evaluated together, spread over the devices.
        scale: The size of a step, as a share of the posterior's spread. By default it is tuned.
        adapt: Whether burn-in learns the proposal's shape. By default, unless `start` gives one.
        burn_in: A fixed number of steps to discard. By default it is chosen to suit.
        max_burn_in: When to stop waiting for the diagnostics.
    """

    _: KW_ONLY
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            require_number("scale", self.scale, "above 0", lambda x: x > 0)

    def _first_scale(self, dimension: int) -> float:
        return self.scale or 2.38 / math.sqrt(dimension)

    def _tuned_scale(self, scale: float, acceptance: float, ceiling: float) -> float:
        # The acceptance of a few chains is noisy, and should move the scale less.
        rate = _LEARNING_RATE * min(1.0, math.sqrt(self.chains * ceiling / _ENOUGH_CHAINS))
        return self.scale or scale * math.exp(rate * (min(acceptance / ceiling, 1) - _ACCEPTANCE))

    @property
    def _block(self) -> int:
        return _BLOCK

    def _steps_at_once(self, density: LogDensity) -> int:
        return 1 if density.is_noisy else 10

    def _walk(
        self,
        start: Walkers,
        steps: StepNumbers,
        scale: float,
        shape: TransportMap,
        density: LogDensity,
    ) -> Outcome:
        return _through_trees(start, steps, 1, shape, density)


@dataclass(frozen=True)
class PrefetchingMH(RandomWalkMH):
    """The draws of `RandomWalkMH`, in fewer and larger batches (Brockwell, 2006).

    It pays where there are more devices than chains. The other options are `RandomWalkMH`'s.

    Args:
        depth: How many steps to look ahead.
        path: "tree" evaluates all 2**depth - 1 proposals that could come up, and always advances
            `depth` steps. "rejections" evaluates the `depth` that come up if each is rejected, and
            advances to the first acceptance.
    """

    chains: int = 4
    _: KW_ONLY
    depth: int = 3
    path: Literal["tree", "rejections"] = "tree"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("depth", self.depth, 1)
        if self.path not in ("tree", "rejections"):
            raise Error(f"path must be 'tree' or 'rejections', not {self.path!r}.")
        if self.path == "tree" and self.depth > _DEEPEST_TREE:
            raise Error(
                f"A tree doubles with each step, so its depth can be at most {_DEEPEST_TREE}. "
                "For more, use path='rejections'."
            )

    def batch_size(self, draws: int) -> int:
        return self.chains * (2**self.depth - 1 if self.path == "tree" else self.depth)

    @property
    def _block(self) -> int:
        return max(_BLOCK, self.depth)

    def _steps_at_once(self, density: LogDensity) -> int:
        return self._block

    def _walk(
        self,
        start: Walkers,
        steps: StepNumbers,
        scale: float,
        shape: TransportMap,
        density: LogDensity,
    ) -> Outcome:
        walk = _through_trees if self.path == "tree" else _along_rejections
        return walk(start, steps, self.depth, shape, density)


def _evaluated(density: LogDensity, points: Any, keys: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values and statuses at candidates x chains of points."""
    found = density.batch(np.concatenate(np.asarray(points)), np.concatenate(keys))
    return found.value.reshape(keys.shape[:2]), found.status.reshape(keys.shape[:2])


def _through_trees(
    current: Walkers, steps: StepNumbers, depth: int, shape: TransportMap, density: LogDensity
) -> Outcome:
    """Take the steps `depth` at a time, evaluating in one batch all proposals that could come up.

    Those form a binary tree. Bit j of a node's number says whether the tree's step j was accepted
    on the way to it. At depth 1 this is the plain random walk.
    """
    rounds, step_of_node = [], np.repeat(np.arange(depth), 2 ** np.arange(depth))
    for first in range(0, len(steps.moves), depth):
        rows = np.minimum(np.arange(first, first + depth), len(steps.moves) - 1)
        nodes, points = _tree(current.standardised, steps.moves[rows], shape)
        found = _evaluated(density, points, steps.keys[rows[step_of_node]])
        current, outcome = _down_the_tree(current, nodes, *found, steps.thresholds[rows])
        rounds.append(outcome)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(steps.moves)], *rounds)


@jax.jit
def _tree(root: Array, moves: Array, shape: TransportMap) -> tuple[Array, Array]:
    """All of a tree's nodes but the root: in standardised coordinates, and as points."""
    nodes = root[None]
    for move in moves:
        nodes = jnp.concatenate([nodes, nodes + move])
    return nodes[1:], points_of(shape, nodes[1:])


@jax.jit
def _down_the_tree(
    start: Walkers, nodes: Array, values: Array, statuses: Array, thresholds: Array
) -> tuple[Walkers, Outcome]:
    """Follow each chain's decisions through an evaluated tree. Gives its end and each outcome."""
    chains = jnp.arange(nodes.shape[1])

    def step(last: tuple[Walkers, Array], row: tuple[Array, Array]) -> tuple[tuple, Outcome]:
        (current, node), (bit, threshold) = last, row
        at = node + bit - 1, chains
        outcome = accept_or_reject(current, Walkers(nodes[at], values[at]), statuses[at], threshold)
        return (outcome.walkers, node + bit * outcome.accepted), outcome

    bits = 2 ** jnp.arange(len(thresholds))
    (end, _), outcome = lax.scan(step, (start, 0 * chains), (bits, thresholds))
    return end, outcome


def _along_rejections(
    current: Walkers, steps: StepNumbers, depth: int, shape: TransportMap, density: LogDensity
) -> Outcome:
    """Take the steps by evaluating the next `depth` proposals as if each were to be rejected.

    A chain advances to its first acceptance, so the chains move at different speeds. The outcomes
    are put back in the order of the steps at the end.
    """
    (count, chains), rounds, places = steps.thresholds.shape, [], []
    taken = np.zeros(chains, int)
    while (taken < count).any():
        ahead = taken + np.arange(depth)[:, None]
        moves, thresholds, keys = (
            p[np.minimum(ahead, count - 1), np.arange(chains)] for p in steps
        )
        proposals, points = _if_all_are_rejected(current.standardised, moves, shape)
        values, statuses = _evaluated(density, points, keys)
        current, outcome, is_taken = _to_first_acceptance(
            current, Walkers(proposals, values), statuses, thresholds, ahead < count
        )
        rounds.append(outcome)
        places.append(np.where(is_taken, ahead, count))
        taken = taken + np.sum(np.asarray(is_taken), axis=0)
    order = np.argsort(np.concatenate(places), axis=0)[:count], np.arange(chains)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *rounds)


@jax.jit
def _if_all_are_rejected(own: Array, moves: Array, shape: TransportMap) -> tuple[Array, Array]:
    return own + moves, points_of(shape, own + moves)


@jax.jit
def _to_first_acceptance(
    start: Walkers, proposed: Walkers, statuses: Array, thresholds: Array, wanted: Array
) -> tuple[Walkers, Outcome, Array]:
    """Decide on each chain's proposals until one is accepted.

    It returns the chains, the outcomes, and which outcomes count: those that are `wanted`, up to
    each chain's first acceptance.
    """

    def step(last: tuple[Walkers, Array], row: tuple) -> tuple[tuple, tuple]:
        (current, waiting), (proposal, status, threshold, is_wanted) = last, row
        counts = waiting & is_wanted
        outcome = accept_or_reject(current, proposal, status, jnp.where(counts, threshold, jnp.inf))
        return (outcome.walkers, counts & ~outcome.accepted), (outcome, counts)

    rows = proposed, statuses, thresholds, wanted
    (end, _), (outcome, counts) = lax.scan(step, (start, jnp.ones_like(wanted[0])), rows)
    return end, outcome, counts
