"""Prefetching: the random walk's own chain, with its possible futures evaluated at once."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from jaxdsge.errors import Error, require_count
from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.metropolis.moves import Population
from jaxdsge.samplers.metropolis.random_walk import RandomWalkMH
from jaxdsge.samplers.metropolis.single_move import Evaluate, Numbers, Walked
from jaxdsge.samplers.target import Target

_DEEPEST_TREE = 12
_ROUNDS_AT_ONCE = 16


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

    @property
    def batch_size(self) -> int:
        return self.chains * (2**self.depth - 1 if self.path == "tree" else self.depth)

    def _steps_at_once(self, target: Target) -> int:
        return _ROUNDS_AT_ONCE * self.depth

    def _walk(self, start: Population, numbers: Numbers, scale: float, at: Evaluate) -> Walked:
        walk = _through_trees if self.path == "tree" else _along_rejections
        return walk(start, numbers._replace(moves=scale * numbers.moves), self.depth, at)


def _through_trees(current: Population, numbers: Numbers, depth: int, at: Evaluate) -> Walked:
    """Bit j of a node's number says whether the tree's step j was accepted on the way to it."""
    walked, (steps, count) = Walked.blank(numbers), numbers.thresholds.shape
    chains = np.arange(count)
    for first in range(0, steps, depth):
        ahead = range(first, min(first + depth, steps))
        nodes, streams = current.straight[None], []
        for step in ahead:
            streams += [numbers.streams[step]] * len(nodes)
            nodes = np.concatenate([nodes, nodes + numbers.moves[step]])
        densities, node = at(nodes[1:], np.array(streams)), np.zeros(count, int)
        for bit, step in enumerate(ahead):
            child = node + 2**bit
            proposed = Densities._make(part[child - 1, chains] for part in densities)
            current = walked.decide(
                (step,), current, nodes[child, chains], proposed, numbers.thresholds[step]
            )
            node = np.where(walked.accepted[step], child, node)
    return walked


def _along_rejections(start: Population, numbers: Numbers, depth: int, at: Evaluate) -> Walked:
    """Each chain keeps its own pace."""
    walked, (steps, count) = Walked.blank(numbers), numbers.thresholds.shape
    straight, log_density = start.straight.copy(), start.log_density.copy()
    taken = np.zeros(count, int)
    while (taken < steps).any():
        chains = np.flatnonzero(taken < steps)
        ahead = np.minimum(taken[chains] + np.arange(depth)[:, None], steps - 1)
        proposals = straight[chains] + numbers.moves[ahead, chains]
        densities, waiting = at(proposals, numbers.streams[ahead, chains]), np.arange(len(chains))
        for row in range(depth):
            active = chains[waiting]
            where = taken[active], active
            straight[active], log_density[active] = walked.decide(
                where,
                Population(straight[active], log_density[active]),
                proposals[row, waiting],
                Densities._make(part[row, waiting] for part in densities),
                numbers.thresholds[where],
            )
            taken[active] += 1
            waiting = waiting[~walked.accepted[where] & (taken[active] < steps)]
    return walked
